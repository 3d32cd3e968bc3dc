"""What an arm is balanced on: the whole history, or with many variables the part that matters.

In many dimensions the product kernel finds every patient unlike every other, and balances nothing.
"""

from dataclasses import dataclass

import numpy as np

from bdtr.cohort.stages import StageData
from bdtr.estimators.history import StageView
from bdtr.estimators.screening import FEW, Screen, strongest
from bdtr.numerics.arrays import Floats, Mask
from bdtr.numerics.kernels.anova import AnovaBasis, additive_terms
from bdtr.numerics.kernels.features import Feature
from bdtr.numerics.kernels.tensor import eigenpairs, tensor_factor

# Variables that share the product kernel with the two scores; its rank cannot serve many more.
_IN_PRODUCT = 4
# Directions kept of that kernel, and of the linear kernel of all other variables. The solver's time
# grows with the square of their total.
_PRODUCT_RANK, _BY_MEAN, _MIXES = 50, 50, 10


@dataclass(frozen=True)
class Kernel:
    # (patients, rank) L, with L Lᵀ the kernel.
    factor: Floats
    # (patients, k) standardised covariates, whose means are checked.
    covariates: Floats


def with_choices(stage: StageData) -> StageView:
    """The history, and which arms are allowed: an arm's chance jumps where another is barred."""
    view = StageView.of(stage)
    if stage.allowed is None:
        return view
    pattern = (2.0 ** np.arange(stage.arm_count) @ stage.allowed) * (stage.allowed.sum(axis=0) > 1)
    if len(np.unique(pattern[pattern > 0])) < 2:
        return view
    return view.adding({"(arms allowed)": pattern}, categorical=True)


class Directions:
    """Builds each arm's kernel. `residual` (respondents,) is what the weights must account for."""

    def __init__(self, stage: StageData, residual: Floats) -> None:
        self._stage, self._residual = with_choices(stage), residual
        self._features = self._stage.varying()
        is_few = len(self._features) <= FEW
        self._shared = _product_kernel(self._stage, self._features) if is_few else None
        self._screen = None if is_few else Screen(self._stage, self._features)

    def kernel(self, arm: Mask, target: Mask) -> Kernel:
        """For weighting the patients `arm` to stand for the patients `target`."""
        stage, screen = self._stage, self._screen
        if self._shared:
            return self._shared
        assert screen
        treated = screen(arm[target].astype(float), np.flatnonzero(target))
        outcome = screen(self._residual[arm[stage.seen]], np.flatnonzero(arm & stage.responded))
        scores = {"(propensity score)": treated.score, "(prognostic score)": outcome.score}
        stage = stage.adding(scores, categorical=False)
        names = strongest([treated, outcome], _IN_PRODUCT)
        in_product = stage.varying((*scores, *names))
        lines = np.hstack(
            [f.linear(stage.columns[f.name]) for f in self._features if f.name not in names]
        )
        lines -= lines[target].mean(axis=0)
        product = _product_kernel(stage, in_product)
        vectors, values = eigenpairs(product.factor)
        factor = (vectors * np.sqrt(values))[:, :_PRODUCT_RANK]
        lines = _leading(lines, arm)
        covariates = np.hstack([product.covariates, lines / (lines[target].std(axis=0) + 1e-6)])
        return Kernel(np.hstack([factor, lines]), covariates)


def _leading(lines: Floats, arm: Mask) -> Floats:
    """Of the linear kernel, the columns furthest off balance and the mixes that mend the others."""
    gap = lines[arm].mean(axis=0)
    order = np.argsort(-np.abs(gap).round(9), kind="stable")
    first, rest = order[:_BY_MEAN], order[_BY_MEAN:]
    # Any ridge correction of the gap lies close to the first terms of its Krylov sequence.
    within, direction = lines[arm][:, rest] - gap[rest], gap[rest]
    mixes = np.empty((len(rest), 0))
    for _ in range(min(_MIXES, len(rest))):
        direction = direction - mixes @ (direction @ mixes)
        direction /= np.linalg.norm(direction) + 1e-12
        mixes = np.column_stack([mixes, direction])
        direction = (within @ direction) @ within
    return np.hstack([lines[:, first], lines[:, rest] @ mixes])


def _product_kernel(stage: StageData, features: list[Feature]) -> Kernel:
    basis = AnovaBasis(tuple(additive_terms(features, stage.columns, 0)))
    return Kernel(
        tensor_factor(features, stage.columns, stage.size),
        basis.evaluate(stage.columns, stage.size),
    )
