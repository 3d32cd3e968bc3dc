"""A batched Newton solver for weighted, penalised logistic losses."""

import numpy as np

from bdtr.numerics.arrays import Floats, GramBatch, Mask


class LogisticSolver:
    """Minimises Σ [p·φ(g) + q·φ(−g)] + ½βᵀPβ over g = Xβ, with φ(g) = log(1 + e^−g)."""

    def __init__(self, design: Floats) -> None:
        self._design = design
        self._grams = GramBatch(design)
        self._metric = design.T @ design / len(design)

    def __call__(
        self, signed: Floats, mass: Floats, penalty: Floats, start: Floats | None = None
    ) -> Floats:
        """(batch, width) solutions.

        signed, mass: (batch, rows) p − q and p + q.
        penalty: (width, width) or (batch, width, width) P.
        """
        design = self._design
        batch, width = len(signed), design.shape[1]
        solution = np.zeros((batch, width)) + (0 if start is None else start)
        penalty = np.broadcast_to(penalty, (batch, width, width))
        pull = signed @ design / 2
        live = np.arange(batch)
        for _ in range(100):
            current = solution[live]
            slope = np.tanh((current / 2) @ design.T)
            pushed = mass * slope
            gradient = pushed @ design / 2 - pull[live]
            gradient += (penalty[live] @ current[:, :, None])[:, :, 0]
            pushed *= slope
            hessian = self._grams(mass - pushed) / 4 + penalty[live]
            step = np.linalg.solve(hessian, gradient[:, :, None])[:, :, 0]
            # The curvature fades as |g| grows, so a long step would overshoot.
            change = np.sqrt(np.maximum(((step @ self._metric) * step).sum(axis=1), 1e-24))
            solution[live] -= step * (np.log1p(change**2) / change**2)[:, None] ** 0.5
            moving = (
                change > 3e-3 * np.sqrt(((current @ self._metric) * current).sum(axis=1)) + 1e-9
            )
            if not moving.any():
                break
            if not moving.all():
                live, mass = live[moving], mass[moving]
        return solution


def logistic_regression(design: Floats, event: Mask, *, ridge: float) -> Floats:
    """Coefficients for P(event); the first column is the unpenalised intercept."""
    penalty = np.diag(np.append(1e-6, np.full(design.shape[1] - 1, ridge)))
    signed = np.where(event, 1.0, -1.0)[None, :]
    return LogisticSolver(design)(signed, np.abs(signed), penalty)[0]
