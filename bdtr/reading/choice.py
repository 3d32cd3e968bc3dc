"""Choosing among the tables of one file: a workbook's sheets, or an R file's data frames."""

from collections.abc import Mapping

from bdtr.runtime.errors import InputError
from bdtr.study.names import fold, listing, suggestion


def named_table(names: list[str], wanted: str | int, kind: str) -> str:
    for name in names:
        if fold(name) == fold(str(wanted)) and isinstance(wanted, str):
            return name
    if str(wanted).isdecimal() and 1 <= int(wanted) <= len(names):
        return names[int(wanted) - 1]
    raise InputError(
        f"There is no {kind} {wanted!r}.{suggestion(wanted, names)} The {kind}s, numbered from 1, "
        f"are {listing(names, 20)}."
    )


def best_table(ranks: Mapping[str, tuple[int, ...]], kind: str) -> str:
    """The one of highest rank. An empty table has a rank of all zeros."""
    best = [name for name in ranks if ranks[name] == max(ranks.values())]
    if len(best) > 1 and any(ranks[best[0]]):
        raise InputError(
            f"The {kind}s {listing(best)} could each be the patient table. Name one with the "
            "sheet option."
        )
    return best[0]
