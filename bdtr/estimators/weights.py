"""The one place where the weights on a patient meet: response, sampling and bootstrap."""

from dataclasses import dataclass

import numpy as np

from bdtr.cohort.stages import StageData
from bdtr.numerics.arrays import Floats, indexer
from bdtr.numerics.draws import Draws
from bdtr.numerics.per_draw import Known, PerDraw


@dataclass(frozen=True)
class Weights:
    stage: StageData
    draws: Draws
    # (respondents,) 1/π: how many patients each stands for.
    inverse: PerDraw
    # (patients,) P(R = 1 | h, a). Times 1/π it is as consistent a weight for Q, and far steadier.
    stabiliser: Floats

    @classmethod
    def plain(cls, stage: StageData, draws: Draws) -> "Weights":
        """Each respondent stands for themselves."""
        return cls(stage, draws, Known(np.ones(len(stage.respondents))), np.ones(stage.size))

    @property
    def anyone_missing(self) -> bool:
        return len(self.stage.respondents) < self.stage.size

    def bootstrap(self, chunk: slice) -> Floats:
        """(draws, patients), with expectation one."""
        units = self.stage.units
        weights = self.draws.bootstrap(chunk, int(units.max()) + 1, self.stage.unit_variance)
        return weights[:, indexer(units)]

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

    def control(self, inverse: Floats, excess: Floats) -> Floats:
        """(…, patients) terms (R/π − 1)·δ, whose mean is zero given (h, a)."""
        return (self.stage.padded(inverse) - 1) * excess
