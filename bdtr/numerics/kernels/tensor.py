"""A low-rank factor of the tensor-product Sobolev kernel, with no N×N matrix."""

from collections.abc import Sequence

import numpy as np

from bdtr.numerics.arrays import Columns, Floats, gram
from bdtr.numerics.kernels.features import Feature

_MAX_RANK = 100
_MIN_RANK = 40
_MAX_ELEMENTS = 20_000_000


def tensor_factor(features: Sequence[Feature], columns: Columns, rows: int) -> Floats:
    """(rows, rank) pivoted Cholesky factor L, with L Lᵀ close to the product kernel."""
    units = [(feature, feature.unit(columns[feature.name])) for feature in features]
    # Each covariate needs room for its linear and leading smooth direction.
    rank = max(min(_MAX_RANK, _MAX_ELEMENTS // rows), _MIN_RANK, 2 * len(features) + 1)
    factor = np.empty((min(rank, rows), rows))
    remainder = np.ones(rows)
    for feature, unit in units:
        remainder *= feature.kernel(unit, unit)
    for step in range(len(factor)):
        # Rounding lets the first of tied pivots win, whatever the order of the columns.
        pivot = int(np.argmax(remainder.astype(np.float32)))
        if remainder[pivot] < 1e-7:
            return factor[:step].T
        column = np.ones(rows)
        for feature, unit in units:
            column *= feature.kernel(unit, unit[pivot])
        factor[step] = (column - factor[:step, pivot] @ factor[:step]) / np.sqrt(remainder[pivot])
        remainder -= factor[step] ** 2
    return factor.T


def eigenpairs(factor: Floats, mass: Floats | None = None) -> tuple[Floats, Floats]:
    """P and descending e with L Lᵀ = P diag(e) Pᵀ, dropping e < 1e-8·max(e).

    P is orthonormal in sums that weight its rows by `mass`.
    """
    values, vectors = np.linalg.eigh(factor.T @ factor if mass is None else gram(factor, mass))
    keep = np.flatnonzero(values > 1e-8 * values[-1])[::-1]
    return factor @ (vectors[:, keep] / np.sqrt(values[keep])), values[keep]
