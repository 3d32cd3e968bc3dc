"""What is worth knowing about the table as a whole."""

import pandas as pd

from bdtr.numerics.arrays import Columns
from bdtr.runtime.errors import Notice
from bdtr.study import Study


def table_notices(data: pd.DataFrame, study: Study, columns: Columns) -> list[Notice]:
    """`data` is the table as it was given, and `columns` are the study's, coded."""
    return []
