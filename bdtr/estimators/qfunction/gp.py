"""Gaussian-process Q-functions: the point estimate, and one coefficient vector for each draw."""

from dataclasses import replace

import numpy as np
from scipy.linalg.lapack import dposv

from bdtr.estimators.qfunction.augmentation import missing_excess
from bdtr.estimators.qfunction.evidence import Evidence, ridge_penalty
from bdtr.estimators.qfunction.fitted import FittedQ, ScalePosterior
from bdtr.estimators.qfunction.regression import Regression, likelihood_scale, sufficient_totals
from bdtr.estimators.weights import Excess, Weights
from bdtr.numerics.arrays import Floats, GramBatch
from bdtr.numerics.per_draw import Known, PerDraw, Trace
from bdtr.sampling import Sampler, Target


def point_q(regression: Regression, weights: Weights) -> FittedQ:
    excess = missing_excess(regression, weights)
    control = weights.control(weights.inverse.centre, excess) * weights.in_regression
    control *= likelihood_scale(weights.regression())
    coefficients = regression.coefficients - regression.inverse @ (control @ regression.design)
    return _fitted(regression, weights, coefficients[None, :], excess)


def posterior_q(
    regression: Regression, outcome: PerDraw, weights: Weights, sampler: Sampler
) -> FittedQ:
    """NUTS on the scales at the mean inputs; then each draw is refitted to its own inputs."""
    stage, excess = regression.stage, missing_excess(regression, weights)
    trace = sample_scales(regression, sampler)
    coefficients = draw_coefficients(regression, trace.values, outcome, weights, excess)
    unit = regression.unit * abs(stage.scale.unit)
    scales = ScalePosterior(tuple(regression.basis.scale_labels), trace, unit)
    return replace(_fitted(regression, weights, coefficients, excess), scales=scales)


def sample_scales(regression: Regression, sampler: Sampler) -> Trace:
    from bdtr.estimators.qfunction.model import q_model

    evidence, mode = regression.evidence, regression.log_scale
    target = Target(
        "q", "Q-function", q_model, vars(evidence), [len(mode)], mode, evidence.covariance(mode)
    )
    return sampler.sample(target, regression.stage.number)


def _fitted(
    regression: Regression, weights: Weights, coefficients: Floats, excess: Excess
) -> FittedQ:
    basis, stage = regression.basis, regression.stage
    return FittedQ(
        stage=stage,
        design=regression.design,
        effect_design=basis.effect.evaluate(stage.columns, stage.size),
        coefficients=regression.inner_coefficients(coefficients),
        bases=(basis.main, basis.effect),
        missing_excess=excess * regression.unit if weights.anyone_missing else None,
        penalty=regression.penalty,
    )


class _ScaleShift:
    """One Newton step that moves the scales' posterior from the mean inputs to a draw's own."""

    def __init__(self, evidence: Evidence, log_scales: Floats) -> None:
        self._covariance = np.atleast_2d(np.cov(log_scales.T))
        # The gradient grows without bound where a term is suddenly needed.
        self._reach = 2 * np.sqrt(np.diag(self._covariance))
        self._anchor = log_scales.mean(axis=0)
        self._gradient = evidence.log_posterior(self._anchor)[1]

    def __call__(self, own: Evidence) -> Floats:
        step = self._covariance @ (own.log_posterior(self._anchor)[1] - self._gradient)
        return np.minimum(np.maximum(step, -self._reach), self._reach)


def draw_coefficients(
    regression: Regression,
    log_scales: Floats,
    outcome: PerDraw,
    weights: Weights,
    excess: Excess,
) -> Floats:
    """(draws, width) coefficients of the standardised target.

    A Gaussian posterior draw is the ridge fit to a perturbed prior mean and perturbed data. Here
    the data are perturbed by the draw's bootstrap weights times the HC2 residuals. With
    equal weights and variances that has the Gaussian posterior's mean and covariance; otherwise
    it has the sandwich covariance, which the weighted Gaussian likelihood understates.
    """
    stage, evidence, seen = regression.stage, regression.evidence, regression.seen
    draws = weights.draws
    grams = GramBatch(seen) if weights.anyone_missing else None
    shift = _ScaleShift(evidence, log_scales) if grams or not isinstance(outcome, Known) else None
    residual = regression.residual / np.sqrt(regression.unexplained)
    generator = draws.generator("coefficients", stage.number)
    coefficients = np.empty((draws.count, seen.shape[1]))
    label = f"Stage {stage.number}: drawing Q-functions"
    for chunk in draws.chunks(max(stage.size, seen.shape[1] ** 2), label):
        targets, inverse = regression.standardise(outcome.at(chunk)), weights.inverse.at(chunk)
        weight = weights.regression(inverse)
        rescale = likelihood_scale(weight)[:, None]
        weight *= rescale
        bootstrap = weights.bootstrap(chunk)
        noise = stage.padded(weight * residual) * (bootstrap - 1)
        if weights.anyone_missing:
            noise -= (
                weights.control(inverse, excess, chunk)
                * weights.in_regression
                * rescale
                * bootstrap
            )
        crosses, jitters = (weight * targets) @ seen, noise @ regression.design
        matrices = grams(weight) if grams else [evidence.gram] * len(weight)
        for index, draw in enumerate(range(chunk.start, chunk.stop)):
            log_scale, matrix, cross = log_scales[draw], matrices[index], crosses[index]
            if shift:
                totals = sufficient_totals(targets[index], weight[index])
                log_scale = log_scale + shift(
                    replace(evidence, gram=matrix, cross=cross, totals=totals)
                )
            penalty = ridge_penalty(log_scale, evidence.term)
            prior = np.exp(log_scale[-1]) * np.sqrt(penalty) * generator.normal(size=len(penalty))
            coefficients[draw] = dposv(matrix + np.diag(penalty), cross + jitters[index] + prior)[1]
    return coefficients
