"""From one row per patient and stage to one row per patient."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bdtr.cohort.cells import LabelledColumn, holds_numbers, read_labels, read_numbers
from bdtr.cohort.cohort import Variable
from bdtr.cohort.labels import label_key, read_label
from bdtr.cohort.table import (
    NO_ROWS,
    Table,
    absent_column,
    describe_rows,
    find_name,
    number_patients,
)
from bdtr.numerics.arrays import Indices
from bdtr.runtime.errors import InputError
from bdtr.study import Label, Study
from bdtr.study.limits import MAX_PATIENTS, MAX_STAGES, check_limit
from bdtr.study.names import fold, listing
from bdtr.study.roles import column_stages, long_name, missing_codes

# The last outcome may have a row of its own, after the last treatment.
MAX_STAGE_VALUES = MAX_STAGES + 1


def to_wide(data: pd.DataFrame, study: Study) -> pd.DataFrame:
    """The id and the study's columns, with patients in order of first appearance.

    A table that is wide already comes back as it is.
    """
    return widen(data, study)[0]


def is_long(data: pd.DataFrame, study: Study) -> bool:
    """Whether to reshape. A study of a long table also takes the wide table made from it."""
    if study.stage_column is None:
        return False
    table, names = Table(data), column_stages(study)
    if table.get(study.stage_column) is not None:
        return True
    staged = [name for name in names if long_name(name) != name]
    if all(table.get(name) is None for name in staged):
        raise absent_column(study.stage_column, table.headers, "the stage_column")
    return False


def widen(data: pd.DataFrame, study: Study) -> tuple[pd.DataFrame, dict[str, Label]]:
    """The wide table, and the stage value that each of its staged columns came from."""
    if not is_long(data, study):
        return data, {}
    rows = _LongRows.read(data, study)
    if len(data) == 0:
        raise InputError(NO_ROWS)
    order = _stage_order(rows)
    staged = {
        f"{header.strip()}_{k}": (place, value)
        for place, header in enumerate(rows.table.headers)
        for k, value in enumerate(order, start=1)
    }
    headers = [*rows.table.headers, *staged]
    columns, stage_values = {}, {}
    for name, number in column_stages(study).items():
        place = find_name(name, headers, column_stages(study))
        if place is None:
            role = f"stage {number}; column c at the k-th of the stages {listing(order)} is c_k"
            raise absent_column(name, headers, role)
        if place < len(rows.table.headers):
            columns[name] = rows.constant(rows.table.at(place), name)
        else:
            source, stage_values[name] = staged[headers[place]]
            columns[name] = rows.at_stage(rows.table.at(source), stage_values[name])
    _check_suffixes(stage_values, order, study)
    return rows.frame(columns), stage_values


def widen_as_fitted(
    data: pd.DataFrame, study: Study, variables: Mapping[str, Variable], names: Iterable[str]
) -> pd.DataFrame:
    """Those of `names` that the table has. New patients need not have rows for every stage."""
    rows = _LongRows.read(data, study)
    columns = {}
    for name in names:
        stage_value = variables[name].stage_value
        if stage_value is not None and (series := rows.table.get(long_name(name))) is not None:
            columns[name] = rows.at_stage(series, stage_value)
        elif (series := rows.table.get(name)) is not None:
            columns[name] = rows.constant(series, name)
    return rows.frame(columns)


@dataclass(frozen=True)
class _LongRows:
    """The patient and the stage of each row."""

    study: Study
    table: Table
    ids: pd.Series
    patients: Indices
    first_rows: Indices
    stage_cells: pd.Series
    stages: LabelledColumn

    @classmethod
    def read(cls, data: pd.DataFrame, study: Study) -> "_LongRows":
        assert study.id and study.stage_column
        most_rows = MAX_PATIENTS * MAX_STAGE_VALUES
        check_limit(len(data), most_rows, "rows", where="The table", remedy="Fit a random sample.")
        table = Table(data)
        ids = table.require(study.id, "the id")
        cells = table.require(study.stage_column, "the stage_column")
        patients, stages = number_patients(ids, study.id), read_labels(cells)
        if (stages.codes < 0).any():
            raise InputError(
                f"The stage column {study.stage_column!r} is missing in "
                f"{describe_rows(stages.codes < 0, None, ids)}. Fill it in or remove those rows."
            )
        repeated = pd.Index(patients * len(stages.labels) + stages.codes).duplicated(keep=False)
        if repeated.any():
            raise InputError(
                f"Some patients have several rows for one value of {study.stage_column!r}: "
                f"{describe_rows(repeated, cells, ids)}. Keep one row per patient and stage."
            )
        first_rows = np.unique(patients, return_index=True)[1]
        return cls(study, table, ids, patients, first_rows, cells, stages)

    def at_stage(self, series: pd.Series, value: Label) -> pd.Series:
        matches = (label_key(label) == label_key(value) for label in self.stages.labels)
        rows = np.flatnonzero(self.stages.per_row(matches, False, bool))
        return _take(series, self._row_of_patient(rows))

    def constant(self, series: pd.Series, name: str) -> pd.Series:
        """Each patient's one value, which may be left empty on some of the rows."""
        codes = missing_codes(self.study, name)
        if holds_numbers(series):
            values = read_numbers(series, codes)
        else:
            labelled = read_labels(series, codes)
            values = np.where(labelled.codes < 0, np.nan, labelled.codes)
        observed = ~np.isnan(values)
        chosen = self._row_of_patient(np.flatnonzero(observed))
        differs = observed & (values != values[chosen[self.patients]])
        if differs.any():
            raise InputError(
                f"Column {name!r} changes within a patient: "
                f"{describe_rows(differs, series, self.ids)}. Correct it, or name its value at "
                f"one stage in the study, such as '{name}_1'."
            )
        return _take(series, chosen)

    def frame(self, columns: dict[str, pd.Series]) -> pd.DataFrame:
        return pd.DataFrame({str(self.study.id): _take(self.ids, self.first_rows), **columns})

    def _row_of_patient(self, rows: Indices) -> Indices:
        chosen = np.full(len(self.first_rows), -1)
        chosen[self.patients[rows]] = rows
        return chosen


