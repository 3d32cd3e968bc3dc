"""Coding new patients as the fitted cohort was coded. A bad cell affects only its own row."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bdtr.arrays import Columns, Floats
from bdtr.data.cells import LARGEST_NUMBER, holds_numbers, read_labels, read_numbers
from bdtr.data.cohort import Variable
from bdtr.data.labels import label_key
from bdtr.data.long_format import is_long, widen_as_fitted
from bdtr.data.table import Table
from bdtr.study import Label, Study
from bdtr.study.roles import column_stages, missing_codes

Texts = NDArray[np.object_]


@dataclass(frozen=True, eq=False)
class EncodedPatients:
    """The history at one stage. `problems` says why a cell of `columns` is NaN, or is empty."""

    index: pd.Index
    columns: Columns
    problems: dict[str, Texts]
    ids: NDArray[np.generic] | None


def encode_patients(
    data: pd.DataFrame, study: Study, variables: Mapping[str, Variable], stage: int
) -> EncodedPatients:
    """Only the rule's columns must be present; the rest of the history may be absent."""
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
        variable, codes = variables[name], missing_codes(study, name)
        encode = _encode_numbers if variable.levels is None else _encode_categories
        columns[name], problems[name] = encode(cells, variable, codes)
    ids = table.get(study.id) if study.id else None
    return EncodedPatients(
        data.index, columns, problems, None if ids is None else ids.to_numpy(copy=True)
    )


def _encode_numbers(
    cells: pd.Series, variable: Variable, codes: tuple[Label, ...]
) -> tuple[Floats, Texts]:
    name = variable.name
    if holds_numbers(cells):
        values = read_numbers(cells, codes)
        problems = np.array(["", f"{name} is missing"], dtype=object)[np.isnan(values).astype(int)]
    else:
        labelled = read_labels(cells, codes)
        values = labelled.numbers()
        faults = (
            f"{name} {label!r} is not a number" if isinstance(label, str) else ""
            for label in labelled.labels
        )
        problems = labelled.per_row(faults, f"{name} is missing", object)
    unusable = np.abs(values) > LARGEST_NUMBER
    values[unusable], problems[unusable] = np.nan, f"{name} is infinite"
    return values, problems


def _encode_categories(
    cells: pd.Series, variable: Variable, codes: tuple[Label, ...]
) -> tuple[Floats, Texts]:
    labelled = read_labels(cells, codes)
    fitted = {label_key(level): code for code, level in enumerate(variable.levels or ())}
    places = (fitted.get(label_key(label), np.nan) for label in labelled.labels)
    faults = (
        "" if label_key(label) in fitted else f"{variable.name} {label!r} was not seen in the fit"
        for label in labelled.labels
    )
    return (
        labelled.per_row(places, np.nan, float),
        labelled.per_row(faults, f"{variable.name} is missing", object),
    )
