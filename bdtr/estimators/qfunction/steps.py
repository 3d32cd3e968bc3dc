"""The search for a jump in an effect, which no sum of a few smooth curves can follow."""

import numpy as np

from bdtr.estimators.qfunction.regression import Regression
from bdtr.numerics.arrays import Floats
from bdtr.numerics.kernels.anova import Term, step_factor
from bdtr.numerics.kernels.features import Numeric

# A jump needs at least this share of the patients on each side.
_LEAST_SIDE = 0.1
# And must beat the parabola by this much χ², which the best of all cuts seldom does by chance.
_MARGIN = 6.0


def find_step(regression: Regression, in_effect: bool, slope: Term) -> Term | None:
    """`slope` with its last variable as a jump, if one jump fits better than a parabola does."""
    stage, feature = regression.stage, slope.factors[-1].feature
    if not (isinstance(feature, Numeric) and feature.max_rank):
        return None
    own = [
        (e, t.variables) == (in_effect, slope.variables) for e, t in regression.basis.scaled_terms
    ]
    coefficients = regression.coefficients * np.append(own, False)[regression.term]
    working = regression.weight * regression.slope
    partial = regression.weight * regression.residual + working * (regression.seen @ coefficients)
    codes = (stage.codes if in_effect else slope.factors[0].evaluate(stage.columns))[stage.seen]
    values = stage.columns[feature.name][stage.seen]
    order = np.argsort(values, kind="stable")
    values, weight = values[order], (working * (codes**2).sum(axis=1))[order]
    # The variance of one direction's total score, which is the unit of the gains.
    variance = (
        regression.noise**2 * regression.clusters.design_effect * weight.sum() / codes.shape[1]
    )
    weight /= weight.sum()
    scores = (partial[:, None] * codes)[order]
    scores -= np.outer(weight, scores.sum(axis=0))

    below = weight.cumsum()[:-1]
    places = np.flatnonzero((np.diff(values) > 0) & (np.minimum(below, 1 - below) >= _LEAST_SIDE))
    gains = (scores.cumsum(axis=0)[places] ** 2).sum(axis=1) / (below * (1 - below))[places]
    if (
        gains.max(initial=0)
        <= _parabola_gain(feature.unit(values), weight, scores) + _MARGIN * variance
    ):
        return None
    cut = float(values[places[gains.argmax()] + np.arange(2)].mean())
    return Term((*slope.factors[:-1], step_factor(feature, stage.columns, cut)))


def _parabola_gain(values: Floats, weight: Floats, scores: Floats) -> float:
    design = np.vander(values, 3)
    cross = design.T @ scores
    return float(
        (cross * np.linalg.lstsq((design.T * weight) @ design, cross, rcond=None)[0]).sum()
    )
