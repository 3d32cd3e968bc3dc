"""The key that lists the stages of a long table."""

from typing import Any

from bdtr.runtime.errors import InputError
from bdtr.study.fields import as_items, as_label
from bdtr.study.names import Label, fold


def as_stage_values(value: Any, stage_column: str | None) -> tuple[Label, ...] | None:
    if value is None:
        return None
    if stage_column is None:
        raise InputError("stage_values needs stage_column too, to tell which column holds them.")
    items = as_items("stage_values", value)
    labels = tuple(as_label("Each entry of stage_values", item) for item in items)
    if not labels:
        raise InputError("stage_values is empty. List the stages in order of time, or remove it.")
    spellings = [fold(str(label)) for label in labels]
    for label, spelling in zip(labels, spellings, strict=True):
        if spellings.count(spelling) > 1:
            raise InputError(f"stage_values lists {label!r} twice. Remove one.")
    return labels
