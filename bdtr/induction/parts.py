"""A method is a choice of parts for the one backward-induction loop."""

from dataclasses import dataclass

import numpy as np

from bdtr.cohort.stages import StageData
from bdtr.estimators import learners
from bdtr.estimators.balancing.kernel import balancing_weights
from bdtr.estimators.balancing.propensity import inverse_weights, logistic_propensity
from bdtr.estimators.formulas import formula_design
from bdtr.estimators.missingness.gmm import solve_equation
from bdtr.estimators.missingness.problem import build_problem
from bdtr.estimators.missingness.response import (
    Response,
    full_response,
    point_response,
    posterior_response,
)
from bdtr.estimators.qfunction.fitted import FittedQ
from bdtr.estimators.qfunction.gp import point_q, posterior_q
from bdtr.estimators.qfunction.parametric import parametric_q
from bdtr.estimators.qfunction.structure import fit_regression, standing_basis
from bdtr.estimators.rules.classifier import classify
from bdtr.estimators.rules.rule import Rule, normalised_rule
from bdtr.estimators.rules.scores import Scorer
from bdtr.numerics.arrays import Floats
from bdtr.numerics.draws import Draws
from bdtr.numerics.kernels.plain import PlainBasis
from bdtr.numerics.per_draw import PerDraw
from bdtr.runtime.progress import Progress
from bdtr.sampling import Sampler
from bdtr.study.settings import Settings


@dataclass(frozen=True)
class Method:
    settings: Settings
    progress: Progress

    @property
    def draws(self) -> Draws:
        count = self.settings.chains * self.settings.draws if self.settings.is_bayesian else 1
        return Draws(count, self.settings.seed, self.progress)

    @property
    def _sampler(self) -> Sampler:
        return Sampler(self.settings, self.draws)

    @property
    def is_q_learning(self) -> bool:
        return self.settings.method in ("ee-ql", "cc-ql")

    @property
    def uses_kernels(self) -> bool:
        return self.settings.method in ("bayes", "ee-acfbl", "cc-acfbl", "cfbl")

    @property
    def is_augmented(self) -> bool:
        """Whether Q enters the scores. Otherwise it serves only for the pseudo-outcome."""
        return self.settings.method not in ("cfbl", "owl")

    def check(self, stages: list[StageData]) -> None:
        """Raise now what would otherwise be raised after later stages had been fitted."""
        if self.settings.nuisance == "ml":
            learners.require_scikit_learn()
        for stage in stages:
            if self.uses_kernels:
                standing_basis(stage)
                continue
            for key in ("q_main", "q_contrast", "propensity"):
                formula_design(stage, key, [])

    def response(self, stage: StageData, outcome: PerDraw) -> Response:
        if stage.respondents == stage.size:
            return full_response(stage)
        problem = build_problem(stage, outcome.centre, self.settings.priors)
        equation = solve_equation(problem, outcome.centre)
        if self.settings.is_bayesian:
            return posterior_response(equation, outcome, self.draws, self._sampler)
        return point_response(equation)

    def q_function(self, stage: StageData, outcome: PerDraw, response: Response) -> FittedQ:
        if self.settings.nuisance == "ml":
            return learners.forest_q(stage, outcome.centre, response.weight.centre, self.draws)
        if not self.uses_kernels:
            return parametric_q(stage, outcome.centre, response.weight.centre)
        regression = fit_regression(
            stage, outcome.centre, response.regression_weight, self.settings.priors
        )
        if self.settings.is_bayesian:
            return posterior_q(regression, outcome, response, self.draws, self._sampler)
        return point_q(regression, response)

    def treatment_weights(self, stage: StageData, outcome: PerDraw, q: FittedQ) -> Floats:
        if self.is_q_learning:
            return np.zeros(stage.size)
        if self.uses_kernels:
            explained = q.centre[0][: stage.respondents] if self.is_augmented else 0
            return balancing_weights(stage, outcome.centre - explained)
        if self.settings.nuisance == "ml":
            return inverse_weights(stage, learners.machine_propensity(stage))
        return inverse_weights(stage, logistic_propensity(stage))

    def rule(self, scorer: Scorer, q: FittedQ) -> Rule:
        if self.is_q_learning and q.bases and isinstance(q.bases[1], PlainBasis):
            split = q.main_width
            return normalised_rule(q.bases[1], q.design[:, split:], q.coefficients[:, split:])
        return classify(scorer, self.draws, self.settings.surrogate)
