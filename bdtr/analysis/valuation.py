"""The value of any given regime, with each patient's influence on it.

The estimator is sequentially doubly robust. Going forward, patients who followed the regime and
stayed complete are reweighted to stand for everyone, by the balancing and response weights. Going
backward, a Q-function of the regime mends what imbalance is left. The result is a value among the
patients complete at stage 1.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from bdtr.cohort import Cohort, check_fittable
from bdtr.estimators.missingness.quasi import linearise
from bdtr.estimators.qfunction.regression import likelihood_weights
from bdtr.induction.loop import Step, backward_induction
from bdtr.induction.parts import Parts
from bdtr.numerics.arms import NO_ARM, arm_codes, at_arm
from bdtr.numerics.arrays import Floats, Indices, Mask, gram
from bdtr.results.fitted import Fitted
from bdtr.results.summary import NORMAL_95, format_entry
from bdtr.runtime.cores import one_thread
from bdtr.runtime.errors import Notice
from bdtr.study.methods import POINT_TWIN
from bdtr.study.settings import Settings

_MAX_STAGES_FOR_ALL_SEQUENCES = 4


@dataclass(frozen=True)
class Estimate:
    """A number with its 95% interval."""

    estimate: float
    low: float
    high: float
    standard_error: float

    @classmethod
    def normal(cls, estimate: float, variance: float) -> "Estimate":
        error = float(np.sqrt(variance))
        estimate = float(estimate)
        return cls(estimate, estimate - NORMAL_95 * error, estimate + NORMAL_95 * error, error)

    def __str__(self) -> str:
        return format_entry(vars(self))


@dataclass(frozen=True)
class Valuation:
    """A value in the user's units, with an error close to the sum of `influence`.

    That has one entry for each patient, then one for each prior of the missingness models.
    """

    value: float
    influence: Floats

    def __sub__(self, other: "Valuation") -> "Valuation":
        return Valuation(self.value - other.value, self.influence - other.influence)

    @property
    def variance(self) -> float:
        return float(self.influence @ self.influence)

    @property
    def estimate(self) -> Estimate:
        return Estimate.normal(self.value, self.variance)


class Valuer:
    """Holds the weights and Q-function terms of an ee-acfbl fit, and none of its rules."""

    def __init__(self, cohort: Cohort, settings: Settings) -> None:
        self.notices: list[Notice] = check_fittable(cohort, models_missingness=True)
        reference = Settings(method=POINT_TWIN, seed=settings.seed, priors=settings.priors)
        with one_thread():
            self.steps = list(backward_induction(cohort, Parts(reference)))[::-1]
            self._linearised = [
                linearise(step.response.equation, step.outcome.centre) if step.response else None
                for step in self.steps
            ]
        self._outcome = cohort.outcome

    def value(self, choices: Sequence[Indices], among: Mask | None = None) -> Valuation:
        """`choices`: an arm for each stage's patients, or NO_ARM to leave one to observed care.

        Only the outcomes of the cohort's patients `among` are used.
        """
        among = np.ones(len(self._outcome), dtype=bool) if among is None else among
        stages = [_RegimeStage(*pair, among) for pair in zip(self.steps, choices, strict=True)]
        weights = [self._population(among)]
        for stage in stages:
            weights.append(stage.carry_forward(weights[-1]))

        scale = self.steps[0].stage.scale
        target = np.nan_to_num(scale.inner(self._outcome))
        correction, influence, priors = 0.0, np.zeros(len(target)), []
        for stage, weight, model in zip(
            stages[::-1], weights[::-1], self._linearised[::-1], strict=False
        ):
            target[stage.rows], residual, leverage = stage.regress(target[stage.respondents])
            terms = weight[stage.respondents] * residual
            correction += terms.sum()
            influence[stage.respondents] += terms / np.sqrt(1 - leverage)
            if model:
                from_patients, from_priors = model.influence(terms)
                influence[stage.rows] += from_patients
                priors.append(from_priors)
        value = weights[0] @ target + correction
        influence += weights[0] * (target - value)
        return Valuation(
            float(scale.user(value)), scale.unit * np.concatenate([influence, *priors])
        )

    def observed_care(self, among: Mask | None = None) -> Valuation:
        """The plain mean outcome; through the missingness models if anyone lacks one."""
        modelled = self.value([np.full(step.stage.size, NO_ARM) for step in self.steps], among)
        if np.isnan(self._outcome[self.steps[0].stage.rows]).any():
            return modelled
        share, outcome = self._population(among), np.nan_to_num(self._outcome)
        influence = np.zeros(len(modelled.influence))
        influence[: len(share)] = share * (outcome - share @ outcome)
        return Valuation(float(share @ outcome), influence)

    def _population(self, among: Mask | None) -> Floats:
        """Over the cohort: the shares of the patients of S_1 that a value refers to."""
        first, share = self.steps[0].stage, np.zeros(len(self._outcome))
        share[first.rows] = first.sampling * (1 if among is None else among[first.rows])
        return share / share.sum()


class _RegimeStage:
    """One stage of one regime: a ridge regression that serves both passes."""

    def __init__(self, step: Step, choice: Indices, among: Mask) -> None:
        stage, q = step.stage, step.q
        self.rows, self.respondents = stage.rows, stage.rows[stage.seen]
        self._step, self._seen = step, q.design[stage.seen]
        self._choice = np.where(choice == NO_ARM, stage.arm, choice)
        self._follows = np.where(choice == NO_ARM, 1, (choice == stage.arm) * step.treatment_weight)
        self._weight = likelihood_weights(step.weights.regression()) * among[self.respondents]
        self._inverse = np.linalg.inv(gram(self._seen, self._weight) + np.diag(q.penalty))

    def carry_forward(self, weights: Floats) -> Floats:
        """The cohort's weights once the regime's followers who responded stand for the stage."""
        q, weight, weights = self._step.q, weights[self.rows], weights.copy()
        carried = (weight * self._follows)[q.stage.seen] * self._step.weights.inverse.centre
        codes = arm_codes(q.stage.arm_count)[self._choice].T
        wanted = np.append(weight @ q.design[:, : q.main_width], (weight * codes) @ q.effect_design)
        carried += self._weight * (self._seen @ (self._inverse @ (wanted - carried @ self._seen)))
        weights[self.rows] = q.stage.padded(carried)
        return weights

    def regress(self, target: Floats) -> tuple[Floats, Floats, Floats]:
        """Q at the regime's choice for all; the respondents' residuals and leverages."""
        q, stage = self._step.q, self._step.stage
        remainder = target - stage.banked[stage.seen]
        level = np.average(remainder, weights=self._weight)
        fitted, gains = q.predict(
            self._inverse @ ((self._weight * (remainder - level)) @ self._seen)
        )
        fitted += level
        leverage = self._weight * np.einsum("ij,ij->i", self._seen @ self._inverse, self._seen)
        chosen = fitted + at_arm(gains, self._choice) - at_arm(gains, stage.arm)
        return chosen, target - fitted[stage.seen], np.minimum(leverage, 0.9)


def reference_values(fit: Fitted) -> dict[str, Estimate]:
    """Observed care, then each fixed treatment sequence (past 4 stages, the constant ones)."""
    cohort = fit.state.cohort
    valuer = Valuer(cohort, fit.settings)
    stages = [step.stage for step in valuer.steps]
    sequences = list(product((0, 1), repeat=len(stages)))
    if len(stages) > _MAX_STAGES_FOR_ALL_SEQUENCES:
        sequences = [sequences[0], sequences[-1]]
    values = {"observed care": valuer.observed_care().estimate}
    for codes in sequences:
        pairs = list(zip(stages, codes, strict=True))
        labels = [(cohort.variables[s.spec.treatment].levels or ())[code] for s, code in pairs]
        choices = [np.full(stage.size, code) for stage, code in pairs]
        values["always " * (len(stages) == 1) + " then ".join(map(str, labels))] = valuer.value(
            choices
        ).estimate
    return values
