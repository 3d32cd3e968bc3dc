"""The exact minimiser of the kernel balancing loss for one arm.

    minimise over w ≥ 1:   λmax(z zᵀ − diag(d)) + λ2·Σ_arm w²/N,    z = Pᵀ(1[arm]·w − 1)/√N

The top eigenvalue is double at the optimum, which stalls gradient methods. The dual has one
variable v for each column of P, and w = max(1, P v). With δ = (d − min d) and everything in units
of λ2, it is a piecewise quadratic in v plus the convex penalty

    ψ(v) = min over μ ≥ |v|² of  (μ + vᵀδv/μ)/2.

Each Newton step solves the quadratic with ψ exactly, by a scalar search over μ.
"""

import numpy as np
from scipy.linalg.lapack import dposv
from scipy.optimize import brentq

from bdtr.arrays import Floats, Mask

_VARIANCE_RATIO = 0.01  # λ2/λ1
_LOG_RANGE = (-35.0, 35.0)


def balancing_loss(
    vectors: Floats, values: Floats, arm: Mask, weight: Floats, penalty: float
) -> float:
    """The loss at the arm's weights; `penalty` is λ1."""
    size = len(arm)
    imbalance = (weight @ vectors[arm] - vectors.sum(axis=0)) / np.sqrt(size)
    top = np.linalg.eigvalsh(np.outer(imbalance, imbalance) - np.diag(penalty * size / values))[-1]
    return float(top + _VARIANCE_RATIO * penalty * (weight @ weight) / size)


def solve_arm(vectors: Floats, values: Floats, arm: Mask, penalty: float) -> Floats:
    """Weights of the arm's patients, given the kernel's eigenpairs (descending) and λ1."""
    size = len(arm)
    basis = vectors[arm] * np.sqrt(size)
    target = vectors.sum(axis=0) / np.sqrt(size)
    ridge = _VARIANCE_RATIO * penalty
    gaps = penalty * size * (1 / values - 1 / values[0])

    def dual(v: Floats) -> float:
        fitted = basis @ v
        weight = np.maximum(1, fitted)
        rough, square = v @ (gaps * v), v @ v
        mu = max(np.sqrt(rough), ridge * square, 1e-300)
        return (weight @ (fitted - weight / 2)) / size - target @ v + (mu + rough / mu) / 2

    free = np.ones(len(basis), dtype=bool)
    v = np.zeros(len(values))
    for iteration in range(100):
        active = basis[free]
        pull = target - basis[~free].sum(axis=0) / size
        proposal = _newton_point(active.T @ active / size, pull, gaps, ridge)
        if np.array_equal(basis @ proposal > 1, free):
            return np.maximum(1, basis @ proposal)
        step, current = 1.0, dual(v) if iteration else np.inf
        while step > 1e-9 and dual(v + step * (proposal - v)) >= current:
            step /= 2
        if step <= 1e-9:
            break
        v = v + step * (proposal - v)
        free = basis @ v > 1
    return np.maximum(1, basis @ v)


def _newton_point(curvature: Floats, pull: Floats, gaps: Floats, ridge: float) -> Floats:
    """argmin ½vᵀHv − pullᵀv + ψ(v). `slack` is the multiplier of μ ≥ λ2|v|², zero at the kink."""

    def solve(mu: float, slack: float) -> Floats:
        return dposv(curvature + np.diag((gaps + slack) / mu + 1e-13), pull)[1]

    def best_mu(slack: float) -> float:
        def excess(log_mu: float) -> float:
            v = solve(np.exp(log_mu), slack)
            return np.log(v @ ((gaps + slack) * v) + 1e-300) / 2 - log_mu

        if excess(_LOG_RANGE[0]) <= 0:
            return float(np.exp(_LOG_RANGE[0]))
        return float(np.exp(brentq(excess, *_LOG_RANGE, xtol=1e-9)))

    def room(log_slack: float) -> float:
        mu = best_mu(np.exp(log_slack))
        v = solve(mu, np.exp(log_slack))
        return np.log(mu) - np.log(ridge * (v @ v) + 1e-300)

    mu = best_mu(0.0)
    v = solve(mu, 0.0)
    if mu >= ridge * (v @ v):
        return v
    bounds = (-70.0, 10.0)
    slack = np.exp(brentq(room, *bounds, xtol=1e-8) if room(bounds[0]) < 0 else bounds[0])
    return solve(best_mu(slack), slack)
