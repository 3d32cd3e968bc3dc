"""How much too good a rule looks on the data that chose it.

That is the covariance of its decisions with the noise in the gains. A draw carries two doses of
noise, the data's and its own, so twice the covariance over draws is taken. One draw has none, and a
point estimate stays optimistic.
"""

import numpy as np

from bdtr.estimators.rules.scores import Scores
from bdtr.numerics.arrays import Floats, Indices, Mask


def product_sums(first: Floats, second: Floats) -> Floats:
    """(3, …) sums over a chunk's draws, which add up over chunks to give a `covariance`."""
    product = np.einsum("d...,d...->...", first, second)
    return np.stack([first.sum(axis=0), second.sum(axis=0), product])


def covariance(sums: Floats, count: int) -> Floats:
    return (sums[2] - sums[0] * sums[1] / count) / count


def pseudo_outcome_sums(scores: Scores, given: Floats, agrees: Mask, advised: Indices) -> Floats:
    """(3, arms, patients) `product_sums`, whose covariances add up to the optimism of Q(h, d(h)).

    given: (draws, arms − 1, patients) one where a draw's rule gives that later arm.
    agrees: (draws, patients) where it gives the `advised` arm of the reported rule.
    """
    # The draw's dose, then the data's. The two are equal if the arms are equally well known; if
    # not, the data's is in the advised arm's Q alone, and a thin rival's noise must not count.
    of_data = product_sums(scores.q_at(advised), 2.0 * agrees)
    return np.concatenate([product_sums(scores.contrast, given), of_data[:, None]], axis=1)


def less_own_optimism(values: Floats, is_best: Mask) -> Floats:
    """One arm's (draws,) values, given in which draws that arm is the best for all."""
    with_choice = ((values - values.mean()) * is_best).mean()
    return values - 2 * with_choice / max(is_best.mean(), 0.5)