def _take(series: pd.Series, rows: Indices) -> pd.Series:
    """The cells of these rows; row −1 gives a missing cell."""
    return series.reindex(rows).reset_index(drop=True)


def _check_suffixes(stage_values: dict[str, Label], order: list[Label], study: Study) -> None:
    """With stages 0, 1 and 2, the names x_1 and x_2 could mean the first two or the last two."""
    suffixes = {name: int(name.rpartition("_")[2]) for name in stage_values}
    shifted = [name for name in suffixes if suffixes[name] != stage_values[name]]
    if shifted and all(suffix in order for suffix in suffixes.values()):
        name = shifted[0]
        raise InputError(
            f"Column {study.stage_column!r} has the stages {listing(order)}, so {name!r} could be "
            f"the value at stage {stage_values[name]!r}, counting from the first, or at stage "
            f"{suffixes[name]}. Number the stages 1, 2, … in the table."
        )


def _stage_order(rows: _LongRows) -> list[Label]:
    """The stage values in order of time, which the alphabet does not give."""
    labels, name = list(rows.stages.labels), rows.study.stage_column
    check_limit(
        len(labels),
        MAX_STAGE_VALUES,
        "distinct values",
        where=f"The stage column {name!r}",
        remedy="Number each patient's stages 1, 2, … in place of dates or times.",
    )
    dtype = rows.stage_cells.dtype
    if isinstance(dtype, pd.CategoricalDtype) and dtype.ordered:
        declared = [label for label in map(read_label, dtype.categories) if label is not None]
        keys = [label_key(label) for label in declared]
        return sorted(labels, key=lambda label: keys.index(label_key(label)))
    if len(labels) < 2 or not any(isinstance(label, str) for label in labels):
        return labels
    # Texts such as "week 4" and "week 12" are in order if they differ in one whole number alone.
    parts = [re.split(r"([0-9]+)", fold(str(label))) for label in labels]
    if len({tuple(part[::2]) for part in parts}) == 1 and not re.search(r"[-−.]$", parts[0][0]):
        numbers = np.array([[int(number) for number in part[1::2]] for part in parts])
        varying = numbers[:, (numbers != numbers[0]).any(axis=0)]
        if varying.shape[1] == 1 and len(np.unique(varying)) == len(labels):
            return [labels[place] for place in np.argsort(varying[:, 0])]
    raise InputError(
        f"The order in time of the stages {listing(labels)} in column {name!r} is not certain. "
        "Number them 1, 2, …, or make the column an ordered pandas Categorical."
    )
