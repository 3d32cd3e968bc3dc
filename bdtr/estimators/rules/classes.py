"""The linear and spline rule classes, and their standardised form for fitting."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from bdtr.cohort.stages import StageData
from bdtr.numerics.arrays import Floats, snap
from bdtr.numerics.kernels.features import Numeric
from bdtr.numerics.kernels.plain import Piece, PlainBasis, linear_basis, linear_pieces

_MAX_PRODUCTS = 15


@dataclass(frozen=True)
class RuleClass:
    basis: PlainBasis
    # (patients, width) standardised columns; their coefficients times `to_user` are the user's.
    design: Floats
    to_user: Floats
    # Penalty matrices: a light one that steadies rare levels, and one on the spline's bends.
    steadying: Floats
    roughness: Floats


def rule_class(stage: StageData) -> RuleClass:
    features = stage.rule_features
    basis = linear_basis(features)
    linear_width = len(basis.products)
    if stage.spec.rule_class == "spline":
        basis = PlainBasis(basis.products + _bends(stage))
    # Fencing keeps one wild value from tilting the whole rule.
    fenced = {
        f.name: f.fenced(stage.columns[f.name]) if isinstance(f, Numeric) else stage.columns[f.name]
        for f in features
    }
    raw = basis.evaluate(fenced, stage.size)
    centre, scale = raw.mean(axis=0), raw.std(axis=0)
    centre[0], scale[scale == 0] = 0, 1
    steadying = np.diag(np.append(0.0, np.ones(len(scale) - 1)))
    for index, pieces in enumerate(basis.products[linear_width:], linear_width):
        if pieces[0].function == "hinge":
            # Changes of slope are penalised per sd of the variable, wherever the knot lies.
            scale[index] = fenced[pieces[0].variable].std()
    for feature in features:
        levels = [basis.products.index((piece,)) for piece in linear_pieces(feature)]
        if not isinstance(feature, Numeric) or feature.distinct == 2:
            # On the spread of the levels' effects, so that the reference level is not special.
            scale[levels] = np.ptp(raw[:, levels], axis=0)
            steadying[np.ix_(levels, levels)] = 2 * (np.eye(len(levels)) - 1 / (len(levels) + 1))
    to_user = np.diag(1 / scale)
    to_user[:, 0] -= centre / scale
    roughness = np.diag((np.arange(len(scale)) >= linear_width).astype(float))
    return RuleClass(basis, snap((raw - centre) / scale), to_user, steadying, roughness)


def _bends(stage: StageData) -> tuple[tuple[Piece, ...], ...]:
    """A linear spline in each number, and the products of pairs of variables."""
    features = stage.rule_features
    numbers = [feature for feature in features if feature.max_rank]
    knots = 7 if len(numbers) <= 3 else 3
    bends: list[tuple[Piece, ...]] = []
    for feature in numbers:
        values = stage.columns[feature.name]
        places = np.unique(np.quantile(values, np.arange(1, knots + 1) / (knots + 1)))
        inside = places[(places > values.min()) & (places < values.max())]
        bends += [(Piece(feature.name, "hinge", float(place)),) for place in inside]
    pieces = [
        [Piece(f.name, "centred", float(np.median(stage.columns[f.name])))]
        if isinstance(f, Numeric)
        else linear_pieces(f)
        for f in features
    ]
    products = [(a, b) for left, right in combinations(pieces, 2) for a in left for b in right]
    return (*bends, *(products if len(products) <= _MAX_PRODUCTS else ()))
