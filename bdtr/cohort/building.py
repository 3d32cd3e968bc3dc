"""Validating a table against a study."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from bdtr.cohort.arms import encode_treatment
from bdtr.cohort.cohort import Cohort, Variable
from bdtr.cohort.encoding import (
    Encoded,
    RawColumn,
    encode_covariate,
    encode_outcome,
)
from bdtr.cohort.frames import AnyFrame, as_frame
from bdtr.cohort.imputations import imputation_hint
from bdtr.cohort.long_format import widen
from bdtr.cohort.table import NO_ROWS, Table, describe_rows, number_patients
from bdtr.cohort.table_notices import table_notices
from bdtr.numerics.arrays import Columns, Floats
from bdtr.runtime.errors import InputError
from bdtr.study import Study
from bdtr.study.limits import MAX_PATIENTS, check_limit
from bdtr.study.names import counted
from bdtr.study.roles import column_stages, is_categorical, missing_codes, outcome_columns

_COMBINE: dict[str, Callable[..., Floats]] = {
    "sum": np.sum,
    "mean": np.mean,
    "max": np.max,
    "min": np.min,
}


def build_cohort(data: AnyFrame, study: Study) -> Cohort:
    """Code every column that the study names. No row is dropped and `data` is not changed."""
    data = as_frame(data)
    wide, stage_values = widen(data, study)
    stages = column_stages(study)
    table = Table(wide, stages)
    check_limit(
        len(wide), MAX_PATIENTS, "patients", where="The table", remedy="Fit a random sample."
    )
    cells = {name: table.require(name, f"stage {number}") for name, number in stages.items()}
    if len(wide) == 0:
        raise InputError(NO_ROWS)
    ids = _unique_ids(table, study.id) if study.id else None
    encoded = {
        name: _encode(RawColumn(name, number, cells[name], missing_codes(study, name), ids), study)
        for name, number in stages.items()
    }
    columns = {name: column.values for name, column in encoded.items()}
    outcome = _final_outcome(study, columns)
    _check_log_tilt(study, outcome)
    return Cohort(
        study=study,
        variables={n: Variable(n, c.levels, stage_values.get(n)) for n, c in encoded.items()},
        columns=columns,
        outcome=outcome,
        notices=(
            *table_notices(data, study, columns),
            *(notice for column in encoded.values() for notice in column.notices),
        ),
    )


def _unique_ids(table: Table, name: str) -> pd.Series:
    ids = table.require(name, "the id")
    patients = number_patients(ids, name)
    repeated = np.bincount(patients)[patients] > 1
    if repeated.any():
        raise InputError(
            f"The id {name!r} has duplicates: {describe_rows(repeated, ids, None)}. Keep one row "
            "per patient, or set stage_column if the table has one row per patient and stage."
            + imputation_hint(table)
        )
    return ids


def _encode(column: RawColumn, study: Study) -> Encoded:
    stage = study.stages[column.stage - 1]
    if column.name == stage.treatment:
        return encode_treatment(column, stage.treated)
    if column.name == stage.outcome:
        return encode_outcome(column)
    return encode_covariate(column, is_categorical=is_categorical(study, column.name))


def _final_outcome(study: Study, columns: Columns) -> Floats:
    parts = [columns[name] for name in outcome_columns(study)]
    if study.combine == "last":
        return parts[-1].copy()
    return _COMBINE[study.combine](parts, axis=0)


def _check_log_tilt(study: Study, outcome: Floats) -> None:
    for number, stage in enumerate(study.stages, start=1):
        if "log(y)" in stage.tilt and (count := int((outcome <= 0).sum())):
            raise InputError(
                f"Stage {number}: the tilt term 'log(y)' needs a positive final outcome, but it is "
                f"zero or negative for {counted(count, 'patient')}. Use the term 'y', or shift "
                "the outcome."
            )
