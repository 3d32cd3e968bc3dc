"""Reduced-rank smoothing-spline ANOVA bases: sums of terms, each a product of factors."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from math import prod

import numpy as np

from bdtr.numerics.arrays import Columns, Floats
from bdtr.numerics.kernels.features import Feature, Numeric
from bdtr.numerics.kernels.sobolev import smooth_basis


@dataclass(frozen=True)
class Factor:
    """One variable's linear columns, its first `rank` smooth ones, or both; or else a jump.

    The columns are centred on the stage's patients and have a total variance of one.
    """

    feature: Feature
    linear: bool
    rank: int
    centre: tuple[float, ...]
    scale: tuple[float, ...]
    # Of each smooth column on the variable's linear one. Where given, that trend is taken out.
    trend: tuple[float, ...] = ()
    # Where given, the one column says whether the variable is above this.
    cut: float | None = None

    @property
    def label(self) -> str:
        if self.cut is not None:
            return f"step({self.feature.name})"
        return f"s({self.feature.name})" if self.rank else self.feature.name

    def evaluate(self, columns: Columns) -> Floats:
        values = columns[self.feature.name]
        if self.cut is not None:
            return (np.heaviside(values - self.cut, 0)[:, None] - self.centre) / self.scale
        parts = _raw_parts(self.feature, values, self.linear, self.rank, self.trend)
        return (np.hstack(parts) - self.centre) / self.scale


def _raw_parts(
    feature: Feature, values: Floats, linear: bool, rank: int, trend: tuple[float, ...]
) -> list[Floats]:
    line = feature.linear(values)
    parts = [line] if linear else []
    if rank and isinstance(feature, Numeric):
        parts.append(smooth_basis(line[:, 0], rank))
        if trend:
            parts[-1] -= np.outer(trend, line).T
    return parts


def make_factor(
    feature: Feature, columns: Columns, *, linear: bool = True, rank: int = 0, detrend: bool = False
) -> Factor:
    """With `detrend` the smooth columns cannot stand in for the linear one."""
    rank, values, trend = min(rank, feature.max_rank), columns[feature.name], ()
    line, *curves = _raw_parts(feature, values, True, rank, ())
    parts = [line, *curves] if linear else curves
    if detrend and rank:
        centred = line[:, 0] - line.mean()
        trend = tuple((centred @ parts[-1] / (centred @ centred)).tolist())
        parts[-1] -= np.outer(trend, line).T
    centre = np.concatenate([part.mean(axis=0) for part in parts])
    scale = np.concatenate(
        [np.full(part.shape[1], np.sqrt(len(parts) * part.var(axis=0).sum())) for part in parts]
    )
    return Factor(feature, linear, rank, tuple(centre.tolist()), tuple(scale.tolist()), trend)


def step_factor(feature: Numeric, columns: Columns, cut: float) -> Factor:
    above = columns[feature.name] > cut
    return Factor(feature, False, 0, (float(above.mean()),), (float(above.std()),), cut=cut)


@dataclass(frozen=True)
class Term:
    """A product of factors that shares one prior scale. With no factors it is the intercept."""

    factors: tuple[Factor, ...] = ()

    @property
    def width(self) -> int:
        return prod(len(factor.centre) for factor in self.factors)

    @property
    def label(self) -> str:
        return ":".join(factor.label for factor in self.factors) or "intercept"

    @property
    def variables(self) -> frozenset[str]:
        return frozenset(factor.feature.name for factor in self.factors)

    @property
    def is_smooth(self) -> bool:
        return any(factor.rank for factor in self.factors)

    @property
    def has_step(self) -> bool:
        return any(factor.cut is not None for factor in self.factors)

    @property
    def form(self) -> tuple[frozenset[str], bool, bool]:
        """Equal for terms that differ at most in detail."""
        return self.variables, self.is_smooth, self.has_step


def _row_products(left: Floats, right: Floats) -> Floats:
    width = left.shape[1] * right.shape[1]
    return (left[:, :, None] * right[:, None, :]).reshape(len(left), width)


@dataclass(frozen=True)
class AnovaBasis:
    terms: tuple[Term, ...]

    @property
    def width(self) -> int:
        return sum(term.width for term in self.terms)

    def per_column(self, values: Sequence[object]) -> Floats:
        """One value a term, repeated for each of the term's columns."""
        return np.repeat(np.array(values), [term.width for term in self.terms])

    def evaluate(self, columns: Columns, rows: int) -> Floats:
        """(rows, width) design matrix."""
        # By columns, which suits both this loop and products with a few draws at a time.
        design = np.empty((rows, self.width), order="F")
        # A product's factors are mostly single columns, which other terms have too.
        narrow = {f for term in self.terms for f in term.factors if len(f.centre) == 1}
        known, start = {factor: factor.evaluate(columns) for factor in narrow}, 0
        for term in self.terms:
            blocks = [known[f] if f in known else f.evaluate(columns) for f in term.factors]
            blocks = blocks or [np.ones((rows, 1))]
            design[:, start : start + term.width] = reduce(_row_products, blocks)
            start += term.width
        return design


def additive_terms(
    features: Sequence[Feature], columns: Columns, rank: int, *, detrend: bool = False
) -> list[Term]:
    """A linear or categorical term for each variable, and a smooth one where it can bend."""
    terms = []
    for feature in features:
        terms.append(Term((make_factor(feature, columns),)))
        if rank and feature.max_rank:
            terms.append(
                Term((make_factor(feature, columns, linear=False, rank=rank, detrend=detrend),))
            )
    return terms


def shared_rank(features: Sequence[Feature], *, budget: int, most: int) -> int:
    """Smooth functions per variable, so that all of them together stay near `budget`."""
    bending = sum(feature.max_rank > 0 for feature in features)
    return max(1, min(most, budget // max(1, bending)))
