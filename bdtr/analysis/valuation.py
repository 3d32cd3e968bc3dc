"""The value of any given regime, with each patient's influence on it.

The estimator is sequentially doubly robust. Going forward, patients who followed the regime and
stayed complete are reweighted to stand for everyone, by the balancing and response weights. Going
backward, a Q-function of the regime mends what imbalance is left. The result is a value among the
patients complete at stage 1.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from threadpoolctl import threadpool_limits

from bdtr.cohort import Cohort, check_fittable
from bdtr.estimators.missingness.quasi import linearise
from bdtr.estimators.qfunction.regression import likelihood_weights
from bdtr.induction.loop import Step, backward_induction
from bdtr.induction.parts import Method
from bdtr.numerics.arrays import Floats, Mask, gram
from bdtr.results.fitted import Fitted
from bdtr.results.summary import NORMAL_95, format_entry
from bdtr.runtime.errors import Notice
from bdtr.runtime.progress import QUIET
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

    That has one entry for each patient of S_1, then one for each prior of the missingness models.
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
        reference = Settings(method="ee-acfbl", seed=settings.seed, priors=settings.priors)
        with threadpool_limits(1):
            self.steps = list(backward_induction(cohort, Method(reference, QUIET)))[::-1]
            self._linearised = [
                linearise(step.response.equation, step.outcome.centre)
                if step.response.equation
                else None
                for step in self.steps
            ]
        self._outcome = cohort.outcome[self.steps[0].stage.rows]

    def value(self, choices: Sequence[Floats], among: Mask | None = None) -> Valuation:
        """`choices`: ±1 for each stage's patients, or NaN to leave a patient to observed care.

        Only the outcomes of the patients `among` S_1 are used.
        """
        first = self.steps[0].stage
        among = np.ones(first.size, dtype=bool) if among is None else among
        stages = [_RegimeStage(*pair, among) for pair in zip(self.steps, choices, strict=True)]
        weights = [among / among.sum()]
        for stage in stages:
            weights.append(stage.carry_forward(weights[-1]))

        target = self.steps[-1].outcome.centre
        terms, priors = np.zeros(first.size), []
        influence = np.zeros(first.size)
        for stage, weight, model in zip(
            stages[::-1], weights[::-1], self._linearised[::-1], strict=False
        ):
            target, residual, leverage = stage.regress(target)
            seen = len(residual)
            terms[:seen] += weight * residual
            influence[:seen] += weight * residual / np.sqrt(1 - leverage)
            if model:
                from_patients, from_priors = model.influence(weight * residual)
                influence[: len(from_patients)] += from_patients
                priors.append(from_priors)
        value = weights[0] @ target + terms.sum()
        influence += weights[0] * (target - value)
        scale = first.scale
        return Valuation(
            float(scale.user(value)), scale.unit * np.concatenate([influence, *priors])
        )

    def observed_care(self, among: Mask | None = None) -> Valuation:
        """The plain mean outcome; through the missingness models if anyone lacks one."""
        modelled = self.value([np.full(step.stage.size, np.nan) for step in self.steps], among)
        if np.isnan(self._outcome).any():
            return modelled
        share = np.ones(len(self._outcome)) if among is None else among
        share = share / share.sum()
        mean = float(share @ self._outcome)
        influence = np.zeros(len(modelled.influence))
        influence[: len(share)] = share * (self._outcome - mean)
        return replace(modelled, value=mean, influence=influence)


class _RegimeStage:
    """One stage of one regime: a ridge regression that serves both passes."""

    def __init__(self, step: Step, choice: Floats, among: Mask) -> None:
        stage, q = step.stage, step.q
        self._step, self._seen = step, q.design[: stage.respondents]
        is_free = np.isnan(choice)
        # Multiplying c's columns by this moves them from the received arm to the chosen one.
        self._switch = np.where(is_free, 1.0, choice * stage.treatment)
        self._follows = np.where(is_free, 1.0, (self._switch > 0) * step.treatment_weight)
        self._weight = likelihood_weights(step.response.regression_weight)
        self._weight *= among[: stage.respondents]
        self._inverse = np.linalg.inv(gram(self._seen, self._weight) + np.diag(q.penalty))

    def carry_forward(self, weight: Floats) -> Floats:
        """Respondents' weights that stand for `weight` on all, had all followed the regime."""
        step, split = self._step, self._step.q.main_width
        carried = (weight * self._follows)[: len(self._seen)] * step.response.weight.centre
        design = step.q.design
        wanted = np.append(weight @ design[:, :split], (weight * self._switch) @ design[:, split:])
        return carried + self._weight * (
            self._seen @ (self._inverse @ (wanted - carried @ self._seen))
        )

    def regress(self, target: Floats) -> tuple[Floats, Floats, Floats]:
        """Q at the regime's choice for all; the respondents' residuals and leverages."""
        q, seen = self._step.q, len(self._seen)
        remainder = target - q.stage.banked[:seen]
        level = np.average(remainder, weights=self._weight)
        fitted, contrast = q.predict(
            self._inverse @ ((self._weight * (remainder - level)) @ self._seen)
        )
        fitted += level
        leverage = self._weight * np.einsum("ij,ij->i", self._seen @ self._inverse, self._seen)
        chosen = fitted + (self._switch - 1) * q.stage.treatment * contrast / 2
        return chosen, target - fitted[:seen], np.minimum(leverage, 0.9)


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
        choices = [np.full(stage.size, 2.0 * code - 1) for stage, code in pairs]
        values["always " * (len(stages) == 1) + " then ".join(map(str, labels))] = valuer.value(
            choices
        ).estimate
    return values
