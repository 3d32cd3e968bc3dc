"""Response weights 1/π for every draw."""

from dataclasses import dataclass

import numpy as np

from bdtr.cohort.stages import StageData
from bdtr.estimators.missingness.gmm import EstimatingEquation
from bdtr.estimators.missingness.problem import Problem
from bdtr.estimators.missingness.profile import softmax
from bdtr.estimators.missingness.quasi import QuasiPosterior, quasi_posterior
from bdtr.estimators.missingness.summaries import MissingnessPosterior
from bdtr.numerics.arrays import Floats
from bdtr.numerics.draws import Draws
from bdtr.numerics.per_draw import Known, PerDraw
from bdtr.sampling import Sampler, Target

# Damped, because the curvature is that at the mean pseudo-outcome and not the draw's own.
_STEP_LENGTHS = (0.7, 0.7, 0.7)


@dataclass(frozen=True)
class Response:
    """A stage's response weights. Without a model they are all one."""

    weight: PerDraw
    # (patients,) P(R = 1 | h, a). Times 1/π it is as consistent a weight for Q, and far steadier.
    stabiliser: Floats
    equation: EstimatingEquation | None = None
    posterior: MissingnessPosterior | None = None

    @property
    def regression_weight(self) -> Floats:
        return self.weight.centre * self.stabiliser[: len(self.weight.centre)]


def full_response(stage: StageData) -> Response:
    return Response(Known(np.ones(stage.size)), np.ones(stage.size))


def point_response(equation: EstimatingEquation) -> Response:
    return Response(Known(1 + equation.odds), 1 - equation.problem.missing_chance, equation)


def _split(problem: Problem, theta: Floats) -> tuple[Floats, Floats]:
    """β and γ of (draws, size) parameters."""
    size, fixed = 1 + problem.eta.shape[1], problem.fixed_gamma
    gamma = theta[:, size:] if fixed is None else np.tile(fixed, (len(theta), 1))
    return theta[:, 1:size], gamma


def _shares(problem: Problem, theta: Floats, tilt: Floats) -> Floats:
    """(draws, respondents) softmax of the quasi-posterior, at each draw's own features of Γ."""
    seen = problem.stage.respondents
    beta, gamma = _split(problem, theta)
    exponent = (beta - gamma @ problem.explained.T) @ problem.eta[:seen].T
    exponent += np.einsum("dit,dt->di", tilt, gamma)
    exponent += np.log(problem.emphasis[:seen])
    return softmax(exponent)


def _mode_shift(
    problem: Problem, model: QuasiPosterior, mode: Floats, covariance: Floats, tilt: Floats
) -> Floats:
    """(draws, size): how far the mode moves with each draw's features, by Gauss–Newton steps."""
    theta = np.tile(mode, (len(tilt), 1))
    for length in _STEP_LENGTHS:
        shares, level = _shares(problem, theta, tilt), np.exp(theta[:, :1])
        mean = shares @ model.functions
        moments = level * mean - model.target
        along_level = (moments * mean).sum(axis=1, keepdims=True)
        pull = shares * (moments @ model.functions.T - along_level)
        along_beta = pull @ problem.eta[: problem.stage.respondents]
        along_gamma = np.einsum("di,dit->dt", pull, tilt) - along_beta @ problem.explained
        gradient = level * np.hstack([along_level, along_beta, along_gamma])[:, : len(mode)]
        gradient += theta / model.prior_sd() ** 2
        step = gradient @ covariance
        # No step goes further than a typical posterior draw lies from the mode.
        reach = np.sqrt(np.maximum((step * gradient).sum(axis=1, keepdims=True) / len(mode), 1))
        theta -= length * step / reach
    return theta - mode


class _WeightDraws:
    """Recomputed for each chunk from (level, β, γ), so they are never held whole."""

    def __init__(self, problem: Problem, outcome: PerDraw, theta: Floats, draws: Draws) -> None:
        self._problem, self._outcome, self._theta = problem, outcome, theta
        stage = problem.stage
        self.centre = draws.mean(self.at, stage.size, f"Stage {stage.number}: response weights")

    def at(self, chunk: slice) -> Floats:
        problem, theta = self._problem, self._theta[chunk]
        emphasis, seen = problem.emphasis, problem.stage.respondents
        shares = _shares(problem, theta, problem.tilt(self._outcome.at(chunk)))
        return 1 + shares * np.exp(theta[:, :1]) * (emphasis[seen:].sum() / emphasis[:seen])


def posterior_response(
    equation: EstimatingEquation, outcome: PerDraw, draws: Draws, sampler: Sampler
) -> Response:
    """NUTS at the mean pseudo-outcome; then each draw shifts with the mode to its own."""
    from bdtr.estimators.missingness.model import missingness_model

    problem, stage = equation.problem, equation.problem.stage
    model = quasi_posterior(equation, outcome.centre)
    free_gamma = equation.gamma if problem.fixed_gamma is None else np.empty(0)
    mode, covariance = model.mode(np.concatenate([[0], equation.eta_coefficients, free_gamma]))
    sizes = [1, model.eta_size, len(free_gamma)]
    target = Target(
        "missingness", "missingness", missingness_model, vars(model), sizes, mode, covariance
    )
    # Where the data say little about γ, its posterior has long tails.
    trace = sampler.sample(target, stage.number, watched=slice(1 + model.eta_size, None))
    theta = trace.values
    if not isinstance(outcome, Known):
        for chunk in draws.chunks(stage.size, f"Stage {stage.number}: missingness draws"):
            tilt = problem.tilt(outcome.at(chunk))
            theta[chunk] += _mode_shift(problem, model, mode, covariance, tilt)
    gamma = _split(problem, theta)[1] @ problem.tilt.to_user.T
    return Response(
        weight=_WeightDraws(problem, outcome, theta, draws),
        stabiliser=1 - problem.missing_chance,
        equation=equation,
        posterior=MissingnessPosterior(trace, problem.eta_labels, gamma),
    )
