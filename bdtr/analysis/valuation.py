"""The value of any given regime, with each patient's influence on it.

The estimator is sequentially doubly robust. Going forward, patients who followed the regime and
stayed complete are reweighted to stand for everyone, by the balancing and response weights. Going
backward, a Q-function of the regime mends what imbalance is left. A patient with no decision at a
stage passes it unchanged. The result is a value among the patients complete at stage 1.
"""

from collections.abc import Sequence

import numpy as np

from bdtr.analysis.estimates import Bounds, Estimate, Valuation
from bdtr.analysis.regimes import fixed_choices, fixed_sequences, sequence_label
from bdtr.cohort import Cohort, check_fittable
from bdtr.estimators.missingness.quasi import linearise
from bdtr.estimators.qfunction.regression import likelihood_weights
from bdtr.induction.loop import Step, backward_induction
from bdtr.induction.parts import Parts
from bdtr.numerics.arms import NO_ARM, arm_codes, at_arm, linear_gains
from bdtr.numerics.arrays import Floats, Indices, Mask, gram
from bdtr.numerics.clusters import few_cluster_variance
from bdtr.results.fitted import Fitted
from bdtr.runtime.cores import one_thread
from bdtr.runtime.errors import Notice
from bdtr.study.methods import POINT_TWIN
from bdtr.study.settings import Settings

# As many as a plot can show.
_MOST_SEQUENCES_SHOWN = 16


class Valuer:
    """Holds the weights and Q-function terms of an ee-acfbl fit, and none of its rules."""

    def __init__(self, cohort: Cohort, settings: Settings) -> None:
        self.cohort = cohort
        self.notices: list[Notice] = check_fittable(cohort, models_missingness=True)
        reference = Settings(method=POINT_TWIN, seed=settings.seed, priors=settings.priors)
        with one_thread():
            self.steps = list(backward_induction(cohort, Parts(reference)))[::-1]
            self.linearised = [
                linearise(step.response.equation, step.outcome.centre) if step.response else None
                for step in self.steps
            ]
        self.stages = [step.stage for step in self.steps]

    def among(self, patients: Mask | None = None) -> "Sample":
        """Values that use the outcomes of these patients of the cohort alone; by default, all."""
        return Sample(self, np.ones(self.cohort.size, dtype=bool) if patients is None else patients)


class Sample:
    """Some patients, with the regressions that every regime valued on them shares."""

    def __init__(self, valuer: Valuer, among: Mask) -> None:
        self._valuer, self._outcome = valuer, valuer.cohort.outcome
        self._regressions = [_StageRegression(step, among) for step in valuer.steps]
        first = valuer.stages[0]
        self._scale, self._first_rows = first.scale, first.rows[among[first.rows]]
        # Over the cohort: the shares of the patients that a value refers to.
        self._share = np.zeros(len(among))
        self._share[first.rows] = first.sampling * among[first.rows]
        self._share /= self._share.sum()
        self._bounds: Bounds = None
        if first.bounds:
            low, high = sorted(first.scale.user(np.array(first.bounds)).round(6).tolist())
            self._bounds = low, high

    def value(self, choices: Sequence[Indices]) -> Valuation:
        """`choices`: an arm for each stage's patients, or NO_ARM to leave one to observed care."""
        weights = [self._share]
        for regression, choice in zip(self._regressions, choices, strict=True):
            weights.append(regression.carry_forward(weights[-1], choice))

        target = np.nan_to_num(self._scale.inner(self._outcome))
        correction, influence, priors = 0.0, np.zeros(len(target)), []
        passes = zip(self._regressions, choices, weights[1:], self._valuer.linearised, strict=True)
        for stage, choice, weight, model in list(passes)[::-1]:
            target[stage.rows], residual = stage.regress(target[stage.respondents], choice)
            terms = weight[stage.respondents] * residual
            correction += terms.sum()
            influence[stage.respondents] += terms / np.sqrt(1 - stage.leverage)
            if model:
                from_patients, from_priors = model.influence(terms)
                influence[stage.rows] += from_patients
                priors.append(from_priors)
        value = self._share @ target + correction
        influence += self._share * (target - value)
        influence = np.concatenate([self._by_unit(influence), *priors])
        return Valuation(float(self._scale.user(value)), self._scale.unit * influence, self._bounds)

    def observed_care(self) -> Valuation:
        """The plain mean outcome; through the missingness models if anyone lacks one."""
        modelled = self.value([np.full(stage.size, NO_ARM) for stage in self._valuer.stages])
        if np.isnan(self._outcome[self._valuer.stages[0].rows]).any():
            return modelled
        outcome = np.nan_to_num(self._outcome)
        mean = float(self._share @ outcome)
        influence, own = (
            np.zeros(len(modelled.influence)),
            self._by_unit(self._share * (outcome - mean)),
        )
        influence[: len(own)] = own
        return Valuation(mean, influence, self._bounds)

    def _by_unit(self, influence: Floats) -> Floats:
        """Patients of one cluster err together."""
        cluster = self._valuer.cohort.cluster
        if cluster is None:
            return influence
        inflation = few_cluster_variance(cluster[self._first_rows])
        return np.bincount(cluster, influence) * np.sqrt(inflation)


