"""A stage's rule as plain data. Outside this folder it is used through these members alone."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bdtr.numerics.arms import NO_ARM, best_arm, linear_gains
from bdtr.numerics.arrays import Columns, Floats, Indices, Mask, row_blocks, standardised, take_rows
from bdtr.numerics.kernels.plain import PlainBasis

# From a chunk of draws to the (draws, patients) arms that those draws' own rules give.
Decider = Callable[[slice], Indices]


@dataclass(frozen=True)
class ScoreRule:
    """Give the allowed arm with the highest score. Arm 0's score is zero."""

    basis: PlainBasis
    # (draws, arms − 1, width), in the user's units. Each draw's scores have a mean square of 1.
    draws: Floats

    @property
    def count(self) -> int:
        return len(self.draws)

    @property
    def arm_count(self) -> int:
        return self.draws.shape[1] + 1

    @property
    def variables(self) -> tuple[str, ...]:
        """Those that the reported rule reads."""
        return self.basis.variables

    @property
    def coefficients(self) -> Floats:
        """(arms − 1, width) of the reported rule: the mean of the draws."""
        return self.draws.mean(axis=0)

    def score(self, columns: Columns, rows: int) -> Floats:
        """(arms − 1, rows); NaN where a variable is missing."""
        return self.coefficients @ self.basis.evaluate(columns, rows).T

    def decide(self, columns: Columns, rows: int, allowed: Mask | None = None) -> Indices:
        """The reported rule's arms; NO_ARM where a variable is missing."""
        score = self.score(columns, rows)
        return np.where(np.isnan(score[0]), NO_ARM, best_arm(score, allowed))

    def decider(self, columns: Columns, rows: int, allowed: Mask | None = None) -> Decider:
        design = self.basis.evaluate(columns, rows)
        return lambda chunk: best_arm(linear_gains(self.draws[chunk], design), allowed)

    def gather(self, refits: Sequence[Any], columns: Columns, rows: int) -> "ScoreRule":
        """Refits as the draws of one rule. Each has its own knots and levels, so is projected."""
        design = self.basis.evaluate(columns, rows)
        unit, back = standardised(design)
        projector = np.linalg.pinv(unit).T @ back
        draws = np.array([refit.score(columns, rows) @ projector for refit in refits])
        return normalised_rule(self.basis, design, draws)


Rule = ScoreRule


def arm_shares(rule: Rule, columns: Columns, rows: int, allowed: Mask | None = None) -> Floats:
    """(arms, rows) share of the draws that give each arm."""
    shares = np.empty((rule.arm_count, rows))
    for block in row_blocks(rows, rule.count * rule.arm_count):
        within = None if allowed is None else allowed[:, block]
        arms = rule.decider(take_rows(columns, block), block.stop - block.start, within)(
            slice(None)
        )
        shares[:, block] = [(arms == arm).mean(axis=0) for arm in range(rule.arm_count)]
    return shares


def agreement(rule: Rule, columns: Columns, rows: int, allowed: Mask | None = None) -> Floats:
    """Share of the draws that choose as the reported rule does; NaN where it makes no choice."""
    chosen, shares = rule.decide(columns, rows, allowed), arm_shares(rule, columns, rows, allowed)
    return np.where(chosen == NO_ARM, np.nan, shares[chosen, np.arange(rows)])


def normalised_rule(basis: PlainBasis, design: Floats, draws: Floats) -> ScoreRule:
    """Only the order of the scores matters. A common length makes the draws comparable."""
    triangle: Any = np.linalg.qr(design / np.sqrt(len(design)), mode="r")
    scores, arms = draws @ triangle.T, draws.shape[1] + 1
    # The mean over pairs of arms of the squared difference between their scores.
    square = arms * (scores**2).sum(axis=(1, 2)) - (scores.sum(axis=1) ** 2).sum(axis=1)
    length = np.sqrt(np.maximum(square, 0) / (arms * (arms - 1) / 2))
    return ScoreRule(basis, draws / np.maximum(length, 1e-300)[:, None, None])
