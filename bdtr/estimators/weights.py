"""The one place where the weights on a patient meet: response, censoring, sampling, bootstrap."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bdtr.cohort.stages import StageData
from bdtr.estimators.censoring.weights import Censoring, Martingale
from bdtr.numerics.arrays import Floats, indexer
from bdtr.numerics.draws import Draws
from bdtr.numerics.per_draw import Known, PerDraw, Recomputed


@dataclass(frozen=True)
class Excess:
    """What is expected of the residuals y − Q that were not seen."""

    # (patients,) δ = E[y − Q | h, a, R = 0].
    missing: Floats
    censored: Martingale | None = None

    def __mul__(self, unit: float) -> "Excess":
        found = self.censored
        scaled = found and Martingale(found.terms * unit, found.gradient * unit)
        return Excess(self.missing * unit, scaled)


@dataclass(frozen=True)
class Weights:
    stage: StageData
    draws: Draws
    # (respondents,) 1/π.
    response: PerDraw
    # (patients,) P(R = 1 | h, a). Times 1/π it is as consistent a weight for Q, and far steadier.
    stabiliser: Floats
    censoring: Censoring | None = None

    @classmethod
    def plain(cls, stage: StageData, draws: Draws, censoring: Censoring | None = None) -> "Weights":
        """With nothing missing."""
        response = Known(np.ones(len(stage.respondents)))
        return cls(stage, draws, response, np.ones(stage.size), censoring)

    @property
    def anyone_missing(self) -> bool:
        """Or censored."""
        return len(self.stage.respondents) < self.stage.size

    @cached_property
    def inverse(self) -> PerDraw:
        """(respondents,) 1/(π·K): how many patients each stands for."""
        if self.censoring is None:
            return self.response
        seen = self.stage.seen
        return Recomputed(
            self.response.centre * self.censoring.weight[seen],
            lambda chunk: self.response.at(chunk) * self.uncensored(chunk)[:, seen],
        )

    def uncensored(self, chunk: slice | None = None) -> Floats:
        """(…, patients) D/K, of these draws or at the centre."""
        if self.censoring is None:
            return np.ones(self.stage.size)
        if chunk is None:
            return self.censoring.weight
        weight = self._hazard_shifts[chunk] @ self.censoring.slope.T
        np.exp(weight, out=weight)
        weight *= self._uncensored_median
        return weight

    @cached_property
    def _hazard_shifts(self) -> Floats:
        """(draws, size): one Newton step from the hazard's fit to each draw's bootstrap refit."""
        assert self.censoring is not None
        levers, draws, number = self.censoring.levers, self.draws, self.stage.number
        if draws.count == 1:
            return np.zeros((1, levers.shape[1]))
        normal = draws.generator("censoring", number).normal(size=(draws.count, levers.shape[1]))
        return self.censoring.prior_shifts(normal) + draws.stacked(
            lambda chunk: (self.bootstrap(chunk) - 1) @ levers,
            self.stage.size,
            f"Stage {number}: censoring weights",
        )

    @cached_property
    def _uncensored_median(self) -> Floats:
        """Lower than the fitted weight, so that the draws' lognormal mean is that weight."""
        assert self.censoring is not None
        shifts, slope = self._hazard_shifts, self.censoring.slope
        variance = np.einsum("ij,ij->i", slope @ (shifts.T @ shifts / len(shifts)), slope)
        return self.censoring.weight * np.exp(-variance / 2)

    @cached_property
    def bootstrap(self) -> Callable[[slice], Floats]:
        """From a chunk to (draws, patients) weights with expectation one."""
        draws, units, variance = self.draws, self.stage.units, self.stage.unit_variance
        count, own = int(units.max()) + 1, indexer(units)
        return draws.remembered(
            lambda chunk: draws.bootstrap(chunk, count, variance)[:, own], len(units)
        )

    def population(self, chunk: slice) -> Floats:
        """(draws, patients) weights of the population that each draw's rule and value are for."""
        return self.bootstrap(chunk) * self.stage.sampling

    @property
    def in_regression(self) -> Floats:
        """(patients,) what each patient's terms are multiplied by in a Q-function's equations."""
        return self.stabiliser * self.stage.sampling

    def regression(self, inverse: Floats | None = None) -> Floats:
        """(…, respondents) a Q-function's weights, for these values of `inverse` or its centre."""
        inverse = self.inverse.centre if inverse is None else inverse
        return inverse * self.in_regression[self.stage.seen]

    def control(self, inverse: Floats, excess: Excess, chunk: slice | None = None) -> Floats:
        """(…, patients) terms (D/K)·(R/π − 1)·δ − ∫m·dM/K, whose mean is zero given (h, a).

        `inverse` is that of the draws of `chunk`, or else the centre.
        """
        uncensored = self.uncensored(chunk) if excess.missing.any() else 0
        terms = self.stage.padded(inverse) - uncensored
        terms *= excess.missing
        if excess.censored:
            terms -= excess.censored.terms
            if chunk is not None:
                terms -= self._hazard_shifts[chunk] @ excess.censored.gradient.T
        return terms
