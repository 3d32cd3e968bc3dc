"""The three simulations of Sun, Fu and Su."""

from typing import ClassVar

from bdtr.arrays import Columns, Floats
from bdtr.simulation.designs.base import Cohort, Cut, Design


def _first_stage(h: Cohort) -> None:
    h["x11"] = h.normal()
    h["x12"] = h.uniform(0, 2)
    r1 = h.record("x12", log_odds_missing=-3 + h["x12"])
    h["a1"] = h.treat(1, log_odds=-1 + 2 * h["x11"] ** 2 - h["x12"] ** 2 - r1)


class Simulation1(Design):
    """One stage, with x12 missing not at random."""

    treatments = ("a1",)
    outcomes = ("y1",)
    thresholds: ClassVar = {1: Cut("x12", 1.0)}

    def generate(self, h: Cohort) -> None:
        _first_stage(h)
        h["y1"] = self.q(1, h, h["a1"]) + h.normal()

    def q(self, stage: int, h: Columns, a: Floats | int) -> Floats:
        return -2 + 2 * a * (1 - h["x12"]) + 2 * h["x11"] ** 2 + h["x12"]


class Simulation2(Design):
    """Two stages, with x12 and x22 missing not at random.

    The defaults give the paper's reported 17% of x22 missing and best value of 2. Its printed
    set-up (variance 1, intercept −3) gives 37% and 1. A non-zero `alpha` is Simulation 3, in which
    the instruments act on missingness directly, against Assumption 6.
    """

    outcomes = ("y1", "y2")
    gamma: ClassVar = {1: -1.0}
    thresholds: ClassVar = {1: Cut("x12", 1.0)}

    def __init__(
        self, *, x21_variance: float = 0.5, intercept: float = -4.0, alpha: float = 0.0
    ) -> None:
        # x21 is x11/2 plus independent noise, which makes their covariance 0.5.
        self._noise_variance = x21_variance - 0.25
        self._intercept = intercept
        self._alpha = alpha

    def generate(self, h: Cohort) -> None:
        _first_stage(h)
        x11, x12, a1 = h["x11"], h["x12"], h["a1"]
        h["y1"] = -2 + 2 * a1 * (1.5 - x12) + 2 * x11**2 + x12 + h.normal()
        h["x21"] = 0.5 * x11 + h.normal(self._noise_variance**0.5)
        h["x22"] = h.uniform(0, 2)
        eta = self._intercept + 2 * x12 + self._alpha * a1 * x11
        r2 = h.record("x22", log_odds_missing=eta + self.gamma[1] * self.pseudo_outcome(1, h))
        h["a2"] = h.treat(2, log_odds=2 - h["x21"] ** 2 + h["x22"] - r2)
        h["y2"] = self.q(2, h, h["a2"]) - h["y1"] + h.normal()

    def q(self, stage: int, h: Columns, a: Floats | int) -> Floats:
        x12 = h["x12"]
        if stage == 2:
            return h["y1"] - 3 + a * (1 - h["a1"] + h["x22"]) + 2 * x12 - 2 * h["x21"] ** 2
        return -3 - 2 * self._noise_variance + 2 * a * (1 - x12) + 1.5 * h["x11"] ** 2 + 3 * x12
