"""Fitted Q-functions: on a stage's own patients, and as plain data for new ones."""

from dataclasses import dataclass, field

import numpy as np

from bdtr.cohort.stages import StageData
from bdtr.estimators.weights import Excess
from bdtr.numerics.arms import all_arms, arm_codes, at_arm, linear_gains
from bdtr.numerics.arrays import Columns, Floats, Indices
from bdtr.numerics.kernels.anova import AnovaBasis
from bdtr.numerics.kernels.plain import PlainBasis
from bdtr.numerics.per_draw import Trace


@dataclass(frozen=True)
class QModel:
    """Q less the banked outcome, in the user's units: f(h) is its mean over the arms."""

    main: AnovaBasis | PlainBasis
    effect: AnovaBasis | PlainBasis
    main_coefficients: Floats
    # (draws, arms − 1, width) coefficients of each later arm's gain over arm 0.
    contrast_draws: Floats

    def gains(self, columns: Columns, rows: int) -> Floats:
        """(draws, arms − 1, rows)."""
        return linear_gains(self.contrast_draws, self.effect.evaluate(columns, rows))

    def predict(self, columns: Columns, arm: Indices) -> Floats:
        """Mean over draws."""
        main = self.main.evaluate(columns, len(arm)) @ self.main_coefficients
        gains = self.contrast_draws.mean(axis=0) @ self.effect.evaluate(columns, len(arm)).T
        return main + at_arm(gains, arm) - all_arms(gains).mean(axis=0)


@dataclass(frozen=True)
class ScalePosterior:
    """NUTS draws of a GP's log scales, the noise's last, in sds of the stage's outcome."""

    labels: tuple[str, ...]
    trace: Trace
    # That sd, in the user's units.
    unit: float


def joint_design(stage: StageData, main: Floats, effect: Floats) -> Floats:
    """f's columns, then c's times each coordinate of the arm received."""
    return np.hstack([main, *(code[:, None] * effect for code in stage.codes.T)])


@dataclass(frozen=True)
class FittedQ:
    """A Q-function that is linear in the columns of a `joint_design`."""

    stage: StageData
    design: Floats
    # (patients, columns) of c.
    effect_design: Floats
    # (draws, width), on the inner scale.
    coefficients: Floats
    bases: tuple[AnovaBasis, AnovaBasis] | tuple[PlainBasis, PlainBasis] | None = None
    scales: ScalePosterior | None = None
    # For the scores' control variates.
    missing_excess: Excess | None = None
    # (width,) ridge penalty at the scales' mode; empty for a Q-function that is no GP.
    penalty: Floats = field(default_factory=lambda: np.zeros(0))

    @property
    def main_width(self) -> int:
        return self.design.shape[1] - (self.stage.arm_count - 1) * self.effect_design.shape[1]

    def contrast_coefficients(self, coefficients: Floats) -> Floats:
        """(…, arms − 1, columns) of the gains over arm 0, for (…, width) coefficients."""
        codes = arm_codes(self.stage.arm_count)
        effects = coefficients[..., self.main_width :]
        return (codes[1:] - codes[0]) @ effects.reshape(*effects.shape[:-1], len(codes) - 1, -1)

    def predict(self, coefficients: Floats) -> tuple[Floats, Floats]:
        """Q at the arm received, and the gains over arm 0, for (…, width) coefficients."""
        fitted = coefficients @ self.design.T
        fitted += self.stage.banked
        return fitted, linear_gains(self.contrast_coefficients(coefficients), self.effect_design)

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
        gains = scale.unit * self.contrast_coefficients(self.coefficients)
        return QModel(self.bases[0], self.bases[1], main, gains)
