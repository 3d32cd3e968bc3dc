"""Fitted Q-functions: on a stage's own patients, and as plain data for new ones."""

from dataclasses import dataclass, field

import numpy as np

from bdtr.cohort.stages import StageData
from bdtr.numerics.arrays import Columns, Floats
from bdtr.numerics.kernels.anova import AnovaBasis
from bdtr.numerics.kernels.plain import PlainBasis
from bdtr.numerics.per_draw import Trace


@dataclass(frozen=True)
class QModel:
    """Q(h, a) less the banked outcome, in the user's units: f(h) + a·contrast(h)/2."""

    main: AnovaBasis | PlainBasis
    effect: AnovaBasis | PlainBasis
    main_coefficients: Floats
    # (draws, width) coefficients of the contrast, treated minus other.
    contrast_draws: Floats

    def predict(self, columns: Columns, treatment: Floats) -> Floats:
        """Mean over draws, at treatments coded ±1."""
        main = self.main.evaluate(columns, len(treatment)) @ self.main_coefficients
        contrast = self.effect.evaluate(columns, len(treatment)) @ self.contrast_draws.mean(axis=0)
        return main + treatment * contrast / 2


@dataclass(frozen=True)
class ScalePosterior:
    """NUTS draws of a GP's log scales, the noise's last, in sds of the stage's outcome."""

    labels: tuple[str, ...]
    trace: Trace
    # That sd, in the user's units.
    unit: float


@dataclass(frozen=True)
class FittedQ:
    """A Q-function that is linear in the columns of `design`: f's first, then c's times a."""

    stage: StageData
    design: Floats
    main_width: int
    # (draws, width), on the inner scale.
    coefficients: Floats
    bases: tuple[AnovaBasis, AnovaBasis] | tuple[PlainBasis, PlainBasis] | None = None
    scales: ScalePosterior | None = None
    # (patients,) δ = E[y − Q | h, a, R = 0], for the scores' control variate.
    missing_excess: Floats | None = None
    # (width,) ridge penalty at the scales' mode; empty for a Q-function that is no GP.
    penalty: Floats = field(default_factory=lambda: np.zeros(0))

    def predict(self, coefficients: Floats) -> tuple[Floats, Floats]:
        """Q at the treatment received, and the contrast, for (…, width) coefficients."""
        split = self.main_width
        received = coefficients[..., split:] @ self.design[:, split:].T
        fitted = coefficients[..., :split] @ self.design[:, :split].T
        fitted += received
        fitted += self.stage.banked
        received *= 2 * self.stage.treatment
        return fitted, received

    def at(self, chunk: slice) -> tuple[Floats, Floats]:
        return self.predict(self.coefficients[chunk])

    @property
    def centre(self) -> tuple[Floats, Floats]:
        return self.predict(self.coefficients.mean(axis=0))

    def model(self) -> QModel | None:
        if self.bases is None:
            return None
        scale = self.stage.scale
        main = self.coefficients[:, : self.main_width].mean(axis=0) * scale.unit
        main[0] += scale.centre - self.stage.banked_centre
        contrast = 2 * scale.unit * self.coefficients[:, self.main_width :]
        return QModel(self.bases[0], self.bases[1], main, contrast)
