"""Regimes from fits or from the user, turned into an arm for each stage's patients."""

import operator
import re
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bdtr.cohort import Cohort, Label, Variable, decode
from bdtr.cohort.stages import StageData
from bdtr.numerics.arms import NO_ARM
from bdtr.numerics.arrays import Floats, Mask
from bdtr.numerics.kernels.features import Categorical
from bdtr.results.fitted import Fitted
from bdtr.runtime.errors import InputError, Notice

GivenRule = Label | Callable[[pd.DataFrame], Any]

_COMPARISONS = {
    ">=": operator.ge,
    "<=": operator.le,
    "==": operator.eq,
    "!=": operator.ne,
    ">": operator.gt,
    "<": operator.lt,
}
_CONDITION = re.compile(rf"(.+?)({'|'.join(_COMPARISONS)})(.+)")


def fitted_choices(fit: Fitted, stages: Sequence[StageData]) -> list[Floats]:
    """Of a fit to the same cohort's codes. NO_ARM where the rule meets a new level."""
    choices = []
    for stage, result in zip(stages, fit.state.stages, strict=True):
        arm = result.rule.decide(stage.columns, stage.size, stage.allowed)
        for name in result.rule.variables:
            if isinstance(feature := result.features[name], Categorical):
                arm[~feature.seen(stage.columns[name])] = NO_ARM
        choices.append(arm)
    return choices


def given_choices(
    regime: Any, cohort: Cohort, stages: Sequence[StageData], notices: list[Notice]
) -> list[Floats]:
    """Each rule sees only its stage's history. Patients given no label keep their observed care."""
    if isinstance(regime, Fitted):
        notices.append(
            Notice(
                "given_fit",
                "A fit was valued on all of these patients.",
                "If it was learned from them, the value is optimistic: evaluate its method.",
            )
        )
        rules: Any = [partial(regime.decide, stage=n + 1) for n in range(len(regime.study.stages))]
    elif callable(regime):
        rules = [partial(regime, stage.number) for stage in stages]
    else:
        rules = list(regime) if isinstance(regime, list | tuple) else [regime]
    if len(rules) != len(stages):
        raise InputError(f"The study has {len(stages)} stage(s), and the regime has {len(rules)}.")
    choices = []
    for stage, rule in zip(stages, rules, strict=True):
        history = decode(cohort.take(stage.rows))[list(cohort.study.history(stage.number))]
        treatment = cohort.variables[stage.spec.treatment]
        choices.append(_stage_choices(rule, history, treatment, stage.number))
        if undecided := int((choices[-1] == NO_ARM).sum()):
            message = f"The rule gave no treatment for {undecided} patients; they keep their own."
            notices.append(Notice("undecided", message, stage=stage.number))
    return choices


def _stage_choices(
    rule: GivenRule, history: pd.DataFrame, treatment: Variable, number: int
) -> Floats:
    levels = treatment.levels or ()
    if callable(rule):
        labels = pd.Series(np.asarray(rule(history), dtype=object).ravel())
        if len(labels) != len(history):
            raise InputError(
                f"Stage {number}: the rule gave {len(labels)} labels for {len(history)} patients."
            )
    elif _arm(rule, levels) is None and isinstance(rule, str) and _CONDITION.match(rule):
        return _holds(rule, history, number).astype(int)
    else:
        labels = pd.Series([rule] * len(history), dtype=object)
    arms = {label: _arm(label, levels) for label in labels.dropna().unique()}
    if unknown := [label for label, arm in arms.items() if arm is None]:
        raise InputError(
            f"Stage {number}: the rule gave {unknown[0]!r}, and {treatment.name} is one of "
            f"{list(levels)}. Give one of those, or a condition such as 'age > 60'."
        )
    return labels.map(arms).to_numpy(dtype=float, na_value=NO_ARM).astype(int)


def _arm(label: object, levels: tuple[Label, ...]) -> int | None:
    for arm, level in enumerate(levels):
        if label == level or str(label) == str(level):
            return arm
    return None


def _holds(condition: str, history: pd.DataFrame, number: int) -> Mask:
    """Comparisons of a variable with a value, joined by `and` and `or`. Nothing is run as code."""
    alternatives = [
        np.all([_compare(part, history, number) for part in clause.split(" and ")], axis=0)
        for clause in condition.split(" or ")
    ]
    return np.any(alternatives, axis=0)


def _compare(comparison: str, history: pd.DataFrame, number: int) -> Mask:
    where = f"Stage {number}, rule {comparison.strip()!r}"
    match = _CONDITION.fullmatch(comparison)
    if match is None or (name := match[1].strip(" `")) not in history:
        raise InputError(f"{where}: compare one of {', '.join(history.columns)} with a value.")
    column, sign, value = history[name], match[2], match[3].strip(" '\"")
    if pd.api.types.is_numeric_dtype(column):
        if np.isnan(limit := pd.to_numeric(value, errors="coerce")):
            raise InputError(f"{where}: {name} is a number, and {value!r} is not.")
        return _COMPARISONS[sign](column, limit).to_numpy()
    levels = sorted(column.astype(str).unique())
    if sign not in ("==", "!=") or value not in levels:
        raise InputError(f"{where}: {name} is a category; use == or != with one of {levels}.")
    return _COMPARISONS[sign](column.astype(str), value).to_numpy()
