"""A weighted GP regression on a stage's respondents, with scales by marginal likelihood."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bdtr.arrays import Floats, gram, row_blocks
from bdtr.kernels.anova import AnovaBasis, Term
from bdtr.qfunction.evidence import Evidence, ridge_penalty
from bdtr.settings import Priors
from bdtr.stages import StageData

# A pseudo-outcome can be an exact function of the history; this keeps the noise away from zero.
_NUGGET = 1e-4


@dataclass(frozen=True)
class QBasis:
    """The terms of f and of c. Each starts with its intercept."""

    main: AnovaBasis
    effect: AnovaBasis

    def design(self, stage: StageData) -> Floats:
        """(patients, width) columns of f(h) + a·c(h), at the treatments received."""
        both = AnovaBasis(self.main.terms + self.effect.terms)
        design = both.evaluate(stage.columns, stage.size)
        design[:, self.main.width :] *= stage.treatment[:, None]
        return design

    @property
    def scale_labels(self) -> list[str]:
        parts = (("main", self.main), ("effect", self.effect))
        return [f"{part}: {term.label}" for part, basis in parts for term in basis.terms[1:]]

    def term_index(self) -> Floats:
        main, effect = len(self.main.terms) - 1, len(self.effect.terms) - 1
        fixed = main + effect
        return np.concatenate(
            [
                self.main.per_column([fixed, *range(main)]),
                self.effect.per_column([fixed, *range(main, fixed)]),
            ]
        )

    def prior_medians(self, priors: Priors, treatments: frozenset[str]) -> list[float]:
        def median(term: Term, linear_scale: float) -> float:
            order = len(term.factors)
            if order > 1 and term.variables & treatments:
                # An earlier treatment's effect modifiers get the prior they have at that stage.
                order, linear_scale = order - 1, min(linear_scale, priors.effect_scale)
            return linear_scale * (priors.curvature if order > 1 or term.is_smooth else 1)

        return [median(term, priors.main_scale) for term in self.main.terms[1:]] + [
            median(term, priors.effect_scale) for term in self.effect.terms[1:]
        ]


def likelihood_scale(weight: Floats) -> Floats:
    """The factor that makes weights (along the last axis) sum to their effective sample size."""
    return weight.sum(axis=-1) / (weight**2).sum(axis=-1)


def likelihood_weights(weight: Floats) -> Floats:
    return weight * likelihood_scale(weight)


def sufficient_totals(target: Floats, weight: Floats) -> Floats:
    return np.array([weight @ (target**2 + _NUGGET), weight.sum()])


class Regression:
    """The fit of `outcome` (respondents,) less the banked outcome, standardised as `target`."""

    def __init__(
        self, stage: StageData, basis: QBasis, outcome: Floats, weight: Floats, priors: Priors
    ) -> None:
        self.stage, self.basis = stage, basis
        self.design = basis.design(stage)
        self.seen = self.design[: stage.respondents]
        self.weight = likelihood_weights(weight)
        remainder = outcome - stage.banked[: stage.respondents]
        self.centre, self.unit = float(remainder.mean()), max(float(remainder.std()), 1e-6)
        self.target = self.standardise(outcome)
        treatments = frozenset(spec.treatment for spec in stage.study.stages)
        medians = basis.prior_medians(priors, treatments)
        self.evidence = Evidence(
            gram=gram(self.seen, self.weight),
            cross=(self.weight * self.target) @ self.seen,
            totals=sufficient_totals(self.target, self.weight),
            term=basis.term_index(),
            prior_mean=np.log([*medians, 0.5]),
            prior_sd=np.array([priors.spread] * len(medians) + [1.5]),
        )
        self.log_scale = self.evidence.mode()
        self.penalty = ridge_penalty(self.log_scale, self.evidence.term)
        self.inverse = np.linalg.inv(self.evidence.gram + np.diag(self.penalty))
        self.coefficients = self.inverse @ self.evidence.cross
        self.residual = self.target - self.seen @ self.coefficients

    def standardise(self, outcome: Floats) -> Floats:
        return (outcome - self.stage.banked[: self.stage.respondents] - self.centre) / self.unit

    def inner_coefficients(self, coefficients: Floats) -> Floats:
        """Coefficients (…, width) of the standardised target, on the outcome's inner scale."""
        scaled = coefficients * self.unit
        scaled[..., 0] += self.centre
        return scaled

    def own_influence(self, columns: Floats | slice = slice(None)) -> Floats:
        """How much each respondent's target moves their own fitted value through `columns`."""
        influence = np.empty(len(self.seen))
        for block in row_blocks(*self.seen.shape):
            rows = self.seen[block]
            influence[block] = np.einsum(
                "ij,ij->i", rows @ self.inverse[:, columns], rows[:, columns]
            )
        return influence * self.weight

    @cached_property
    def unexplained(self) -> Floats:
        """1 − leverage. A residual over this is leave-one-out, and over its root is HC2."""
        return 1 - np.minimum(self.own_influence(), 0.9)
