"""An allowance for the respondents who are too rare to be in the sample.

Where π nears zero, a few respondents should each stand for many missing patients. Usually none is
seen. Every estimate of γ is then pulled towards zero, and the moments look steadier than they are.
"""

import numpy as np

from bdtr.numerics.arrays import Floats

# The odds' tail index above which weighted means are unreliable, and at which they have no mean.
_INDICES = (0.7, 1.0)
# The variance factor at each. The second is γ's squared error over its estimated variance, in
# simulations with such a tail.
_FACTORS = (1.0, 2.25)


def tail_index(odds: Floats) -> float:
    """Hill's estimate, from the largest fifth of the respondents' odds of being missing."""
    top = np.log(np.sort(odds)[-(len(odds) // 5 + 2) :] + 1e-300)
    return float((top[1:] - top[0]).mean())


def unseen_variance(odds: Floats) -> float:
    """The factor on the variance of the instruments' moments: one unless the tail is heavy."""
    return float(np.interp(tail_index(odds), _INDICES, _FACTORS))
