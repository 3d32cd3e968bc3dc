"""Summaries of one cell's replicates, as the text of a table."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from bdtr.numerics.arrays import Floats
from bdtr.simulation.store import Cell, Record

BLANK = "–"
Row = Mapping[str, object]


@dataclass
class CellSummary:
    cell: Cell
    records: list[Record] = field(default_factory=list)

    def values(self, score: str) -> Floats:
        return np.array([r.scores[score] for r in self.records if score in r.scores])

    def counts(self) -> Row:
        """How many data sets were tried, and how many of those gave no result."""
        failed = sum(record.failure is not None for record in self.records)
        return {"Data sets": len(self.records), "Failed": failed}

    def mean(self, score: str) -> str:
        """The mean over data sets, with its Monte Carlo standard error in parentheses."""
        values = self.values(score)
        if len(values) < 2:
            return self.statistic(score, np.mean)
        return f"{values.mean():.3f} ({values.std(ddof=1) / len(values) ** 0.5:.4f})"

    def statistic(self, score: str, reduce: Callable[[Floats], float], decimals: int = 3) -> str:
        values = self.values(score)
        return f"{reduce(values):.{decimals}f}" if len(values) else BLANK


def markdown_table(rows: Sequence[Row]) -> str:
    """Rows that share their keys, leaving out any column that is blank throughout."""
    header = [name for name in rows[0] if any(row[name] != BLANK for row in rows)]
    lines = [header, *([str(row[name]).replace("|", r"\|") for name in header] for row in rows)]
    widths = [max(3, *map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    return "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in lines)
