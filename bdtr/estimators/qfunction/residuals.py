"""Residuals scaled back up to the noise that the fit has absorbed."""

import numpy as np

from bdtr.estimators.qfunction.regression import MAX_LEVERAGE, Regression
from bdtr.numerics.arrays import Floats


def noise_residuals(regression: Regression) -> Floats:
    """(respondents,) HC2 residuals; with clusters, Bell and McCaffrey's CR2.

    A cluster can have much leverage though none of its patients has. Its own effect is then
    largely fitted, and plain residuals would pass that off as certainty.
    """
    stage = regression.stage
    residual = regression.residual / np.sqrt(regression.unexplained)
    if not stage.is_clustered:
        return residual
    units, root = stage.units[stage.seen], np.sqrt(regression.weight * regression.slope)
    factor, order = np.linalg.cholesky(regression.inverse), np.argsort(units, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(units[order])) + 1):
        if len(rows) > 1:
            half = (regression.seen[rows] * root[rows, None]) @ factor
            vectors, values, _ = np.linalg.svd(half, full_matrices=False)
            stretch = 1 / np.sqrt(1 - np.minimum(values**2, MAX_LEVERAGE)) - 1
            own, unit = regression.residual[rows], root[rows] / regression.slope[rows]
            residual[rows] = own + vectors @ (stretch * ((own * unit) @ vectors)) / unit
    return residual
