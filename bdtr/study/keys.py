"""A study's keys as plain data, and the history that they imply."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from bdtr.runtime.errors import InputError
from bdtr.study.names import Label, counted
from bdtr.study.stage import Stage, own_columns


@dataclass(frozen=True, kw_only=True)
class StudyKeys:
    stages: tuple[Stage, ...]
    id: str | None = None
    goal: str = "maximize"
    combine: str = "sum"
    categorical: tuple[str, ...] = ()
    missing: Mapping[str, tuple[Label, ...]] = field(default_factory=dict, hash=False)
    stage_column: str | None = None
    stage_values: tuple[Label, ...] | None = None
    title: str | None = None

    def history(self, stage: int) -> tuple[str, ...]:
        """The columns known when the treatment of this stage is chosen, in order of time."""
        covariates = self._stage(stage).covariates
        earlier = [name for past in self.stages[: stage - 1] for name in own_columns(past)]
        return (*earlier, *covariates)

    def rule_variables(self, stage: int) -> tuple[str, ...]:
        """The columns that the rule of this stage uses."""
        rule = self._stage(stage).rule
        return self.history(stage) if rule is None else rule

    def _stage(self, stage: int) -> Stage:
        if not hasattr(stage, "__index__") or not 1 <= stage <= len(self.stages):
            raise InputError(
                f"There is no stage {stage!r}: the study has {counted(len(self.stages), 'stage')}, "
                "numbered from 1."
            )
        return self.stages[stage - 1]
