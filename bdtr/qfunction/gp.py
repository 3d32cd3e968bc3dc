"""Gaussian-process Q-functions: the point estimate, and one coefficient vector for each draw."""

from dataclasses import replace

import numpy as np
from scipy.linalg.lapack import dposv

from bdtr.arrays import Floats, GramBatch
from bdtr.draws import Draws
from bdtr.parts import Known, PerDraw
from bdtr.qfunction.evidence import ridge_penalty
from bdtr.qfunction.fitted import FittedQ, ScalePosterior
from bdtr.qfunction.regression import Regression, likelihood_weights, sufficient_totals
from bdtr.sampling import Sampler


def point_q(regression: Regression) -> FittedQ:
    return _fitted(regression, regression.coefficients[None, :], None)


def posterior_q(
    regression: Regression, outcome: PerDraw, weight: PerDraw, draws: Draws, sampler: Sampler
) -> FittedQ:
    """NUTS on the scales at the mean inputs; then each draw is refitted to its own inputs."""
    stage = regression.stage
    trace = sampler.scales(regression.evidence, regression.log_scale, stage.number)
    coefficients = draw_coefficients(regression, trace.values, outcome, weight, draws)
    unit = regression.unit * abs(stage.scale.unit)
    scales = ScalePosterior(tuple(regression.basis.scale_labels), trace, unit)
    return _fitted(regression, coefficients, scales)


def _fitted(regression: Regression, coefficients: Floats, scales: ScalePosterior | None) -> FittedQ:
    basis = regression.basis
    return FittedQ(
        stage=regression.stage,
        design=regression.design,
        main_width=basis.main.width,
        coefficients=regression.inner_coefficients(coefficients),
        bases=(basis.main, basis.effect),
        scales=scales,
        penalty=regression.penalty,
    )


def draw_coefficients(
    regression: Regression, log_scales: Floats, outcome: PerDraw, weight: PerDraw, draws: Draws
) -> Floats:
    """(draws, width) coefficients of the standardised target.

    A Gaussian posterior draw is the ridge fit to a perturbed prior mean and perturbed data. Here
    the data are perturbed by the draw's bootstrap weights times the leave-one-out residuals. With
    equal weights and variances that has the Gaussian posterior's mean and covariance; otherwise
    it has the sandwich covariance, which the weighted Gaussian likelihood understates.
    """
    evidence, seen = regression.evidence, regression.seen
    grams = None if isinstance(weight, Known) else GramBatch(seen)
    is_fixed = isinstance(outcome, Known) and grams is None
    spread = np.atleast_2d(np.cov(log_scales.T))
    reach = 2 * np.sqrt(np.diag(spread))
    anchor = log_scales.mean(axis=0)
    anchor_gradient = evidence.log_posterior(anchor)[1]
    generator = draws.generator("coefficients", regression.stage.number)
    coefficients = np.empty((draws.count, seen.shape[1]))
    label = f"Stage {regression.stage.number}: drawing Q-functions"
    for chunk in draws.chunks(max(len(seen), seen.shape[1] ** 2), label):
        targets = regression.standardise(outcome.at(chunk))
        weights = likelihood_weights(weight.at(chunk))
        noise = (draws.bootstrap(chunk, len(seen)) - 1) * regression.held_out_residual
        crosses, jitters = (weights * targets) @ seen, (weights * noise) @ seen
        matrices = grams(weights) if grams else [evidence.gram] * len(weights)
        for index, draw in enumerate(range(chunk.start, chunk.stop)):
            log_scale = log_scales[draw]
            if not is_fixed:
                # One Newton step moves the scales' posterior to this draw's inputs.
                totals = sufficient_totals(targets[index], weights[index])
                own = replace(evidence, gram=matrices[index], cross=crosses[index], totals=totals)
                shift = spread @ (own.log_posterior(anchor)[1] - anchor_gradient)
                log_scale = log_scale + np.clip(shift, -reach, reach)
            penalty = ridge_penalty(log_scale, evidence.term)
            prior = np.exp(log_scale[-1]) * np.sqrt(penalty) * generator.normal(size=len(penalty))
            right = crosses[index] + jitters[index] + prior
            coefficients[draw] = dposv(matrices[index] + np.diag(penalty), right)[1]
    return coefficients
