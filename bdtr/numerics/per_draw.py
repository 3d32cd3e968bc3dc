"""What the parts of a method hand to one another. All outcomes are on the inner scale."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bdtr.numerics.arrays import Floats


@dataclass(frozen=True)
class Known:
    """Values that are the same in every draw."""

    centre: Floats

    def at(self, chunk: slice) -> Floats:
        return np.broadcast_to(self.centre, (chunk.stop - chunk.start, len(self.centre)))


@dataclass(frozen=True)
class Recomputed:
    """Values that are found again for each chunk of draws, so that they need not be held whole."""

    centre: Floats
    at: Callable[[slice], Floats]


# One value for each respondent and draw: pseudo-outcomes y, or response weights 1/π. `centre` is
# the point estimate or the mean over draws, and `at(chunk)` is (draws in chunk, respondents),
# and is only read.
PerDraw = Known | Recomputed


@dataclass(frozen=True)
class Trace:
    """One NUTS run: (draws, size) values with chains in sequence, and (chain, draw) statistics.

    Where the values are thinned the statistics are not, because the BFMI needs every energy.
    """

    values: Floats
    stats: dict[str, Floats]
    # The worst of the values as they were sampled, before any later adjustment.
    min_ess: float | None = None
    max_rhat: float | None = None
    # Why PyMC's own sampler stood in for nutpie; empty if it did not.
    fallback: str = ""
