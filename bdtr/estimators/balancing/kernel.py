"""Kernel balancing weights for a stage, with a data-driven penalty."""

import numpy as np

from bdtr.cohort.stages import StageData
from bdtr.estimators.balancing.directions import Directions, Kernel
from bdtr.estimators.balancing.solver import solve_arm
from bdtr.estimators.screening import best_ratio
from bdtr.numerics.arrays import Floats, Mask, effective_size
from bdtr.numerics.kernels.tensor import eigenpairs

# λ1 bounds the squared kernel imbalance. These are multiples of a randomised trial's.
_TIGHTENINGS = (1.0, 1e-1, 1e-2, 1e-3, 1e-4)
# A bound counts as met within this factor, one step of that ladder.
_SLACK = 10
# How far an arm's mean of any covariate may lie from the cohort's, in sds.
_MAX_MEAN_GAP = 0.05
# Better balance of means is not worth an effective size below this share of the arm.
_MIN_EFFECTIVE_SHARE = 0.4
# Kernel variance over noise variance, from no signal to almost no noise.
_SIGNALS = np.concatenate([[0], np.logspace(-2, 6, 33)])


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
                weights[arm] = _arm_weights(stage, kernel, arm, target, residual[arm[stage.seen]])
    return weights


def _arm_weights(
    stage: StageData, kernel: Kernel, arm: Mask, target: Mask, residual: Floats
) -> Floats:
    """Balance starts at what randomisation would give.

    It is tightened while a covariate's mean is off, or while that lowers the estimated squared
    error: the residual's signal times the imbalance, plus the weights' variance.
    """
    mass = stage.sampling[target] / stage.sampling[target].mean()
    size, root, arm = len(mass), np.sqrt(mass)[:, None], arm[target]
    vectors, values = eigenpairs(kernel.factor[target] * root)
    vectors /= root
    totals = mass @ vectors
    covariates = kernel.covariates[target]
    covariates = covariates[arm] - mass @ covariates / size
    kernel_variance = max(values @ (1 - totals**2 / size) / size, 1e-6)
    chance = kernel_variance * (1 - arm.mean()) / effective_size(mass[arm])
    signal = _signal_to_noise(vectors[arm & stage.responded[target]], values, residual)
    best, last_error, means_are_off = np.empty(0), np.inf, False
    for tightening in _TIGHTENINGS:
        weight = solve_arm(vectors, values, arm, chance * tightening, mass)
        carried = weight * mass[arm]
        imbalance = carried @ vectors[arm] - totals
        bias = signal * (values[1:] @ imbalance[1:] ** 2)
        error = bias + carried @ carried
        # Where overlap is poor the bound cannot be met, and forcing it distorts the rest.
        is_attainable = values @ imbalance**2 < _SLACK * chance * tightening * size**2
        is_affordable = effective_size(carried) > _MIN_EFFECTIVE_SHARE * effective_size(mass[arm])
        is_better = error < last_error or (means_are_off and is_affordable)
        if tightening < 1 and not (is_attainable and is_better):
            break
        best, last_error = weight, error
        means_are_off = np.abs(carried @ covariates).max(initial=0) > _MAX_MEAN_GAP * size
        if bias < 0.02 * error and not means_are_off:
            break
    return best


def _signal_to_noise(vectors: Floats, values: Floats, residual: Floats) -> float:
    """Kernel variance over noise variance in one arm's residuals, by marginal likelihood."""
    if len(residual) < 2:
        return 0
    features = vectors * np.sqrt(values)
    features -= features.mean(axis=0)
    centred = residual - residual.mean()
    return best_ratio(
        features.T @ features, centred @ features, centred @ centred, len(centred) - 1, _SIGNALS
    )
