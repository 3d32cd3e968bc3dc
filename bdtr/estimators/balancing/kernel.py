"""Kernel balancing weights for a stage, with a data-driven penalty."""

import numpy as np

from bdtr.cohort.stages import StageData
from bdtr.estimators.balancing.directions import Directions, Kernel
from bdtr.estimators.balancing.solver import least_error_weights, solve_arm
from bdtr.estimators.screening import best_ratio
from bdtr.numerics.arrays import Floats, Mask, effective_size, indexer
from bdtr.numerics.kernels.tensor import eigenpairs

# λ1 bounds the squared kernel imbalance. These are multiples of a randomised trial's.
_TIGHTENINGS = (1.0, 1e-1, 1e-2, 1e-3, 1e-4)
# A bound counts as met within this factor, one step of that ladder.
_SLACK = 10
# How far an arm's mean of any covariate may lie from the cohort's, in sds.
_MAX_MEAN_GAP = 0.05
# A column that varies in fewer of the arm's patients, as a rare level does, is off by chance alone.
# Tightening the whole kernel for its sake would cost far more than it mends.
_LEAST_CARRIERS = 10
# Better balance of means is not worth an effective size below this share of the arm.
_MIN_EFFECTIVE_SHARE = 0.4
# Kernel variance over noise variance, from no signal to almost no noise.
_SIGNALS = np.concatenate([[0], np.logspace(-2, 6, 33)])
# The fitted bias that is left alone, in standard errors of the arm's weighted mean.
_MAX_BIAS = 1.0
# A bias along the fitted residual counts for this many times its size, which all but removes it.
_FITTED_EMPHASIS = 10.0


def balancing_weights(stage: StageData, residual: Floats) -> Floats:
    """One weight a patient, for their own arm; zero if that arm was barred to them.

    Times the sampling weights, they make an arm stand for the patients who may have it.
    `residual` (respondents,) is the part of the outcome that the weights must account for.
    """
    allowed = stage.allowed
    if allowed is None:
        allowed = np.ones((stage.arm_count, stage.size), dtype=bool)
    has_choice = allowed.sum(axis=0) > 1
    directions, weights = Directions(stage, residual), np.zeros(stage.size)
    for index, may_have in enumerate(allowed):
        # Those with no other option stand for themselves, and for no one who had a choice.
        for target in (may_have & has_choice, may_have & ~has_choice):
            arm = target & (stage.arm == index)
            if arm.sum() == target.sum():
                weights[arm] = 1
            elif arm.any():
                kernel = directions.kernel(arm, target)
                weights[arm] = _Arm(stage, kernel, arm, target, residual).weights()
    return weights


class _Arm:
    """The patients `arm`, to be weighted to stand for the patients `target`."""

    def __init__(
        self, stage: StageData, kernel: Kernel, arm: Mask, target: Mask, residual: Floats
    ) -> None:
        self._mass = mass = stage.sampling[target] / stage.sampling[target].mean()
        self._arm = arm[target]
        self._vectors, self._values = eigenpairs(
            kernel.factor[indexer(np.flatnonzero(target))], mass
        )
        covariates = kernel.covariates[target]
        covariates -= mass @ covariates / len(mass)
        squares = covariates**2
        carriers = squares.sum(axis=0) ** 2 / ((squares**2).sum(axis=0) + 1e-12) * self._arm.mean()
        self._covariates = covariates[self._arm][:, carriers >= _LEAST_CARRIERS]
        self._signal, self._fitted = _kernel_fit(
            self._vectors,
            np.sqrt(self._values),
            (arm & stage.responded)[target],
            residual[arm[stage.seen]],
        )

    def weights(self) -> Floats:
        """Where overlap is too poor to balance every function, the fitted residual comes first."""
        weight, mass, arm = self._tightened(), self._mass, self._arm
        carried, fitted = weight * mass[arm], self._fitted - mass @ self._fitted / len(mass)
        if abs(carried @ fitted[arm]) <= _MAX_BIAS * np.linalg.norm(carried):
            return weight
        factor = self._vectors * np.sqrt(self._signal * self._values)
        # The constant must stay the leading direction, which is balanced exactly.
        level = np.full(len(mass), 10 * _FITTED_EMPHASIS * fitted.std())
        factor = np.column_stack([level, _FITTED_EMPHASIS * fitted, factor])
        return least_error_weights(*eigenpairs(factor, mass), arm, mass)

    def _tightened(self) -> Floats:
        """Balance starts at what randomisation would give.

        It is tightened while a covariate's mean is off, or while that lowers the estimated squared
        error: the residual's signal times the imbalance, plus the weights' variance.
        """
        vectors, values, arm, mass = self._vectors, self._values, self._arm, self._mass
        size, totals, unweighted = len(mass), mass @ vectors, effective_size(mass[arm])
        kernel_variance = max(values @ (1 - totals**2 / size) / size, 1e-6)
        chance = kernel_variance * (1 - arm.mean()) / unweighted
        best, last_error, means_are_off = np.empty(0), np.inf, False
        for tightening in _TIGHTENINGS:
            weight = solve_arm(vectors, values, arm, chance * tightening, mass)
            carried = weight * mass[arm]
            imbalance = carried @ vectors[arm] - totals
            bias = self._signal * (values[1:] @ imbalance[1:] ** 2)
            error = bias + carried @ carried
            # Where overlap is poor the bound cannot be met, and forcing it distorts the rest.
            is_attainable = values @ imbalance**2 < _SLACK * chance * tightening * size**2
            is_affordable = effective_size(carried) > _MIN_EFFECTIVE_SHARE * unweighted
            is_better = error < last_error or (means_are_off and is_affordable)
            if tightening < 1 and not (is_attainable and is_better):
                break
            best, last_error = weight, error
            means_are_off = np.abs(carried @ self._covariates).max(initial=0) > _MAX_MEAN_GAP * size
            if bias < 0.02 * error and not means_are_off:
                break
        return best


def _kernel_fit(
    vectors: Floats, scale: Floats, known: Mask, residual: Floats
) -> tuple[float, Floats]:
    """Kernel variance over noise variance in the residuals of the patients `known`; and everyone's
    fitted residual, in sds of the noise.
    """
    if len(residual) < 2:
        return 0, np.zeros(len(vectors))
    design, centred = vectors[known], residual - residual.mean()
    centre = design.mean(axis=0)
    design -= centre
    design *= scale
    matrix, cross, total = design.T @ design, centred @ design, centred @ centred
    signal = best_ratio(matrix, cross, total, len(centred) - 1, _SIGNALS)
    coefficients = np.linalg.solve(signal * matrix + np.eye(len(matrix)), signal * cross)
    noise = max(total - cross @ coefficients, 1e-6 * total + 1e-12) / (len(centred) - 1)
    coefficients *= scale / np.sqrt(noise)
    return signal, vectors @ coefficients - centre @ coefficients
