"""Comparing the names that people type, and quoting them in messages."""

import unicodedata
from collections.abc import Iterable
from difflib import get_close_matches

# The value of a category or a treatment, as the user knows it.
Label = str | int | float | bool


def fold(text: str) -> str:
    """The form in which names and labels are compared: case and stray spaces do not count."""
    visible = text.replace("\ufeff", "").replace("\u200b", "")
    return " ".join(unicodedata.normalize("NFC", visible).split()).casefold()


def listing(values: Iterable[object], limit: int = 8) -> str:
    """The first few values, quoted."""
    items = list(values)
    shown = ", ".join(repr(item) for item in items[:limit])
    return shown + (f" and {len(items) - limit:,} more" if len(items) > limit else "")


def suggestion(name: object, candidates: Iterable[str]) -> str:
    """A sentence, with a leading space, that offers the nearest candidate; empty if none is."""
    by_fold = {fold(candidate): candidate for candidate in candidates}
    nearest = get_close_matches(fold(str(name)), list(by_fold), n=1)
    return f" Did you mean {by_fold[nearest[0]]!r}?" if nearest else ""


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
