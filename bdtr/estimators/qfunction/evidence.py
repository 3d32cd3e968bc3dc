"""The marginal likelihood of a reduced-rank GP, from sufficient statistics.

The coefficients are integrated out, so an evaluation costs one Cholesky factor and one triangular
inverse, whatever the number of patients. `log_evidence` is also compiled by Numba for NUTS.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri
from scipy.optimize import minimize

from bdtr.numerics.arrays import Floats, Indices

# Prior sd of the coefficients whose scale is not learned: the intercepts of f and c.
FIXED_SCALE = 3.0


def inverse_cholesky(matrix: Floats) -> Floats:
    """L⁻¹, where L Lᵀ = matrix, overwriting it. All NaN unless the matrix is positive definite."""
    factor, failed = dpotrf(matrix.T, lower=False, clean=True, overwrite_a=True)
    if failed:
        return np.full_like(matrix, np.nan)
    return dtrtri(factor, lower=False, overwrite_c=True)[0].T


def log_evidence(
    log_scale: Floats, gram: Floats, cross: Floats, totals: Floats, term: Indices
) -> tuple[float, Floats]:
    """Log marginal likelihood, up to a constant, and its gradient.

    log_scale: (terms + 1,) log prior sds, the noise's last.
    gram, cross, totals: XᵀWX, XᵀWy and (yᵀWy, ΣW).
    term: (width,) each coefficient's term; `terms` itself marks a fixed scale.
    """
    noise = np.exp(log_scale[-1])
    scale = np.exp(log_scale)
    scale[-1] = FIXED_SCALE
    ratio = scale[term] / noise
    inverse = inverse_cholesky(scaled_precision(gram, ratio))
    whitened = inverse @ (ratio * cross / noise)
    mean = whitened @ inverse
    misfit = totals[0] / noise**2 - whitened @ whitened
    value = np.log(np.diag(inverse)).sum() - totals[1] * log_scale[-1] - misfit / 2
    per_coefficient = mean**2 + column_squares(inverse) - 1
    gradient = np.bincount(term, per_coefficient)
    # Scaling every sd together changes only the first two terms of the value.
    gradient[-1] = misfit - totals[1] - per_coefficient.sum()
    return value, gradient


def scaled_precision(gram: Floats, ratio: Floats) -> Floats:
    """I + diag(ratio)·gram·diag(ratio)."""
    matrix = gram * np.outer(ratio, ratio)
    matrix.flat[:: len(ratio) + 1] += 1
    return matrix


def column_squares(lower: Floats) -> Floats:
    return np.einsum("ij,ij->j", lower, lower)


@dataclass(frozen=True)
class Evidence:
    """The data of `log_evidence`, with the normal prior of the log scales."""

    gram: Floats
    cross: Floats
    totals: Floats
    term: Indices
    prior_mean: Floats
    # Upper-triangular U, with UᵀU the prior's precision.
    prior_root: Floats

    def log_posterior(self, log_scale: Floats) -> tuple[float, Floats]:
        value, gradient = log_evidence(log_scale, self.gram, self.cross, self.totals, self.term)
        distance = self.prior_root @ (log_scale - self.prior_mean)
        return value - distance @ distance / 2, gradient - distance @ self.prior_root

    def mode(self) -> Floats:
        # The noise is far better determined than the other scales; this evens out the curvature.
        stretch = np.ones(len(self.prior_mean))
        stretch[-1] = 1 / np.sqrt(self.totals[1])

        def objective(position: Floats) -> tuple[float, Floats]:
            value, gradient = self.log_posterior(position * stretch)
            return -value, -gradient * stretch

        found = minimize(
            objective,
            np.full(len(stretch), -1.0) / stretch,
            jac=True,
            method="L-BFGS-B",
            bounds=np.column_stack([-9 / stretch, 4 / stretch]),
            options={"ftol": 1e-12, "gtol": 1e-3},
        )
        return found.x * stretch

    def covariance(self, log_scale: Floats) -> Floats:
        """A rough posterior covariance of the log scales, to precondition NUTS."""
        penalty = ridge_penalty(log_scale, self.term)
        learned = 1 - penalty * np.diag(np.linalg.inv(self.gram + np.diag(penalty)))
        information = 2 * np.bincount(self.term, learned**2)
        information[-1] = 2 * self.totals[1]
        return np.linalg.inv(self.prior_root.T @ self.prior_root + np.diag(information))


def ridge_penalty(log_scale: Floats, term: Indices) -> Floats:
    """Of each coefficient: the noise variance over its prior variance."""
    scale = np.append(np.exp(log_scale[:-1]), FIXED_SCALE)
    return (np.exp(log_scale[-1]) / scale[term]) ** 2
