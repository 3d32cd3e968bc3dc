"""Apply a fitted stage to new patients."""

import numpy as np
import pandas as pd

from bdtr.cohort import EncodedPatients, encode_patients
from bdtr.estimators.rules.rule import agreement
from bdtr.numerics.arrays import Floats, row_blocks, take_rows
from bdtr.numerics.kernels.features import Categorical
from bdtr.results.state import StageResult, State


def encode(state: State, stage: StageResult, data: pd.DataFrame) -> EncodedPatients:
    """As `encode_patients`, with levels that this stage's own patients lacked counted as unseen."""
    patients = encode_patients(data, state.study, state.variables, stage.number)
    for name, values in patients.columns.items():
        feature, levels = stage.features[name], state.variables[name].levels or ()
        if isinstance(feature, Categorical):
            for code in set(range(len(levels))) - set(feature.codes):
                unseen = values == code
                patients.problems[name][unseen] = (
                    f"{name} {levels[code]!r} was not seen at this stage"
                )
                values[unseen] = np.nan
    return patients


def treatments(state: State, stage: StageResult, patients: EncodedPatients) -> pd.Series:
    arm = stage.rule.decide(patients.columns, len(patients.index))
    labels = state.treatment(stage.number).levels
    chosen = pd.array(list(labels or ())).take(arm.astype(int), allow_fill=True)
    return pd.Series(chosen, index=patients.index, name="treatment")


def recommendations(state: State, stage: StageResult, patients: EncodedPatients) -> pd.DataFrame:
    size, treatment = len(patients.index), treatments(state, stage, patients)
    agreeing = np.full(size, np.nan)
    if state.settings.is_bayesian:
        agreeing = agreement(stage.rule, patients.columns, size)
    effect, low, high, benefit = _effects(state, stage, patients)
    table = {
        "treatment": treatment.array,
        "agreement": agreeing,
        "effect": effect,
        "effect_low": low,
        "effect_high": high,
        "prob_benefit": benefit,
        "note": _notes(stage, patients, treatment.isna().to_numpy(), np.isnan(effect)),
    }
    return pd.DataFrame(table, index=patients.index)


def table(state: State, data: pd.DataFrame, number: int) -> pd.DataFrame:
    """`recommendations` for a file: led by the patient's id (or row, from 1) and the stage."""
    stage = state.stages[number - 1]
    patients = encode(state, stage, data)
    found = recommendations(state, stage, patients).reset_index(drop=True)
    found.insert(0, "stage", number)
    name = "id" if state.study.id in found else state.study.id
    if patients.ids is not None and name:
        found.insert(0, name, patients.ids)
    elif state.study.id and patients.index.name == state.study.id:
        found.insert(0, name, patients.index)
    else:
        found.insert(0, "row", found.index + 1)
    # Stages may have labels of different types, and their tables are stacked.
    return found.astype({"treatment": object})


def _effects(state: State, stage: StageResult, patients: EncodedPatients) -> Floats:
    """(4, patients): the contrast, its 95% limits and the probability of benefit."""
    size = len(patients.index)
    found = np.full((4, size), np.nan)
    if stage.q is None:
        return found
    draws = stage.q.contrast_draws
    complete = np.ones(size, dtype=bool)
    for values in patients.columns.values():
        complete &= ~np.isnan(values)
    sign = 1 if state.study.goal == "maximize" else -1
    for block in row_blocks(int(complete.sum()), max(draws.shape)):
        rows = np.flatnonzero(complete)[block]
        contrast = stage.q.gains(take_rows(patients.columns, rows), len(rows))[:, 0].T.copy()
        found[0, rows] = contrast.mean(axis=1)
        if state.settings.is_bayesian:
            contrast.sort(axis=1)
            found[1:3, rows] = np.quantile(contrast, [0.025, 0.975], axis=1)
            found[3, rows] = (sign * contrast > 0).mean(axis=1)
    return found


def _notes(
    stage: StageResult, patients: EncodedPatients, no_choice: Floats, no_effect: Floats
) -> Floats:
    notes = np.full(len(patients.index), "", dtype=object)

    def add(rows: Floats, text: object) -> None:
        notes[rows] += np.where(notes[rows] == "", "", "; ").astype(object) + text

    for problem in patients.problems.values():
        add(problem != "", problem[problem != ""])
    if stage.q is None:
        add(np.ones(len(notes), dtype=bool), "this method gives no effect estimate")
    add((no_choice | no_effect) & (notes == ""), "a formula is undefined at these values")
    for name, values in patients.columns.items():
        feature = stage.features[name]
        if not isinstance(feature, Categorical):
            outside = (values < feature.low) | (values > feature.high)
            add(
                outside,
                f"{name} is outside the fitted range, {feature.low:.6g} to {feature.high:.6g}",
            )
    return notes
