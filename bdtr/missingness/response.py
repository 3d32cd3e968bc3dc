"""Response weights 1/π for every draw."""

from dataclasses import dataclass

import numpy as np

from bdtr.arrays import Floats
from bdtr.draws import Draws
from bdtr.missingness.gmm import EstimatingEquation
from bdtr.missingness.profile import softmax
from bdtr.missingness.quasi import quasi_posterior
from bdtr.missingness.summaries import MissingnessPosterior
from bdtr.parts import Known, PerDraw
from bdtr.sampling import Sampler
from bdtr.stages import StageData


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


class _WeightDraws:
    def __init__(self, equation: EstimatingEquation, outcome: PerDraw, theta: Floats) -> None:
        self.problem, self.outcome, self.theta = equation.problem, outcome, theta
        self.centre = 1 + equation.odds

    def split(self, theta: Floats) -> tuple[Floats, Floats]:
        """β and γ of (draws, size) parameters."""
        size, fixed = 1 + self.problem.eta.shape[1], self.problem.fixed_gamma
        gamma = theta[:, size:] if fixed is None else np.tile(fixed, (len(theta), 1))
        return theta[:, 1:size], gamma

    def shares(self, theta: Floats, outcome: Floats) -> Floats:
        problem, seen = self.problem, self.problem.stage.respondents
        beta, gamma = self.split(theta)
        exponent = (beta - gamma @ problem.explained.T) @ problem.eta[:seen].T
        exponent += np.einsum("dit,dt->di", problem.tilt(outcome), gamma)
        exponent += np.log(problem.emphasis[:seen])
        return softmax(exponent) * np.exp(theta[:, :1])

    def at(self, chunk: slice) -> Floats:
        emphasis, seen = self.problem.emphasis, self.problem.stage.respondents
        shares = self.shares(self.theta[chunk], self.outcome.at(chunk))
        return 1 + shares * (emphasis[seen:].sum() / emphasis[:seen])


def posterior_response(
    equation: EstimatingEquation, outcome: PerDraw, draws: Draws, sampler: Sampler
) -> Response:
    """NUTS at the mean pseudo-outcome; then each draw shifts with the mode to its own."""
    problem = equation.problem
    model = quasi_posterior(equation, outcome.centre)
    free_gamma = equation.gamma if problem.fixed_gamma is None else np.empty(0)
    mode, covariance = model.mode(np.concatenate([[0], equation.eta_coefficients, free_gamma]))
    trace = sampler.missingness(model, mode, covariance, problem.stage.number)

    weights = _WeightDraws(equation, outcome, trace.values)
    gain = model.jacobian(mode) @ covariance
    at_mode = model.moments(mode) + model.target
    total = np.zeros(problem.stage.respondents)
    for chunk in draws.chunks(len(total), f"Stage {problem.stage.number}: response weights"):
        if not isinstance(outcome, Known):
            modes = np.tile(mode, (chunk.stop - chunk.start, 1))
            moved = weights.shares(modes, outcome.at(chunk)) @ model.functions - at_mode
            weights.theta[chunk] -= moved @ gain
        total += weights.at(chunk).sum(axis=0)
    weights.centre = total / draws.count

    posterior = MissingnessPosterior(
        trace=trace,
        eta_labels=problem.eta_labels,
        gamma=weights.split(weights.theta)[1] @ problem.tilt.to_user.T,
    )
    return Response(weights, 1 - problem.missing_chance, equation, posterior)
