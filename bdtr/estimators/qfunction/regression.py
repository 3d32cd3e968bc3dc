"""A weighted GP regression on a stage's respondents, with scales by marginal likelihood."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from bdtr.cohort.stages import StageData
from bdtr.estimators.qfunction.evidence import Evidence, ridge_penalty
from bdtr.estimators.qfunction.fitted import joint_design
from bdtr.numerics.arrays import Floats, gram, row_blocks
from bdtr.numerics.kernels.anova import AnovaBasis
from bdtr.study.settings import Priors

# A pseudo-outcome can be an exact function of the history; this keeps the noise away from zero.
_NUGGET = 1e-4
_NOISE_MEDIAN, _NOISE_SPREAD = 0.5, 1.5


@dataclass(frozen=True)
class QBasis:
    """The terms of f and of c. Each starts with its intercept."""

    main: AnovaBasis
    effect: AnovaBasis

    def design(self, stage: StageData) -> Floats:
        """The `joint_design` of a stage's patients."""
        parts = (basis.evaluate(stage.columns, stage.size) for basis in (self.main, self.effect))
        return joint_design(stage, *parts)

    @property
    def scale_labels(self) -> list[str]:
        parts = (("main", self.main), ("effect", self.effect))
        return [f"{part}: {term.label}" for part, basis in parts for term in basis.terms[1:]]

    def per_column(self, main: Sequence[object], effect: Sequence[object], arms: int) -> Floats:
        """One value for each term of f and of c, repeated for each of its columns in the design."""
        return np.concatenate(
            [self.main.per_column(main), *[self.effect.per_column(effect)] * (arms - 1)]
        )

    def term_index(self, arms: int) -> Floats:
        main, fixed = len(self.main.terms) - 1, len(self.scale_labels)
        return self.per_column([fixed, *range(main)], [fixed, *range(main, fixed)], arms)

    def scale_prior(self, priors: Priors, treatments: frozenset[str]) -> tuple[Floats, Floats]:
        """Mean and covariance of the log scales, the noise's last.

        Terms of a kind share a level, so that the data can say of all the effect's curves at
        once that they are slight, or that they are not.
        """
        medians, kinds = [], []
        for in_effect, basis in ((False, self.main), (True, self.effect)):
            for term in basis.terms[1:]:
                # An earlier treatment's effect modifiers get the prior they have at that stage.
                is_carried = len(term.factors) > 1 and bool(term.variables & treatments)
                bends = term.is_smooth or len(term.factors) - (is_carried and not in_effect) > 1
                linear = priors.effect_scale if in_effect or is_carried else priors.main_scale
                medians.append(linear * (priors.curvature if bends else 1))
                kinds.append(4 * in_effect + 2 * (is_carried and not in_effect) + bends)
        shared = np.equal.outer(kinds, kinds) * priors.shared_spread**2
        covariance = block_diag(
            shared + priors.spread**2 * np.eye(len(kinds)), [[_NOISE_SPREAD**2]]
        )
        return np.log([*medians, _NOISE_MEDIAN]), covariance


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
        self.seen = self.design[stage.seen]
        self.weight = likelihood_weights(weight)
        remainder = outcome - stage.banked[stage.seen]
        self.centre, self.unit = float(remainder.mean()), max(float(remainder.std()), 1e-6)
        self.target = self.standardise(outcome)
        treatments = frozenset(spec.treatment for spec in stage.study.stages)
        prior_mean, prior_covariance = basis.scale_prior(priors, treatments)
        self.evidence = Evidence(
            gram=gram(self.seen, self.weight),
            cross=(self.weight * self.target) @ self.seen,
            totals=sufficient_totals(self.target, self.weight),
            term=basis.term_index(stage.arm_count),
            prior_mean=prior_mean,
            prior_root=np.linalg.cholesky(np.linalg.inv(prior_covariance)).T,
        )
        self.log_scale = self.evidence.mode()
        self.penalty = ridge_penalty(self.log_scale, self.evidence.term)
        self.inverse = np.linalg.inv(self.evidence.gram + np.diag(self.penalty))
        self.coefficients = self.inverse @ self.evidence.cross
        self.residual = self.target - self.seen @ self.coefficients

    def standardise(self, outcome: Floats) -> Floats:
        return (outcome - self.stage.banked[self.stage.seen] - self.centre) / self.unit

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
