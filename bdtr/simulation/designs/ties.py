"""Ties at a later stage, after Chakraborty, Murphy and Strecher (2010)."""

import numpy as np
from scipy.special import expit

from bdtr.numerics.arrays import Columns, Floats
from bdtr.simulation.designs.base import Design
from bdtr.simulation.designs.cohort import SimulatedCohort


class Ties(Design):
    """A trial in which the second treatment does nothing for those who had the first.

    `first` is their γ3, and `second` their γ5 and −γ7. Their γ6 is zero.
    """

    codes = ((0, 1), (0, 1))

    def __init__(self, first: float, second: float) -> None:
        self._first, self._second = first, second

    def generate(self, h: SimulatedCohort) -> None:
        h["o1"] = np.where(h.bernoulli(0.5), 1, -1)
        h["a1"] = h.treat(1, log_odds=0, arms=(0, 1))
        h["o2"] = np.where(h.bernoulli(expit(0.5 * h["o1"] + h["a1"] - 0.5)), 1, -1)
        h["a2"] = h.treat(2, log_odds=0, arms=(0, 1))
        h["y"] = self.q(2, h, h["a2"]) + h.normal()

    def q(self, stage: int, h: Columns, a: Floats | int) -> Floats:
        a1, a2 = (np.full(len(h["o1"]), a), self._second > 0) if stage == 1 else (h["a1"], a)
        return self._first * a1 + self._second * a2 * (1 - a1)
