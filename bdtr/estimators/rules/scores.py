"""Each patient's estimated outcome under each arm: the paper's Ω."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bdtr.cohort.stages import StageData
from bdtr.estimators.qfunction.fitted import FittedQ
from bdtr.estimators.weights import Weights
from bdtr.numerics.arms import all_arms, at_arm
from bdtr.numerics.arrays import Floats
from bdtr.numerics.per_draw import PerDraw


@dataclass(frozen=True)
class Scores:
    # (draws, patients) Ω of arm 0.
    base: Floats
    # (draws, arms − 1, patients) Δ, each later arm's Ω less that; and its part that comes from Q.
    gain: Floats
    contrast: Floats
    # (draws, patients) the weighted residual that the received arm's Ω has beside Q, and R/π.
    correction: Floats
    response_weight: Floats


@dataclass(frozen=True)
class Scorer:
    outcome: PerDraw
    weights: Weights
    treatment_weight: Floats
    # None for the methods that rely on weights alone.
    q: FittedQ | None

    @property
    def stage(self) -> StageData:
        return self.weights.stage

    def at(self, chunk: slice) -> Scores:
        predictions = self.q.at(chunk) if self.q else None
        return self._scores(
            self.outcome.at(chunk), self.weights.inverse.at(chunk), predictions, chunk
        )

    @property
    def centre(self) -> Scores:
        predictions = [part[None] for part in self.q.centre] if self.q else None
        return self._scores(
            self.outcome.centre[None], self.weights.inverse.centre[None], predictions
        )

    def _scores(
        self,
        outcome: Floats,
        inverse: Floats,
        predictions: Sequence[Floats] | None,
        chunk: slice | None = None,
    ) -> Scores:
        stage = self.stage
        if predictions is None:
            # A constant Q keeps the scores free of the outcome's offset.
            contrast = np.zeros((len(outcome), stage.arm_count - 1, stage.size))
            fitted = contrast[:, 0] + np.average(outcome, axis=1, weights=inverse)[:, None]
        else:
            fitted, contrast = predictions
        weight = stage.padded(inverse)
        correction = stage.padded(outcome) - fitted
        correction *= weight
        if self.q and self.q.missing_excess is not None:
            correction -= self.weights.control(inverse, self.q.missing_excess, chunk)
        correction *= self.treatment_weight
        received = (stage.arm == np.arange(stage.arm_count)[:, None]).astype(float)
        base = fitted - at_arm(contrast, stage.arm) + received[0] * correction
        gain = (received[1:] - received[0]) * correction[:, None]
        gain += contrast
        return Scores(base, gain, contrast, correction, weight)

    def paper_scores(self, scores: Scores) -> Floats:
        """(draws, arms, patients) (R/π)·Ω of the paper's uncentred surrogate.

        Its Ω uses the outcome as recorded, so this form depends on the outcome's offset.
        """
        stage, weight, correction = self.stage, scores.response_weight, scores.correction
        first = scores.base - (stage.arm == 0) * correction + stage.scale.centre / stage.scale.unit
        if self.q is None:
            correction, first = correction + weight * self.treatment_weight * first, 0 * first
        received = stage.arm == np.arange(stage.arm_count)[:, None]
        return (
            weight[:, None] * (first[:, None] + all_arms(scores.contrast))
            + received * correction[:, None]
        )
