"""A control variate that takes the noise of who happened to be missing out of inverse weighting.

R/π − 1 has mean zero given (h, a), so any function of (h, a) times it can be subtracted from an
inverse-weighted residual. With δ = E[y − Q | h, a, R = 0], errors in η then cancel to first order.
"""

import numpy as np

from bdtr.estimators.qfunction.regression import Regression, likelihood_weights
from bdtr.estimators.weights import Weights
from bdtr.numerics.arrays import Floats, gram


def missing_excess(regression: Regression, weights: Weights) -> Floats:
    """(patients,) δ, in the units of the regression's target; zeros if no one is missing.

    Weighted by their odds of being missing, the respondents are distributed as the missing are.
    """
    if not weights.anyone_missing:
        return np.zeros(regression.stage.size)
    weight = likelihood_weights(weights.regression(weights.inverse.centre - 1) + 1e-12)
    matrix = gram(regression.seen, weight) + np.diag(regression.penalty)
    cross = (weight * regression.residual) @ regression.seen
    return regression.design @ np.linalg.solve(matrix, cross)
