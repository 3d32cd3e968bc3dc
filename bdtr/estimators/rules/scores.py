"""Each patient's estimated outcome under either treatment: the paper's Ω."""

from dataclasses import dataclass

import numpy as np

from bdtr.cohort.stages import StageData
from bdtr.estimators.qfunction.fitted import FittedQ
from bdtr.numerics.arrays import Floats
from bdtr.numerics.per_draw import PerDraw


@dataclass(frozen=True)
class Scores:
    """(draws, patients) arrays, with Ω(±1) = middle ± gain/2."""

    middle: Floats
    # Δ, and the part of it that comes from the Q-function.
    gain: Floats
    contrast: Floats
    # 1/π, zero for non-respondents.
    response_weight: Floats


@dataclass(frozen=True)
class Scorer:
    stage: StageData
    outcome: PerDraw
    response_weight: PerDraw
    treatment_weight: Floats
    # None for the methods that rely on weights alone.
    q: FittedQ | None

    def at(self, chunk: slice) -> Scores:
        predictions = self.q.at(chunk) if self.q else None
        return self._scores(self.outcome.at(chunk), self.response_weight.at(chunk), predictions)

    @property
    def centre(self) -> Scores:
        predictions = (self.q.centre[0][None], self.q.centre[1][None]) if self.q else None
        return self._scores(
            self.outcome.centre[None], self.response_weight.centre[None], predictions
        )

    def _scores(
        self, outcome: Floats, weight: Floats, predictions: tuple[Floats, Floats] | None
    ) -> Scores:
        stage = self.stage
        if predictions is None:
            # A constant Q keeps the scores free of the outcome's offset.
            contrast = np.zeros((len(outcome), stage.size))
            fitted = contrast + np.average(outcome, axis=1, weights=weight)[:, None]
        else:
            fitted, contrast = predictions
        weight = stage.padded(weight)
        correction = stage.padded(outcome) - fitted
        correction *= weight
        if self.q and self.q.missing_excess is not None:
            correction -= (weight - 1) * self.q.missing_excess
        correction *= self.treatment_weight
        middle = fitted + (correction - stage.treatment * contrast) / 2
        return Scores(middle, contrast + stage.treatment * correction, contrast, weight)

    def paper_loss(self, scores: Scores) -> tuple[Floats, Floats]:
        """Signed weight and mass of the paper's uncentred surrogate, (R/π)·|Ω(±1)|.

        Its Ω uses the outcome as recorded, so this form depends on the outcome's offset.
        """
        stage = self.stage
        origin = stage.scale.centre / stage.scale.unit
        weight = scores.response_weight
        correction = (scores.gain - scores.contrast) * stage.treatment
        middle = scores.middle - correction / 2 + origin
        if self.q is None:
            correction = correction + weight * self.treatment_weight * middle
            middle = np.zeros_like(middle)
        treated = weight * (middle + scores.contrast / 2) + correction * (stage.treatment > 0)
        other = weight * (middle - scores.contrast / 2) + correction * (stage.treatment < 0)
        return treated - other, np.abs(treated) + np.abs(other)
