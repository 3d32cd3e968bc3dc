"""Designs with tests that were not done. Those untested differ from the rest, and the value that
nobody saw still acts on the outcome. The true Q-functions average over it.
"""

from typing import ClassVar

import numpy as np
from scipy.special import expit

from bdtr.numerics.arrays import Columns, Floats
from bdtr.simulation.designs.base import Cut, Design
from bdtr.simulation.designs.cohort import SimulatedCohort


class Ward(Design):
    """One decision, and eight correlated tests in standard units, each done for 92%."""

    treatments = ("fluids",)
    outcomes = ("recovery",)
    _TESTS = (
        "urea",
        "creatinine",
        "crp",
        "glucose",
        "bicarbonate",
        "albumin",
        "sodium",
        "platelets",
    )
    _PROGNOSIS = np.array([-2, -1.5, -2.5, 0, -1.5, -2, 0, -1])
    _HALF_EFFECT = np.array([2.5, 0, 0, 0, 1.5, -2, 0, 0])
    # Half of each test's variance is one shared illness, and the untested are this much healthier.
    _LOADING = 0.5**0.5
    _UNTESTED = -0.8

    def _mean(self, h: Columns, tests: Floats, a: Floats | int) -> Floats:
        prognosis = 60 - 0.2 * (h["age"] - 65) + self._PROGNOSIS @ tests
        return prognosis + a * (0.5 + self._HALF_EFFECT @ tests)

    def generate(self, h: SimulatedCohort) -> None:
        age = h["age"] = h.uniform(35, 95).round()
        skipped = np.array([h.bernoulli(expit(-2.5 - 0.02 * (age - 65))) for _ in self._TESTS])
        tests = self._LOADING * (h.normal() + h.rng.normal(size=skipped.shape))
        tests += self._UNTESTED * skipped
        h.update(zip(self._TESTS, np.where(skipped, np.nan, tests), strict=True))
        seen = np.where(skipped, 0, tests)
        log_odds = 0.3 * seen[0] + 0.4 * seen[2] - 0.3 * skipped.sum(axis=0) - 0.01 * (age - 65)
        h["fluids"] = h.treat(1, log_odds=log_odds)
        h["recovery"] = (self._mean(h, tests, h["fluids"]) + h.normal(6)).round(1)

    def q(self, stage: int, h: Columns, a: Floats | int) -> Floats:
        tests = np.array([h[name] for name in self._TESTS])
        skipped = np.isnan(tests)
        shared = np.nansum(tests, axis=0) / (1 + (~skipped).sum(axis=0))
        return self._mean(h, np.where(skipped, shared + self._UNTESTED, tests), a)


class Diabetes(Design):
    """Both kinds of blank. C-peptide and albuminuria are often not measured. The second HbA1c,
    on which the second rule turns, was known but goes unrecorded in those with the worst outlook.
    """

    treatments = ("first_line", "second_line")
    outcomes = ("time_in_range",)
    gamma: ClassVar = {1: -0.1}
    thresholds: ClassVar = {2: Cut("hba1c_2", 60)}
    _SECOND_SLOPE = 0.3
    _HBA1C_SPREAD = 16
    # The means of the untested: their C-peptide is higher, and their albuminuria lower.
    _C_PEPTIDE, _ALBUMINURIA = 1.1, 8.0
    _UNTESTED_URINE, _TESTED_URINE = 0.2, 20.0

    def _mean_hba1c(self, h: Columns, a: Floats | int) -> Floats:
        return 62 + 0.6 * (h["hba1c_1"] - 70) - a

    def _prognosis(
        self, h: Columns, a1: Floats | int, c_peptide: Floats, hba1c: Floats, urine: Floats | float
    ) -> Floats:
        baseline = 62 - 0.3 * (h["bmi"] - 31) - 0.6 * (hba1c - 62) - 0.15 * urine
        return baseline + 3 * c_peptide + 8 * a1 * (0.7 - c_peptide)

    def generate(self, h: SimulatedCohort) -> None:
        bmi = h["bmi"] = h.uniform(22, 40).round(1)
        h["hba1c_1"] = h.uniform(53, 87).round()
        untested = h.bernoulli(expit(-1.1 + 0.1 * (bmi - 31)))
        c_peptide = (np.where(untested, self._C_PEPTIDE, 0.75) + 0.65 * h.uniform()).round(2)
        h["c_peptide"] = np.where(untested, np.nan, c_peptide)
        log_odds = np.where(untested, -0.4, 0.9 - c_peptide) + 0.02 * (h["hba1c_1"] - 70)
        a1 = h["first_line"] = h.treat(1, log_odds=log_odds)

        hba1c = h["hba1c_2"] = (self._mean_hba1c(h, a1) + self._HBA1C_SPREAD * h.uniform()).round(1)
        untested = h.bernoulli(self._UNTESTED_URINE)
        urine = h.uniform(0, 2) * np.where(untested, self._ALBUMINURIA, self._TESTED_URINE)
        h["albuminuria"] = np.where(untested, np.nan, urine.round(1))
        tilt = self.gamma[1] * self.pseudo_outcome(1, h)
        h.record("hba1c_2", log_odds_missing=5.1 + 0.03 * (bmi - 31) + tilt)
        a2 = h["second_line"] = h.treat(2, log_odds=0.04 * (hba1c - 62) - 0.3 * untested)
        mean = self._prognosis(h, a1, c_peptide, hba1c, urine) + a2 * self._second_gain(hba1c)
        h["time_in_range"] = (mean + h.normal(5)).round(1)

    def _second_gain(self, hba1c: Floats) -> Floats:
        return self._SECOND_SLOPE * (hba1c - self.thresholds[2].at)

    def q(self, stage: int, h: Columns, a: Floats | int) -> Floats:
        c_peptide = np.nan_to_num(h["c_peptide"], nan=self._C_PEPTIDE)
        if stage == 2:
            urine = np.nan_to_num(h["albuminuria"], nan=self._ALBUMINURIA)
            prognosis = self._prognosis(h, h["first_line"], c_peptide, h["hba1c_2"], urine)
            return prognosis + a * self._second_gain(h["hba1c_2"])
        hba1c = self._mean_hba1c(h, a)
        # E|m + wU| for U uniform on (−1, 1).
        m, w = np.abs(self._second_gain(hba1c)), self._SECOND_SLOPE * self._HBA1C_SPREAD
        later = np.where(m > w, m, (m**2 + w**2) / (2 * w))
        usual = np.interp(self._UNTESTED_URINE, [0, 1], [self._TESTED_URINE, self._ALBUMINURIA])
        return self._prognosis(h, a, c_peptide, hba1c, float(usual)) + later
