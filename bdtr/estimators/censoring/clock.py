"""Time on the clock of the censoring's own Kaplan–Meier curve, cut into pieces.

On that clock the average patient's hazard of censoring is one. A hazard that is constant in each
piece then loses nothing where many are censored at once, as at a visit or at the end of a study,
and without covariates it gives the Kaplan–Meier curve exactly.
"""

from dataclasses import dataclass

import numpy as np

from bdtr.cohort.survival import Intervals
from bdtr.numerics.arrays import Floats, Indices

# Each piece has its own hazard and its own regression of the outcome; more would only add noise.
_CENSORED_IN_PIECE, _MOST_PIECES = 8, 12


@dataclass(frozen=True)
class Pieces:
    # (patients, pieces) time at risk of censoring, on the clock.
    exposure: Floats
    # (patients,) the piece in which each was censored; one past the last if they were not.
    censored_in: Indices
    # (pieces,) the middle censoring time of each, in the user's units.
    middle: Floats


def cut_into_pieces(intervals: Intervals, weight: Floats) -> Pieces:
    """At a tied time, events and decisions come before censoring. An unknown end adds no risk."""
    censored, start = intervals.censored, intervals.start
    end = np.where(np.isnan(intervals.end), start, intervals.end)
    times, place, counts = np.unique(end[censored], return_inverse=True, return_counts=True)
    # A patient is at risk at times[first:last].
    first, passed = np.searchsorted(times, start), np.searchsorted(times, end)
    entering, leaving = (
        np.bincount(at, weight, len(times) + 1) for at in (first, passed + censored)
    )
    share = np.bincount(place, weight[censored]) / np.cumsum(entering - leaving)[:-1]
    # Where no one is left, the curve would fall to zero and the clock run for ever.
    share = np.where(share > 1 - 1e-9, 0.5, share)
    jump = -np.log1p(-share)
    clock = np.append(0, np.cumsum(jump))
    reached = clock[passed]
    # The mean of a unit exponential, given that it falls within the jump.
    reached[censored] += (1 - jump * (1 - share) / share)[place]

    wanted = int(np.clip(counts.sum() // _CENSORED_IN_PIECE, 1, _MOST_PIECES))
    before = np.cumsum(counts) - counts
    _, opening, piece = np.unique(
        before * wanted // counts.sum(), return_index=True, return_inverse=True
    )
    edges = np.append(opening, len(times))
    low, high = clock[edges[:-1]], clock[edges[1:]]
    censored_in = np.full(len(end), len(opening))
    censored_in[censored] = piece[place]
    return Pieces(
        exposure=np.clip(reached[:, None], low, high) - np.clip(clock[first, None], low, high),
        censored_in=censored_in,
        middle=times[(edges[:-1] + edges[1:] - 1) // 2],
    )
