"""R-hat and effective sample size, for chains that may not have moved at all."""

import numpy as np

from bdtr.numerics.arrays import Floats

# Chains that stand still have an infinite R-hat, which JSON cannot hold.
_WORST_RHAT = 99.0


def moves(draws: Floats, axis: int | tuple[int, ...]) -> Floats:
    """Whether values differ by more than rounding."""
    return np.ptp(draws, axis=axis) > 1e-9 * np.abs(draws).max(axis=axis)


def worst_mixing(draws: Floats) -> tuple[float, float | None]:
    """The least bulk ESS and greatest R-hat of (chain, draw, parameter); no R-hat for one chain."""
    from arviz_stats.base import array_stats

    has_rhat = len(draws) > 1
    # ArviZ takes a constant for perfectly known, and gives it a full sample size.
    if not moves(draws, axis=1).any(axis=0).all():
        return 1.0, _WORST_RHAT if has_rhat else None
    ess = np.nanmin(array_stats.ess(draws, chain_axis=0, draw_axis=1, method="bulk"))
    if not has_rhat:
        return float(ess), None
    rhat = np.nanmax(array_stats.rhat(draws, chain_axis=0, draw_axis=1))
    return float(ess), min(float(rhat), _WORST_RHAT)
