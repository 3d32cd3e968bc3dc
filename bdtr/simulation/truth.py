"""The true value of a regime, and how often it gives the best treatment.

A regime's value is the best value less its regret: the sum of |true contrast| over the decisions
it gets wrong. Regret carries none of the outcome's noise, so a few patients measure it closely.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd

from bdtr.numerics.arrays import Floats
from bdtr.simulation.catalogue import get_scenario
from bdtr.simulation.scenario import Policy, Scenario

FRESH_PATIENTS = 2_000
REFERENCE_PATIENTS = 2_000_000
_CHUNK = 100_000


@dataclass(frozen=True)
class Value:
    """An expected final outcome among all patients, and among those complete at stage 1."""

    everyone: float
    complete: float


@dataclass(frozen=True)
class Performance:
    value: Value
    # The share given a best treatment at every stage, and at each. In a tie both arms are best.
    share: float
    stage_shares: list[float]


@dataclass(frozen=True)
class Reference:
    best: Value
    observed_care: Value


def performance(scenario: Scenario, policy: Policy, seed: int) -> Performance:
    """How a policy does on fresh patients, who follow it from the first stage on."""
    patients = scenario.rollout(policy, FRESH_PATIENTS, seed)
    regret = _regret(scenario, patients.frame)
    loss = scenario.direction * regret.sum(axis=0)
    best = reference(scenario.name).best
    value = Value(
        everyone=float(best.everyone - loss.mean()),
        complete=float(best.complete - loss[patients.complete_at_stage_1].mean()),
    )
    right = regret == 0
    return Performance(value, float(right.all(axis=0).mean()), right.mean(axis=1).tolist())


@cache
def reference(name: str) -> Reference:
    """The values of a scenario's best regime and of observed care, from one large cohort."""
    scenario = get_scenario(name)
    chunks = []
    for seed in range(REFERENCE_PATIENTS // _CHUNK):
        patients = scenario.rollout(None, _CHUNK, seed)
        best = scenario.best_value(1, patients.frame)
        observed = best - scenario.direction * _regret(scenario, patients.frame).sum(axis=0)
        complete = patients.complete_at_stage_1
        chunks.append([(value.mean(), value[complete].mean()) for value in (best, observed)])
    return Reference(*(Value(*means) for means in np.mean(chunks, axis=0).tolist()))


def _regret(scenario: Scenario, frame: pd.DataFrame) -> Floats:
    """What each decision in the frame loses against the best one; shape (stages, patients)."""
    rows = []
    for stage, spec in enumerate(scenario.study.stages, start=1):
        arm = np.where(frame[spec.treatment] == spec.treated, 1, -1)
        rows.append(np.maximum(-arm * scenario.direction * scenario.contrast(stage, frame), 0))
    return np.array(rows)
