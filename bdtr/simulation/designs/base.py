"""What a design is, and the cohort that it fills in."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import numpy as np
from scipy.special import betaincinv, expit

from bdtr.numerics.arrays import Columns, Floats, Mask

# Given the stage and the history so far, each patient's treatment as ±1.
Regime = Callable[[int, Columns], Floats]


class Cut(NamedTuple):
    """The value of a rule's only variable at which the best treatment changes."""

    variable: str
    at: float


class Cohort(dict[str, Floats]):
    """The columns generated so far, unmasked, with a record of which cells go unrecorded.

    Every regime uses up the same random numbers, so one seed gives the same patients under each.
    """

    def __init__(self, size: int, seed: int, regime: Regime | None) -> None:
        super().__init__()
        self.size = size
        self.rng = np.random.default_rng(seed)
        self.unrecorded: dict[str, Mask] = {}
        self.complete_at_stage_1 = np.ones(size, dtype=bool)
        self._regime = regime

    def uniform(self, low: float = -1.0, high: float = 1.0) -> Floats:
        return self.rng.uniform(low, high, self.size)

    def normal(self, sd: float = 1.0) -> Floats:
        return self.rng.normal(0.0, sd, self.size)

    def bernoulli(self, probability: Floats | float) -> Mask:
        return self.rng.random(self.size) < probability

    def treat(self, stage: int, *, log_odds: Floats) -> Floats:
        """Treatments as ±1: the regime's choice, or observed care with the given log odds."""
        observed = np.where(self.bernoulli(expit(log_odds)), 1, -1)
        if stage == 1:
            for missing in self.unrecorded.values():
                self.complete_at_stage_1 &= ~missing
        return observed if self._regime is None else self._regime(stage, self)

    def record(self, column: str, *, log_odds_missing: Floats) -> Mask:
        """Draw and return R, with 1/P(R = 1) = 1 + exp(log_odds_missing)."""
        self.unrecorded[column] = self.bernoulli(expit(log_odds_missing))
        return ~self.unrecorded[column]


class Design(ABC):
    """A data-generating mechanism. Treatments are ±1, and stages count from 1."""

    treatments: tuple[str, ...] = ("a1", "a2")
    outcomes: tuple[str, ...] = ("y",)
    # +1 where a larger outcome is better, −1 where a smaller one is.
    direction = 1
    # The true γ of each stage whose pseudo-outcome can be missing.
    gamma: ClassVar[dict[int, float]] = {}
    thresholds: ClassVar[dict[int, Cut]] = {}

    @abstractmethod
    def generate(self, h: Cohort) -> None:
        """Fill in the cohort, in the order in which things happen to a patient."""

    @abstractmethod
    def q(self, stage: int, h: Columns, a: Floats | int) -> Floats:
        """The expected final outcome after treatment `a`, with the best treatments afterwards."""

    def contrast(self, stage: int, h: Columns) -> Floats:
        return self.q(stage, h, 1) - self.q(stage, h, -1)

    def best_q(self, stage: int, h: Columns) -> Floats:
        better = np.maximum if self.direction > 0 else np.minimum
        return better(self.q(stage, h, 1), self.q(stage, h, -1))

    def pseudo_outcome(self, stage: int, h: Columns) -> Floats:
        if stage == len(self.treatments):
            return np.sum([h[name] for name in self.outcomes], axis=0)
        return self.best_q(stage + 1, h)


def mean_size(function: Callable[[Floats], Floats], low: float, high: float) -> float:
    """E|function(U)| for U uniform on (low, high): the gain from choosing the better arm."""
    midpoints = low + (high - low) * (np.arange(2000) + 0.5) / 2000
    return float(np.abs(function(midpoints)).mean())


def beta_grid(a: float, b: float, points: int = 400) -> Floats:
    """Equally likely values of Beta(a, b): a mean over them is an expectation."""
    return betaincinv(a, b, (np.arange(points) + 0.5) / points)
