"""The second-order Sobolev kernel on [0, 1], and an eigenbasis of its smooth part."""

from functools import cache

import numpy as np

from bdtr.numerics.arrays import Floats

MAX_RANK = 8
_NODES = 128
_TABLE_STEPS = 2048


def _k2(t: Floats) -> Floats:
    return ((t - 0.5) ** 2 - 1 / 12) / 2


def smooth_kernel(s: Floats, t: Floats) -> Floats:
    """k2(s)k2(t) − k4(|s − t|), broadcast: the penalised part of a cubic smoothing spline."""
    square = (np.abs(s - t) - 0.5) ** 2
    return _k2(s) * _k2(t) - (square * (square - 0.5) + 7 / 240) / 24


def sobolev_kernel(s: Floats, t: Floats) -> Floats:
    return 1 + (s - 0.5) * (t - 0.5) + smooth_kernel(s, t)


@cache
def _table() -> Floats:
    nodes = (np.arange(_NODES) + 0.5) / _NODES
    values, vectors = np.linalg.eigh(smooth_kernel(nodes[:, None], nodes))
    values, vectors = values[::-1][:MAX_RANK], vectors[:, ::-1][:, :MAX_RANK]
    grid = np.linspace(0, 1, _TABLE_STEPS + 1)
    table = smooth_kernel(grid[:, None], nodes) @ (vectors / np.sqrt(values))
    # Saved fits hold coefficients of this basis, so its signs must not depend on LAPACK. They are
    # read a little inside the range, because every second function vanishes at its ends.
    return table * np.sign(table[_TABLE_STEPS // 64])


def smooth_basis(unit: Floats, rank: int) -> Floats:
    """(n, rank) features whose inner products approximate `smooth_kernel`. NaN stays NaN."""
    table = _table()[:, :rank]
    position = unit * _TABLE_STEPS
    left = np.minimum(np.nan_to_num(position).astype(int), _TABLE_STEPS - 1)
    return table[left] + (position - left)[:, None] * np.diff(table, axis=0)[left]
