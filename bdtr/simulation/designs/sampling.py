"""Designs whose patients are not a simple random sample."""

from typing import ClassVar

import numpy as np

from bdtr.numerics.arrays import Columns, Floats
from bdtr.simulation.designs.base import Cut, Design, mean_size
from bdtr.simulation.designs.cohort import SimulatedCohort


class Practices(Design):
    """Blood pressure in 40 practices, each with its own prescribing habits and outcome levels.

    Habits and levels are independent, so practice is no confounder. The truths average over all
    practices that might have been drawn.
    """

    treatments = ("first_line", "second_line")
    outcomes = ("systolic_3",)
    direction = -1
    gamma: ClassVar = {1: 0.06}
    thresholds: ClassVar = {1: Cut("age", 55), 2: Cut("potassium", 4.5)}
    _PRACTICES = 40
    _POTASSIUM = (3.4, 5.4)

    def _mean_systolic(self, h: Columns, a: Floats | int) -> Floats:
        return 148 + 0.6 * (h["systolic_1"] - 160) - 0.25 * a * (h["age"] - self.thresholds[1].at)

    def _second_harm(self, potassium: Floats) -> Floats:
        return 6 * (potassium - self.thresholds[2].at)

    def generate(self, h: SimulatedCohort) -> None:
        # Sizes vary about threefold.
        practice = np.floor(self._PRACTICES * np.log2(h.uniform(1, 2**1.5)) / 1.5).astype(int)
        habit_1, habit_2, level_1, level_2 = h.rng.normal(size=(4, self._PRACTICES))[:, practice]
        h["practice"] = practice + 1
        age = h["age"] = h.uniform(35, 80).round(1)
        h["systolic_1"] = h.uniform(140, 180).round()
        a1 = h["first_line"] = h.treat(1, log_odds=1.5 * habit_1 + 0.02 * (age - 57))
        systolic = self._mean_systolic(h, a1) + 3 * level_1 + 12 * h.uniform()
        h["systolic_2"] = systolic.round()
        h["potassium"] = h.uniform(*self._POTASSIUM).round(2)
        tilt = self.gamma[1] * self.pseudo_outcome(1, h)
        h.record("systolic_2", log_odds_missing=-9.7 - 0.01 * (age - 57) + tilt)
        a2 = h["second_line"] = h.treat(2, log_odds=1.5 * habit_2 + 0.02 * (systolic - 148))
        h["systolic_3"] = (self.q(2, h, a2) + 3 * level_2 + h.normal(7)).round()

    def q(self, stage: int, h: Columns, a: Floats | int) -> Floats:
        if stage == 2:
            return h["systolic_2"] - 8 + a * self._second_harm(h["potassium"])
        return self._mean_systolic(h, a) - 8 - mean_size(self._second_harm, *self._POTASSIUM)


class Survey(Design):
    """Weight loss in a survey that oversamples deprived areas, where both treatments do less.

    Deprivation shows only in the weights. The truths refer to the population.
    """

    treatments = ("programme", "follow_up")
    outcomes = ("kg_lost",)
    weight = "survey_weight"
    thresholds: ClassVar = {1: Cut("bmi", 33), 2: Cut("attendance", 45)}
    _DEPRIVED, _DEPRIVED_IN_SAMPLE = 0.15, 0.5
    _ATTENDANCE = (0, 100)

    def _mean_early_loss(self, h: Columns, a: Floats | int) -> Floats:
        return 3 + 0.02 * (h["age"] - 50) + 0.2 * a * (h["bmi"] - self.thresholds[1].at)

    def _second_gain(self, attendance: Floats) -> Floats:
        return 0.035 * (attendance - self.thresholds[2].at)

    def generate(self, h: SimulatedCohort) -> None:
        deprived = h.bernoulli(self._DEPRIVED_IN_SAMPLE)
        share, sampled = self._DEPRIVED, self._DEPRIVED_IN_SAMPLE
        weight = np.where(deprived, share / sampled, (1 - share) / (1 - sampled))
        h["survey_weight"] = (1000 * weight * h.uniform(0.6, 1.4)).round()
        age = h["age"] = h.uniform(25, 75).round()
        bmi = h["bmi"] = h.uniform(27, 42).round(1)
        a1 = h["programme"] = h.treat(1, log_odds=0.08 * (bmi - 34) - 0.015 * (age - 50))
        h["early_loss"] = (self._mean_early_loss(h, a1) + h.normal(1.5)).round(1)
        attendance = h["attendance"] = h.uniform(*self._ATTENDANCE).round(1)
        a2 = h["follow_up"] = h.treat(2, log_odds=0.01 * (attendance - 50) - 0.1 * h["early_loss"])
        setback = (deprived - share) * (2 + 1.2 * a1 + 1.2 * a2)
        h["kg_lost"] = (self.q(2, h, a2) - setback + h.normal(2)).round(1)

    def q(self, stage: int, h: Columns, a: Floats | int) -> Floats:
        if stage == 2:
            return 1 + h["early_loss"] + a * self._second_gain(h["attendance"])
        return 1 + self._mean_early_loss(h, a) + mean_size(self._second_gain, *self._ATTENDANCE)
