"""Kernel balancing weights for a stage, with a data-driven penalty."""

import numpy as np

from bdtr.cohort.stages import StageData
from bdtr.estimators.balancing.solver import solve_arm
from bdtr.numerics.arrays import Floats, effective_size
from bdtr.numerics.kernels.anova import AnovaBasis, additive_terms
from bdtr.numerics.kernels.tensor import eigenpairs, tensor_factor

# λ1 bounds the squared kernel imbalance. These are multiples of a randomised trial's.
_TIGHTENINGS = (1.0, 1e-1, 1e-2, 1e-3, 1e-4)
# A bound counts as met within this factor, one step of that ladder.
_SLACK = 10
# How far an arm's mean of any covariate may lie from the cohort's, in sds.
_MAX_MEAN_GAP = 0.05
# Better balance of means is not worth an effective size below this share of the arm.
_MIN_EFFECTIVE_SHARE = 0.4


def balancing_weights(stage: StageData, residual: Floats) -> Floats:
    """One weight a patient, for their own arm.

    `residual` (respondents,) is the part of the outcome that the weights must account for.
    Balance starts at what randomisation would give. It is tightened while a covariate's mean is
    off, or while that lowers the estimated squared error: the residual's signal times the
    imbalance, plus the weights' variance.
    """
    size, features = stage.size, stage.varying()
    vectors, values = eigenpairs(tensor_factor(features, stage.columns, size))
    totals = vectors.sum(axis=0)
    kernel_variance = max(values @ (1 - totals**2 / size) / size, 1e-6)
    covariates = AnovaBasis(tuple(additive_terms(features, stage.columns, 0))).evaluate(
        stage.columns, size
    )
    weights = np.empty(size)
    for arm in stage.arm == np.arange(stage.arm_count)[:, None]:
        chance = kernel_variance * (1 / arm.sum() - 1 / size)
        signal = _signal_to_noise(vectors[arm & stage.responded], values, residual[arm[stage.seen]])
        last_error, means_are_off = np.inf, False
        for tightening in _TIGHTENINGS:
            weight = solve_arm(vectors, values, arm, chance * tightening)
            imbalance = weight @ vectors[arm] - totals
            bias = signal * (values[1:] @ imbalance[1:] ** 2)
            error = bias + weight @ weight
            # Where overlap is poor the bound cannot be met, and forcing it distorts the rest.
            is_attainable = values @ imbalance**2 < _SLACK * chance * tightening * size**2
            is_affordable = effective_size(weight) > _MIN_EFFECTIVE_SHARE * len(weight)
            is_better = error < last_error or (means_are_off and is_affordable)
            if tightening < 1 and not (is_attainable and is_better):
                break
            last_error, weights[arm] = error, weight
            means_are_off = np.abs(weight @ covariates[arm]).max(initial=0) > _MAX_MEAN_GAP * size
            if bias < 0.02 * error and not means_are_off:
                break
    return weights


def _signal_to_noise(vectors: Floats, values: Floats, residual: Floats) -> float:
    """Kernel variance over noise variance in one arm's residuals, by marginal likelihood."""
    features = vectors * np.sqrt(values)
    features -= features.mean(axis=0)
    centred = residual - residual.mean()
    strengths, directions = np.linalg.eigh(features.T @ features)
    projections = (centred @ features @ directions) ** 2
    ratios = np.concatenate([[0], np.logspace(-2, 6, 33)])[:, None]
    inflation = 1 + ratios * np.maximum(strengths, 0)
    total = centred @ centred + 1e-12
    left = np.maximum(total - (ratios * projections / inflation).sum(axis=1), 1e-6 * total)
    deviance = (len(centred) - 1) * np.log(left) + np.log(inflation).sum(axis=1)
    return float(ratios[np.argmin(deviance), 0])
