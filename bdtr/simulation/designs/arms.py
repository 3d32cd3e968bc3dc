"""Designs with three arms at each stage."""

from functools import cached_property
from typing import ClassVar

import numpy as np

from bdtr.numerics.arrays import Columns, Floats, Mask
from bdtr.simulation.designs.base import Design, midpoints
from bdtr.simulation.designs.cohort import SimulatedCohort


class PublishedThreeArm(Design):
    """Tao, Wang and Almirall (2018): the best rules are trees, and nothing is missing."""

    codes = ((0, 1, 2), (0, 1, 2))
    outcomes = ("r1", "r2")

    def _first_reward(self, h: Columns, a: Floats | int) -> Floats:
        best = (h["x1"] > -1) * np.digitize(h["x2"], [-0.5, 0.5])
        return np.exp(1.5 + 0.3 * h["x4"] - np.abs(1.5 * h["x1"] - 2) * (a - best) ** 2)

    def generate(self, h: SimulatedCohort) -> None:
        h.update({f"x{number}": h.normal() for number in range(1, 6)})
        x1 = h["x1"]
        h["a1"] = h.choose(1, odds=[1, np.exp(0.5 * (h["x4"] + x1)), np.exp(0.5 * (h["x5"] - x1))])
        h["r1"] = self._first_reward(h, h["a1"]) + h.normal()
        h["a2"] = h.choose(2, odds=[1, np.exp(0.2 * h["r1"] - 0.5), np.exp(0.5 * h["x2"])])
        h["r2"] = self.q(2, h, h["a2"]) - h["r1"] + h.normal()

    def q(self, stage: int, h: Columns, a: Floats | int) -> Floats:
        at_best = np.exp(1.18 + 0.2 * h["x2"])
        if stage == 1:
            return self._first_reward(h, a) + at_best
        best = (h["x3"] > -1) * np.digitize(h["r1"], [0, 2])
        return h["r1"] + at_best * np.exp(-np.abs(1.5 * h["x3"] + 2) * (a - best) ** 2)


class Knee(Design):
    """Arthritis of the knee. Poor kidneys bar the anti-inflammatory drug, and frailty bars surgery,
    though each would often be best. Mobility goes unrecorded in those who are doing well.
    """

    treatments = ("first_line", "second_line")
    codes = ((0, 1, 2), (0, 1, 2))
    outcomes = ("function",)
    gamma: ClassVar = {1: 0.07}
    _JOINT_SPACE = (0.5, 5.5)

    def allowed(self, stage: int, h: Columns, a: int) -> Mask | bool:
        if stage == 1:
            return a != 1 or h["egfr"] >= 50
        return a != 2 or h["frail"] == 0

    def _mean_mobility(self, h: Columns, a: Floats | int) -> Floats:
        pain = h["pain"] - 5
        gain = (a == 1) * (3 + 1.2 * pain) + (a == 2) * (0.5 + 2.8 * pain)
        return 50 + 0.6 * (h["strength"] - 30) - pain - 5 * h["frail"] + gain

    def _second_gain(self, joint_space: Floats, a: Floats | int) -> Floats:
        return (a == 1) * (2.5 - 2 * (joint_space - 3)) + (a == 2) * (-6 * (joint_space - 3))

    def generate(self, h: SimulatedCohort) -> None:
        pain = h["pain"] = h.uniform(0, 10).round(1)
        h["egfr"] = h.uniform(30, 110).round()
        h["strength"] = h.uniform(15, 45).round()
        h["frail"] = h.bernoulli(0.25).astype(int)
        odds = [1, 1.3 * self.allowed(1, h, 1), np.exp(0.15 * (pain - 5) + 0.3 * h["frail"])]
        a1 = h["first_line"] = h.choose(1, odds=odds)
        mobility = self._mean_mobility(h, a1) + (8 + 3 * a1) * h.uniform()
        h["mobility"] = mobility.round(1)
        space = h["joint_space"] = h.uniform(*self._JOINT_SPACE).round(2)
        tilt = self.gamma[1] * self.pseudo_outcome(1, h)
        h.record("mobility", log_odds_missing=-5.6 - 0.05 * (pain - 5) + tilt)
        surgery = self.allowed(2, h, 2) * np.exp(-0.25 * (space - 3))
        h["second_line"] = h.choose(2, odds=[1, np.exp(-0.02 * (mobility - 50)), surgery])
        h["function"] = (self.q(2, h, h["second_line"]) + h.normal(7)).round(1)

    def q(self, stage: int, h: Columns, a: Floats | int) -> Floats:
        if stage == 2:
            return h["mobility"] + self._second_gain(h["joint_space"], a)
        return self._mean_mobility(h, a) + np.where(h["frail"] == 1, *self._later_gains)

    @cached_property
    def _later_gains(self) -> tuple[float, float]:
        """Of the best second treatment, without surgery and with it."""
        gains = np.array([self._second_gain(midpoints(*self._JOINT_SPACE), a) for a in range(3)])
        return gains[:2].max(axis=0).mean(), gains.max(axis=0).mean()