class _StageRegression:
    """A ridge regression on one stage's Q-function terms, which serves both passes."""

    def __init__(self, step: Step, among: Mask) -> None:
        stage, q = step.stage, step.q
        self.rows, self.respondents = stage.rows, stage.rows[stage.seen]
        self._step, self._seen = step, q.design[stage.seen]
        self._weight = likelihood_weights(step.weights.regression()) * among[self.respondents]
        self._inverse = np.linalg.inv(gram(self._seen, self._weight) + np.diag(q.penalty))
        leverage = self._weight * np.einsum("ij,ij->i", self._seen @ self._inverse, self._seen)
        self.leverage = np.minimum(leverage, 0.9)

    def carry_forward(self, weights: Floats, choice: Indices) -> Floats:
        """The cohort's weights once the regime's followers who responded stand for the stage."""
        step, weight, weights = self._step, weights[self.rows], weights.copy()
        q, stage = step.q, step.stage
        follows = np.where(choice == NO_ARM, 1, (choice == stage.arm) * step.treatment_weight)
        carried = (weight * follows)[stage.seen] * step.weights.inverse.centre
        codes = arm_codes(stage.arm_count)[self._given(choice)].T
        wanted = np.append(weight @ q.design[:, : q.main_width], (weight * codes) @ q.effect_design)
        carried += self._weight * (self._seen @ (self._inverse @ (wanted - carried @ self._seen)))
        weights[self.rows] = stage.padded(carried)
        return weights

    def regress(self, target: Floats, choice: Indices) -> tuple[Floats, Floats]:
        """Q at the regime's choice for all, and the respondents' residuals. It is always linear."""
        q, stage = self._step.q, self._step.stage
        remainder = target - stage.banked[stage.seen]
        level = np.average(remainder, weights=self._weight) if self._weight.any() else 0
        coefficients = self._inverse @ ((self._weight * (remainder - level)) @ self._seen)
        fitted = q.design @ coefficients + stage.banked + level
        gains = linear_gains(q.contrast_coefficients(coefficients), q.effect_design)
        chosen = fitted + at_arm(gains, self._given(choice)) - at_arm(gains, stage.arm)
        return chosen, target - fitted[stage.seen]

    def _given(self, choice: Indices) -> Indices:
        return np.where(choice == NO_ARM, self._step.stage.arm, choice)


def reference_values(fit: Fitted) -> dict[str, Estimate]:
    """Observed care, then the fixed treatment sequences."""
    valuer = Valuer(fit.state.cohort, fit.settings)
    sample = valuer.among()
    values = {"observed care": sample.observed_care().estimate}
    for arms in fixed_sequences(valuer.stages, _MOST_SEQUENCES_SHOWN):
        choices = fixed_choices(arms, valuer.stages)
        values[sequence_label(arms, valuer.cohort)] = sample.value(choices).estimate
    return values
