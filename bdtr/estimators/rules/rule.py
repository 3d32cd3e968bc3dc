"""A stage's rule as plain data: give the treated arm where the score is at least zero."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bdtr.numerics.arrays import Columns, Floats, row_blocks
from bdtr.numerics.kernels.plain import PlainBasis


@dataclass(frozen=True)
class Rule:
    basis: PlainBasis
    # (draws, width), in the user's units. Each draw's score has a root mean square of one.
    draws: Floats

    @property
    def coefficients(self) -> Floats:
        """The reported rule: the mean of the draws."""
        return self.draws.mean(axis=0)

    def score(self, columns: Columns, rows: int) -> Floats:
        return self.basis.evaluate(columns, rows) @ self.coefficients

    def share_treating(self, columns: Columns, rows: int) -> Floats:
        """Share of the draws that give the treated arm; NaN where a variable is missing."""
        design = self.basis.evaluate(columns, rows)
        share = np.empty(rows)
        for block in row_blocks(rows, len(self.draws)):
            share[block] = (design[block] @ self.draws.T >= 0).mean(axis=1)
        return np.where(np.isnan(design).any(axis=1), np.nan, share)


def normalised_rule(basis: PlainBasis, design: Floats, draws: Floats) -> Rule:
    """Only a score's sign matters. A common length makes the draws comparable."""
    triangle: Any = np.linalg.qr(design / np.sqrt(len(design)), mode="r")
    length = np.linalg.norm(draws @ triangle.T, axis=1, keepdims=True)
    return Rule(basis, draws / np.maximum(length, 1e-300))
