"""A smooth curve for a set of draws."""

import numpy as np
from scipy.stats import gaussian_kde

from bdtr.numerics.arrays import Floats


def density(draws: Floats) -> tuple[Floats, Floats]:
    """Places and heights of a smooth density. Identical draws give a spike."""
    low, high = np.quantile(draws, [0.001, 0.999])
    if high - low <= 1e-12 * abs(high):
        return np.full(3, low), np.array([0.0, 1.0, 0.0])
    places = np.linspace(low - 0.15 * (high - low), high + 0.15 * (high - low), 200)
    return places, gaussian_kde(draws)(places)
