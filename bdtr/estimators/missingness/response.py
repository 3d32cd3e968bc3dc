"""Response weights 1/π for every draw."""

from dataclasses import dataclass

import numpy as np

from bdtr.estimators.chances import additive_chance
from bdtr.estimators.history import StageView
from bdtr.estimators.missingness.at_risk import GROUP
from bdtr.estimators.missingness.gmm import EstimatingEquation
from bdtr.estimators.missingness.problem import Problem
from bdtr.estimators.missingness.profile import softmax
from bdtr.estimators.missingness.quasi import QuasiPosterior, quasi_posterior
from bdtr.estimators.missingness.summaries import MissingnessPosterior
from bdtr.numerics.arrays import Floats
from bdtr.numerics.per_draw import Known, PerDraw, Recomputed
from bdtr.sampling import Sampler, Target

# The first is damped, because its curvature is that at the mean pseudo-outcome, not the draw's own.
_STEP_LENGTHS = (0.7, 1.0, 1.0, 1.0)


@dataclass(frozen=True)
class Response:
    """A fitted missingness model, with its response weights."""

    weight: PerDraw
    equation: EstimatingEquation
    posterior: MissingnessPosterior | None = None

    @property
    def weights_at_risk(self) -> Floats:
        """The mean 1/π of the respondents who could have been missing."""
        return self.weight.centre[self.equation.problem.risk.seen]

    def stabiliser(self) -> Floats:
        """(patients,) P(R = 1 | h, a) over the whole stage.

        Where a patient goes next is a result of treatment. A weight that knew it would bias Q.
        """
        problem = self.equation.problem
        whole = problem.risk.whole
        if problem.risk.mask.all() and not problem.stage.features[GROUP].varies:
            return 1 - problem.missing_chance
        view = StageView.of(whole)
        features = view.varying((*view.names, whole.spec.treatment))
        return additive_chance(view, features, whole.responded)


def point_response(equation: EstimatingEquation) -> Response:
    return Response(Known(equation.problem.risk.inverse(equation.odds)), equation)


def _split(problem: Problem, theta: Floats) -> tuple[Floats, Floats]:
    """β and γ of (draws, size) parameters."""
    size, fixed = 1 + problem.eta.shape[1], problem.fixed_gamma
    gamma = theta[:, size:] if fixed is None else np.tile(fixed, (len(theta), 1))
    return theta[:, 1:size], gamma


def _shares(problem: Problem, theta: Floats, tilt: Floats) -> Floats:
    """(draws, respondents) softmax of the quasi-posterior, at each draw's own features of Γ."""
    seen = problem.stage.seen
    beta, gamma = _split(problem, theta)
    exponent = (beta - gamma @ problem.explained.T) @ problem.eta[seen].T
    exponent += np.einsum("dit,dt->di", tilt, gamma)
    exponent += np.log(problem.emphasis[seen])
    return softmax(exponent)


def _gradient(problem: Problem, model: QuasiPosterior, theta: Floats, tilt: Floats) -> Floats:
    """(draws, size) of minus the log posterior, at each draw's own features of Γ."""
    shares, level = _shares(problem, theta, tilt), np.exp(theta[:, :1])
    mean = shares @ model.functions
    moments = level * mean - model.target
    along_level = (moments * mean).sum(axis=1, keepdims=True)
    pull = shares * (moments @ model.functions.T - along_level)
    along_beta = pull @ problem.eta[problem.stage.seen]
    along_gamma = np.einsum("di,dit->dt", pull, tilt) - along_beta @ problem.explained
    gradient = level * np.hstack([along_level, along_beta, along_gamma])[:, : theta.shape[1]]
    return gradient + (theta - model.prior_mean()) / model.prior_sd() ** 2


def _mode_shift(
    problem: Problem, model: QuasiPosterior, mode: Floats, covariance: Floats, tilt: Floats
) -> Floats:
    """(draws, size): how far the mode moves with each draw's features, by BFGS steps."""
    theta, root = np.tile(mode, (len(tilt), 1)), np.linalg.cholesky(covariance)
    # In coordinates where the curvature at the mean pseudo-outcome is the identity.
    gradient = _gradient(problem, model, theta, tilt) @ root
    history: list[tuple[Floats, Floats]] = []
    for length in _STEP_LENGTHS:
        step = -length * _quasi_newton(gradient, history)
        # No step goes further than a typical posterior draw lies from the mode.
        step /= np.sqrt(np.maximum((step**2).mean(axis=1, keepdims=True), 1))
        theta += step @ root.T
        if len(history) < len(_STEP_LENGTHS) - 1:
            previous, gradient = gradient, _gradient(problem, model, theta, tilt) @ root
            history.append((step, gradient - previous))
    return theta - mode


def _quasi_newton(gradient: Floats, history: list[tuple[Floats, Floats]]) -> Floats:
    """The BFGS inverse Hessian times each gradient, from past steps and changes of gradient."""
    if not history:
        return gradient
    step, change = history[-1]
    curvature = (step * change).sum(axis=1, keepdims=True)
    # A step along which the posterior is not clearly concave teaches nothing.
    is_usable = curvature > 0.1 * (step**2).sum(axis=1, keepdims=True)
    scaled = is_usable / np.where(is_usable, curvature, 1)
    along = scaled * (step * gradient).sum(axis=1, keepdims=True)
    inner = _quasi_newton(gradient - along * change, history[:-1])
    return inner + step * (along - scaled * (change * inner).sum(axis=1, keepdims=True))


def posterior_response(
    equation: EstimatingEquation, outcome: PerDraw, sampler: Sampler
) -> Response:
    """NUTS at the mean pseudo-outcome; then each draw shifts with the mode to its own."""
    from bdtr.estimators.missingness.model import missingness_model

    problem, stage, draws = equation.problem, equation.problem.stage, sampler.draws
    model = quasi_posterior(equation, outcome.centre)
    mode, covariance = model.mode(equation.theta)
    sizes = [1, model.eta_size, len(mode) - 1 - model.eta_size]
    target = Target(
        "missingness", "missingness", missingness_model, vars(model), sizes, mode, covariance
    )
    # Where the data say little about γ, its posterior has long tails.
    trace = sampler.sample(target, stage.number, watched=slice(1 + model.eta_size, None))
    theta = trace.values

    def tilt(chunk: slice) -> Floats:
        return problem.tilt(outcome.at(chunk)[:, problem.risk.seen])

    if not isinstance(outcome, Known):
        for chunk in draws.chunks(stage.size, f"Stage {stage.number}: missingness draws"):
            theta[chunk] += _mode_shift(problem, model, mode, covariance, tilt(chunk))
    gamma = _split(problem, theta)[1] @ problem.tilt.to_user.T
    total = problem.emphasis[~stage.responded].sum() / problem.emphasis[stage.seen]

    def weights(chunk: slice) -> Floats:
        shares = _shares(problem, theta[chunk], tilt(chunk))
        return problem.risk.inverse(shares * np.exp(theta[chunk, :1]) * total)

    centre = draws.mean(weights, stage.size, f"Stage {stage.number}: response weights")
    return Response(
        Recomputed(centre, weights),
        equation,
        MissingnessPosterior(trace, problem.eta_labels, gamma),
    )
