"""Labels of terms, which mix the user's names with ours."""

from collections.abc import Iterable


def distinct(labels: Iterable[str]) -> list[str]:
    """A label that is already taken, such as a column called intercept, is put in backticks."""
    found: dict[str, None] = {}
    for label in labels:
        while label in found:
            label = f"`{label}`"
        found[label] = None
    return list(found)
