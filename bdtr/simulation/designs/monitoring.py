"""Informative monitoring: a design in which dropping incomplete patients gives the wrong rule."""

from typing import ClassVar

import numpy as np

from bdtr.numerics.arrays import Columns, Floats
from bdtr.simulation.designs.base import Cut, Design
from bdtr.simulation.designs.cohort import SimulatedCohort


class Monitoring(Design):
    """High values of v go unrecorded, and the first treatment widens the spread of v."""

    gamma: ClassVar = {1: 0.9}
    thresholds: ClassVar = {1: Cut("x", 0.0), 2: Cut("m", 0.0)}

    def generate(self, h: SimulatedCohort) -> None:
        x = h["x"] = h.uniform()
        z = h["z"] = h.uniform(-1.5, 1.5)
        a1 = h["a1"] = h.treat(1, log_odds=0.5 * x - 0.4 * z)
        h["v"] = z + 0.6 * a1 * x + np.where(a1 == 1, 2.6, 0.6) * h.uniform()
        h["m"] = h.uniform()
        h.record("v", log_odds_missing=-1.6 + 0.3 * x + self.gamma[1] * self.pseudo_outcome(1, h))
        h["a2"] = h.treat(2, log_odds=0.3 * h["v"] - 0.5 * h["m"])
        h["y"] = self.q(2, h, h["a2"]) + h.normal(0.7)

    def q(self, stage: int, h: Columns, a: Floats | int) -> Floats:
        if stage == 2:
            return h["v"] + 0.5 * h["x"] + a * h["m"]
        return h["z"] + 0.6 * a * h["x"] + 0.5 * h["x"] + 0.5


class UselessInstrument(Monitoring):
    """Monitoring with one more baseline covariate, w, that is independent of everything."""

    def generate(self, h: SimulatedCohort) -> None:
        h["w"] = h.uniform()
        super().generate(h)
