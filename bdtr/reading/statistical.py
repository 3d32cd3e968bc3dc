"""Stata, SAS and SPSS files, with their value labels and missing codes."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from bdtr.cohort.labels import MISSING_MARKERS, read_label
from bdtr.reading.options import Options, import_reader
from bdtr.study import Study
from bdtr.study.names import fold
from bdtr.study.roles import column_stages, long_name, missing_codes, outcome_columns

_READERS = {
    ".dta": "read_dta",
    ".sas7bdat": "read_sas7bdat",
    ".xpt": "read_xport",
    ".sav": "read_sav",
    ".zsav": "read_sav",
}
STATISTICAL_SUFFIXES = frozenset(_READERS)


def read_statistical(path: Path, options: Options) -> pd.DataFrame:
    """The file's own missing codes (Stata's .a, SPSS's user-missing values) arrive as NaN."""
    pyreadstat = import_reader("pyreadstat", "Stata, SAS and SPSS files")
    read = getattr(pyreadstat, _READERS[path.suffix.lower()])
    frame, meta = read(str(path), encoding=options.encoding)
    label_sets = meta.value_labels
    if catalogue := _sas_catalogue(path):
        label_sets = pyreadstat.read_sas7bcat(str(catalogue))[1].value_labels
    for name in frame.columns:
        if meta.readstat_variable_types[name] == "float":
            frame[name] = frame[name].astype("float32")
        elif meta.readstat_variable_types[name] == "string":
            text = frame[name].str.strip()
            frame[name] = text.mask(text.str.lower().isin(MISSING_MARKERS))
        labels = label_sets.get(meta.variable_to_label.get(name))
        if labels and not options.keeps_text(name):
            frame[name] = _labelled(frame[name], labels, options.study)
    return frame


def _sas_catalogue(path: Path) -> Path | None:
    """SAS keeps value labels in a file of their own."""
    if path.suffix.lower() != ".sas7bdat":
        return None
    candidates = (path.with_suffix(".sas7bcat"), path.with_name("formats.sas7bcat"))
    return next((candidate for candidate in candidates if candidate.is_file()), None)


def _labelled(codes: pd.Series, labels: Mapping[Any, str], study: Study | None) -> pd.Series:
    """Labels in the order of their codes. A partly labelled column is a measurement, and stays."""
    if study is not None:
        names = _study_names(study, str(codes.name))
        codes = codes.mask(codes.isin([c for name in names for c in missing_codes(study, name)]))
        if _speaks_in_codes(study, names, labels):
            return codes
    observed = sorted(codes.dropna().unique())
    if not all(code in labels for code in observed):
        return codes
    text = {code: labels[code].strip() for code in observed}
    order = list(dict.fromkeys(text.values()))
    return codes.map(text).astype(pd.CategoricalDtype(order, ordered=True))


def _study_names(study: Study, header: str) -> list[str]:
    """The study's columns that come from this one."""
    return [
        name
        for name in column_stages(study)
        if fold(header) in (fold(name), fold(long_name(name) if study.stage_column else name))
    ]


def _speaks_in_codes(study: Study, names: list[str], labels: Mapping[Any, str]) -> bool:
    """An outcome must stay numeric, and so must a treatment whose `treated` is a code."""
    treated = [stage.treated for stage in study.stages if stage.treatment in names]
    return any(name in outcome_columns(study) for name in names) or any(
        label in labels and label not in map(read_label, labels.values()) for label in treated
    )
