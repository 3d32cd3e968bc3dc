"""A rule in words that a clinician could apply by hand."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import groupby

import numpy as np

from bdtr.cohort import Variable
from bdtr.estimators.rules.rule import Rule
from bdtr.numerics.kernels.features import Categorical, Feature, Numeric
from bdtr.numerics.kernels.plain import Piece


@dataclass(frozen=True)
class Threshold:
    """Where a rule in one number changes arm. The 95% limits are NaN without draws."""

    variable: str
    estimate: float
    low: float
    high: float
    treats_above: bool


def threshold(rule: Rule, spread: Rule | None) -> Threshold | None:
    """For a rule that is linear in one number. The draws of `spread` give the interval."""
    names = rule.basis.variables
    if len(names) != 1 or rule.basis.products != ((), (Piece(names[0]),)):
        return None
    intercept, slope = rule.coefficients[0]
    if slope == 0:
        return None
    low = high = np.nan
    if spread is not None:
        # A draw that points the other way agrees with no finite cut, so it widens both ends.
        intercepts, slopes = spread.draws[:, 0].T
        same_way = slopes * slope > 0
        cuts = -intercepts / np.where(same_way, slopes, 1)
        low = np.quantile(np.where(same_way, cuts, -np.inf), 0.025, method="lower")
        high = np.quantile(np.where(same_way, cuts, np.inf), 0.975, method="higher")
    return Threshold(names[0], float(-intercept / slope), float(low), float(high), bool(slope > 0))


def describe(
    rule: Rule,
    spread: Rule | None,
    treatment: Variable,
    features: Mapping[str, Feature],
    variables: Mapping[str, Variable],
    arm_shares: tuple[float, ...],
) -> str:
    treated_share = arm_shares[1]
    other, treated = (repr(label) for label in treatment.levels or ())
    everyone = f"give {treated if treated_share > 0.5 else other} to everyone"
    names = rule.basis.variables
    if not names:
        return everyone
    feature, interval = features[names[0]], ""
    if len(names) > 1:
        condition = f"{_formula(rule, features, variables)} ≥ 0"
    elif isinstance(feature, Categorical) or feature.distinct == 2:
        condition = _levels(rule, feature, variables[feature.name])
    elif cut := threshold(rule, spread):
        sign = ">" if cut.treats_above else "<"
        condition = f"{cut.variable} {sign} {_rounded(cut.estimate, feature)}"
        if np.isfinite([cut.low, cut.high]).all():
            interval = (
                f"; 95% interval {_rounded(cut.low, feature)} to {_rounded(cut.high, feature)}"
            )
        elif spread is not None:
            interval = "; the data do not bound this threshold"
    else:
        condition = _ranges(rule, feature)
    if treated_share in (0, 1):
        is_open = len(names) > 1 or threshold(rule, None)
        return (
            f"{everyone} like these patients (in full: {treated} if {condition})"
            if is_open
            else everyone
        )
    return f"give {treated} if {condition}, otherwise {other}{interval}"


def _rounded(value: float, feature: Numeric) -> str:
    """To about a thousandth of the variable's range."""
    decimals = 2 - int(np.floor(np.log10(feature.upper_fence - feature.lower_fence) - 0.3))
    return f"{round(value, decimals) + 0.0:.{max(decimals, 0)}f}"


def _levels(rule: Rule, feature: Feature, variable: Variable) -> str:
    codes = feature.codes if isinstance(feature, Categorical) else (feature.low, feature.high)
    scores = rule.score({feature.name: np.array(codes, dtype=float)}, len(codes))[0]
    labels = [
        repr(variable.levels[int(code)]) if variable.levels else f"{code:g}"
        for code, score in zip(codes, scores, strict=True)
        if score >= 0
    ]
    return f"{feature.name} is {' or '.join(labels)}"


def _ranges(rule: Rule, feature: Numeric) -> str:
    """The stretches of one number's range where a curved rule treats."""
    grid = np.union1d(
        np.linspace(feature.lower_fence, feature.upper_fence, 8001), [feature.low, feature.high]
    )
    treats = rule.score({feature.name: grid}, len(grid))[0] >= 0
    parts = []
    for is_treated, run in groupby(range(len(grid)), key=lambda index: treats[index]):
        indices = list(run)
        start, end = (_rounded(grid[index], feature) for index in (indices[0], indices[-1]))
        if not is_treated:
            continue
        if indices[0] == 0:
            parts.append(f"{feature.name} < {end}")
        elif indices[-1] == len(grid) - 1:
            parts.append(f"{feature.name} > {start}")
        else:
            parts.append(f"{start} < {feature.name} < {end}")
    return " or ".join(parts)


def _formula(rule: Rule, features: Mapping[str, Feature], variables: Mapping[str, Variable]) -> str:
    """The score, each coefficient with enough digits that rounding moves it by under 0.001."""
    ends = {
        name: np.array([f.lower_fence, f.upper_fence]) if isinstance(f, Numeric) else np.zeros(2)
        for name, f in features.items()
    }
    reach = np.nan_to_num(np.abs(rule.basis.evaluate(ends, 2)).max(axis=0))
    text = ""
    terms = zip(rule.coefficients[0], rule.basis.labels(variables), reach, strict=True)
    for index, (coefficient, label, size) in enumerate(terms):
        digits = int(np.clip(np.ceil(np.log10(abs(coefficient) * (size or 1) + 1e-12)) + 3, 2, 12))
        number = np.format_float_positional(abs(coefficient), digits, fractional=False, trim="-")
        if index == 0:
            text = f"-{number}" if coefficient < 0 else number
        else:
            text += f" {'-' if coefficient < 0 else '+'} {number} * {label}"
    return text
