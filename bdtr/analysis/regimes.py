"""Regimes from fits or from the user, turned into an arm for each stage's patients."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from bdtr.cohort import Cohort, Label, decode
from bdtr.cohort.blanks import fill_blanks
from bdtr.cohort.conditions import truth
from bdtr.cohort.stages import StageData
from bdtr.numerics.arms import NO_ARM
from bdtr.numerics.arrays import Indices, take_rows
from bdtr.numerics.kernels.features import Categorical
from bdtr.results.fitted import Fitted
from bdtr.runtime.errors import InputError, Notice
from bdtr.study.conditions import condition_names, looks_like_condition

# A label; a condition for the treated arm; conditions by label, the first that holds deciding and
# the reference arm otherwise; or a function of the patients.
GivenRule = Label | dict[Label, str] | Callable[[pd.DataFrame], Any]


def fitted_choices(fit: Fitted, cohort: Cohort, stages: Sequence[StageData]) -> list[Indices]:
    """Of a fit to the same cohort's codes. NO_ARM where the rule meets a new level."""
    choices = []
    for stage, result in zip(stages, fit.state.stages, strict=True):
        coded = take_rows(cohort.columns, stage.rows)
        columns = fill_blanks(coded, cohort.variables, result.guesses)
        arm = result.rule.decide(columns, stage.size, stage.allowed)
        for name in result.rule.variables:
            if isinstance(feature := result.features[name], Categorical):
                arm[~feature.seen(columns[name])] = NO_ARM
        choices.append(arm)
    return choices


def fixed_choices(arms: Sequence[int], stages: Sequence[StageData]) -> list[Indices]:
    """One arm for all at each stage. Those who may not have it keep their observed care."""
    return [
        _if_allowed(np.full(stage.size, arm), stage)
        for arm, stage in zip(arms, stages, strict=True)
    ]


def fixed_sequences(stages: Sequence[StageData], most: int) -> list[tuple[int, ...]]:
    """Every sequence of arms, or if there are more than `most`, those that keep to one."""
    counts = [stage.arm_count for stage in stages]
    if np.prod(counts) <= most:
        return list(product(*map(range, counts)))
    return [tuple(min(arm, count - 1) for count in counts) for arm in range(max(counts))]


def sequence_label(arms: Sequence[int], cohort: Cohort) -> str:
    labels = [str(cohort.treatment(number).label(arm)) for number, arm in enumerate(arms, 1)]
    return "always " * (len(labels) == 1) + " then ".join(labels)


def given_choices(
    regime: Any, cohort: Cohort, stages: Sequence[StageData], notices: list[Notice]
) -> list[Indices]:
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
        asked = _stage_choices(rule, cohort.take(stage.rows), stage.number)
        choices.append(_if_allowed(asked, stage))
        for code, found, what in (
            ("undecided", asked == NO_ARM, "no treatment"),
            ("barred_rule", asked != choices[-1], "a barred arm"),
        ):
            if found.any():
                message = f"The rule gave {what} for {found.sum()} patients; they keep their own."
                notices.append(Notice(code, message, stage=stage.number))
    return choices


def _if_allowed(arm: Indices, stage: StageData) -> Indices:
    if stage.allowed is None:
        return arm
    return np.where(stage.allowed[arm, np.arange(stage.size)], arm, NO_ARM)


def _stage_choices(rule: GivenRule, patients: Cohort, number: int) -> Indices:
    treatment, history = patients.treatment(number), patients.study.history(number)
    levels = treatment.levels or ()

    def arm_of(label: object) -> int:
        if (arm := treatment.code(label)) is None:
            raise InputError(
                f"Stage {number}: the rule gave {label!r}, and {treatment.name} is one of "
                f"{list(levels)}. Give one of those, or a condition such as 'age > 60'."
            )
        return arm

    if callable(rule):
        given = rule(decode(patients)[list(history)])
        labels = pd.Series(np.asarray(given, dtype=object).ravel())
        if len(labels) != patients.size:
            raise InputError(
                f"Stage {number}: the rule gave {len(labels)} labels for {patients.size} patients."
            )
        arms = {label: arm_of(label) for label in labels.dropna().unique()}
        return labels.map(arms).to_numpy(dtype=float, na_value=NO_ARM).astype(int)
    if isinstance(rule, dict):
        holds = [_holds(text, patients, number) for text in rule.values()]
        return np.select(holds, [arm_of(label) for label in rule], treatment.reference)
    if treatment.code(rule) is None and isinstance(rule, str) and looks_like_condition(rule):
        if len(levels) > 2:
            raise InputError(
                f"Stage {number} has {len(levels)} arms, so a lone condition does not say which to "
                f"give. Use a dict such as {{{levels[-1]!r}: {rule!r}}}, or a function."
            )
        return _holds(rule, patients, number).astype(int)
    return np.full(patients.size, arm_of(rule))


def _holds(condition: str, patients: Cohort, number: int) -> Indices:
    history = patients.study.history(number)
    if not set(condition_names(condition)) <= set(history):
        raise InputError(
            f"Stage {number}, rule {condition!r}: compare one of {', '.join(history)} with a value."
        )
    return truth(condition, patients.columns, patients.variables, f"Stage {number}, rule") == 1
