"""Several imputations of one cohort, stacked in one table."""

from bdtr.cohort.cells import read_labels
from bdtr.cohort.table import Table
from bdtr.study.names import fold

# As mice, Stata, SAS and SPSS call the number of the imputation.
IMPUTATION_COLUMNS = frozenset(map(fold, [".imp", "_mi_m", "_Imputation_", "Imputation_"]))


def imputation_hint(table: Table) -> str:
    """A sentence, with a leading space, for an error about repeated patients; or nothing."""
    found = _imputation_column(table)
    return (
        f" Column {found[0]!r} suggests stacked imputations: use the original data."
        if found
        else ""
    )


def _imputation_column(table: Table) -> tuple[str, int] | None:
    """The column that numbers several imputations, and how many values it has."""
    for place, header in enumerate(table.headers):
        if fold(header) in IMPUTATION_COLUMNS:
            count = len(read_labels(table.at(place)).labels)
            if count > 1:
                return header, count
    return None
