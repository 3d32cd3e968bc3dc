"""The exact minimiser of the kernel balancing loss for one arm.

    minimise over w ≥ 1:   λmax(z zᵀ − diag(d)) + λ2·Σ_arm w²/N,    z = Pᵀ(1[arm]·w − 1)/√N

The top eigenvalue is double at the optimum, which stalls gradient methods. The dual problem has
one variable v for each column of P, with w = max(1, √N·P v). It is a piecewise quadratic in v plus

    ψ(v) = min over μ ≥ λ2|v|² of (μ + vᵀδv/μ)/2,    δ = diag(d − min d).

Both kinks are smoothed, and Newton's method follows the solution as the smoothing goes to zero.
"""

from dataclasses import dataclass

import numpy as np

from bdtr.numerics.arrays import Floats, Mask, gram

VARIANCE_RATIO = 0.01  # λ2/λ1
_SMOOTHING = (1e-1, 1e-2, 1e-3, 1e-4, 1e-6, 1e-8, 1e-10)


def solve_arm(
    vectors: Floats, values: Floats, arm: Mask, penalty: float, mass: Floats | None = None
) -> Floats:
    """Weights of the arm's patients, given the kernel's eigenpairs (descending) and λ1.

    `mass` is how many each patient counts for, with a mean of one. Every sum over patients is then
    weighted by it, also the one in which the eigenvectors are orthonormal.
    """
    size = len(arm)
    mass = np.ones(size) if mass is None else mass
    dual = _Dual(
        basis=vectors[arm] * np.sqrt(size),
        mass=mass[arm],
        target=mass @ vectors / np.sqrt(size),
        gaps=penalty * size * (1 / values - 1 / values[0]),
        ridge=VARIANCE_RATIO * penalty,
        size=size,
    )
    v = np.zeros(len(values))
    v[0] = np.sign(dual.target[0]) * size / dual.mass.sum()
    for smoothing in _SMOOTHING:
        v = dual.minimise(v, smoothing)
    # The loss is steep beside its kink, so it needs the digits that one more full step gives.
    gradient, hessian = dual.derivatives(v, _SMOOTHING[-1])
    step = np.linalg.solve(hessian, gradient)
    if gradient @ step < _SMOOTHING[-1]:
        v = v - step
    return np.maximum(1, dual.basis @ v)


@dataclass(frozen=True)
class _Dual:
    basis: Floats
    mass: Floats
    target: Floats
    gaps: Floats
    ridge: float
    size: int

    def minimise(self, v: Floats, smoothing: float) -> Floats:
        value = self._value(v, smoothing)
        for _ in range(200):
            gradient, hessian = self.derivatives(v, smoothing)
            step = np.linalg.solve(hessian, gradient)
            decrement, length = gradient @ step, 1.0
            if decrement < smoothing / 100 * (1 + abs(value)):
                break
            while (
                trial := self._value(v - length * step, smoothing)
            ) > value - length * decrement / 10:
                length /= 2
                if length < 1e-12:
                    return v
            v, value = v - length * step, trial
        return v

    def _room(self, fitted: Floats, smoothing: float) -> tuple[Floats, Floats]:
        """w − 1 under a log barrier at w = 1, and its slope in the fitted value."""
        root = np.sqrt((fitted - 1) ** 2 + 4 * smoothing)
        larger = (np.abs(fitted - 1) + root) / 2
        room = np.where(fitted > 1, larger, smoothing / larger)
        return room, room / root

    def _value(self, v: Floats, smoothing: float) -> float:
        fitted = self.basis @ v
        room = self._room(fitted, smoothing)[0]
        weights = self.mass @ ((1 + room) * (fitted - (1 + room) / 2) + smoothing * np.log(room))
        rough = v @ (self.gaps * v) + smoothing**2
        mu = max(np.sqrt(rough), self.ridge * (v @ v))
        return weights / self.size - self.target @ v + (mu + rough / mu) / 2

    def derivatives(self, v: Floats, smoothing: float) -> tuple[Floats, Floats]:
        room, slope = self._room(self.basis @ v, smoothing)
        gradient = (self.mass * (1 + room)) @ self.basis / self.size - self.target
        hessian = gram(self.basis, self.mass * slope) / self.size
        pulled = self.gaps * v
        rough, square = v @ pulled + smoothing**2, v @ v
        mu = self.ridge * square
        if rough >= mu**2:
            mu = np.sqrt(rough)
            hessian += np.diag(self.gaps / mu + 1e-14) - np.outer(pulled, pulled) / mu**3
            return gradient + pulled / mu, hessian
        slack = self.ridge * (1 - rough / mu**2)
        mixed = 2 * np.outer(pulled, v) / (mu * square)
        hessian += np.diag(self.gaps / mu + slack) - mixed - mixed.T
        hessian += 4 * rough / (mu * square**2) * np.outer(v, v)
        return gradient + pulled / mu + slack * v, hessian
