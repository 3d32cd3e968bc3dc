"""What the analyst declares: the stages, their columns and the assumptions on missingness."""

from bdtr.study.names import Label
from bdtr.study.stage import Stage
from bdtr.study.study import Study

__all__ = ["Label", "Stage", "Study"]
