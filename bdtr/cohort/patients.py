"""Coding new patients as the fitted cohort was coded. A bad cell affects only its own row."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bdtr.cohort.cohort import Variable
from bdtr.cohort.frames import AnyFrame, as_frame
from bdtr.cohort.long_format import is_long, widen_as_fitted
from bdtr.cohort.recoding import Texts, recode
from bdtr.cohort.table import Table
from bdtr.numerics.arrays import Columns
from bdtr.study import Study
from bdtr.study.roles import column_stages, missing_codes


@dataclass(frozen=True, eq=False)
class EncodedPatients:
    """The history at one stage. `problems` says why a cell of `columns` is NaN, or is empty."""

    index: pd.Index
    columns: Columns
    problems: dict[str, Texts]
    ids: NDArray[np.generic] | None


def encode_patients(
    data: AnyFrame, study: Study, variables: Mapping[str, Variable], stage: int
) -> EncodedPatients:
    """Only the rule's columns must be present; the rest of the history may be absent."""
    data = as_frame(data)
    history = study.history(stage)
    if is_long(data, study):
        data = widen_as_fitted(data, study, variables, history).set_index(study.id)
    table = Table(data, column_stages(study))
    for name in study.rule_variables(stage):
        table.require(name, f"the rule of stage {stage} uses it")
    columns, problems = {}, {}
    for name in history:
        cells = table.get(name)
        if cells is None:
            cells = pd.Series(np.full(len(data), np.nan))
        columns[name], problems[name] = recode(cells, variables[name], missing_codes(study, name))
    ids = table.get(study.id) if study.id else None
    return EncodedPatients(
        data.index, columns, problems, None if ids is None else ids.to_numpy(copy=True)
    )
