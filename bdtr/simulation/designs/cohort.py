"""The simulated patients that a design fills in."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.special import expit

from bdtr.numerics.arrays import Columns, Floats, Mask

# Given the stage, the history so far and observed care's treatments, the treatments to give.
Regime = Callable[[int, Columns, Floats], Floats]


class SimulatedCohort(dict[str, Floats]):
    """The columns generated so far, and beside them what the study fails to record.

    A column is blank only where no value exists: a test not done, or a stage not reached.
    Every regime uses up the same random numbers, so one seed gives the same patients under each.
    """

    def __init__(self, size: int, seed: int, regime: Regime | None) -> None:
        super().__init__()
        self.size = size
        self.rng = np.random.default_rng(seed)
        self.unrecorded: dict[str, Mask] = {}
        # The columns that censoring changes, as the study holds them.
        self.censored: dict[str, Floats] = {}
        # For each stage, the patients whose history up to it is recorded.
        self.complete: dict[int, Mask] = {}
        self._regime = regime

    def uniform(self, low: float = -1.0, high: float = 1.0) -> Floats:
        return self.rng.uniform(low, high, self.size)

    def normal(self, sd: float = 1.0) -> Floats:
        return self.rng.normal(0.0, sd, self.size)

    def bernoulli(self, probability: Floats | float) -> Mask:
        return self.rng.random(self.size) < probability

    def treat(
        self, stage: int, *, log_odds: Floats | float, arms: Sequence[int] = (-1, 1)
    ) -> Floats:
        """One of two arms: the regime's choice, or observed care with these odds of the second."""
        return self._give(stage, np.where(self.bernoulli(expit(log_odds)), arms[1], arms[0]))

    def choose(self, stage: int, *, odds: Sequence[Floats | float]) -> Floats:
        """As `treat`, among arms 0, 1, 2, …, which observed care gives in proportion to `odds`."""
        cumulative = np.cumsum(np.broadcast_arrays(*odds), axis=0)
        return self._give(stage, (self.uniform(0, 1) * cumulative[-1] >= cumulative).sum(axis=0))

    def _give(self, stage: int, observed: Floats) -> Floats:
        self.complete[stage] = ~np.any([np.zeros(self.size), *self.unrecorded.values()], axis=0)
        return observed if self._regime is None else self._regime(stage, self, observed)

    def blank(self, where: Mask, *columns: str) -> None:
        """These patients have no such value, so nobody can have acted on it."""
        for column in columns:
            self[column] = np.where(where, np.nan, self[column])

    def record(self, column: str, *, log_odds_missing: Floats) -> Mask:
        """Draw and return R, with 1/P(R = 1) = 1 + exp(log_odds_missing)."""
        self.unrecorded[column] = self.bernoulli(expit(log_odds_missing))
        return ~self.unrecorded[column]
