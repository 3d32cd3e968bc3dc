"""Score a fit, or a held-out evaluation, against a scenario's truth."""

from __future__ import annotations

import math
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bdtr.simulation.scenario import Scenario
from bdtr.simulation.truth import Performance, performance, reference
from bdtr.study.methods import METHODS

if TYPE_CHECKING:
    from bdtr.api.fit import Fit

# Flat names such as "share_1" or "gamma_1.covered".
Scores = dict[str, float]

SURE_AGREEMENT = 0.975
_WARNINGS = ("weak_instrument", "heavy_weights")
# Each of these patients costs a quantile over all draws, so there are fewer than for the value.
_EFFECT_PATIENTS = 500
_NORMAL_95 = 1.959964


def score_fit(scenario: Scenario, fit: Fit, method: str, data: pd.DataFrame, seed: int) -> Scores:
    """Everything that any table needs from one fit to `data`. `seed` picks the fresh patients."""
    true = _performance(scenario, fit, seed)
    warned = {notice.code for notice in fit.notices}
    scores = {
        "value": true.value.everyone,
        **({} if math.isnan(true.gain) else {"gain": true.gain}),
        "share": true.share,
        **{f"share_{stage}": share for stage, share in enumerate(true.stage_shares, start=1)},
        **{code: float(code in warned) for code in _WARNINGS},
        **_ee_gamma(scenario, fit),
    }
    parts = METHODS[method]
    rests_on_q = parts.is_augmented and parts.treatment_weights != "propensity"
    if len(scenario.study.stages) > 1 and rests_on_q:
        known = _complete_at(2, scenario, data)
        error = fit.pseudo_outcome(known, stage=1) - scenario.pseudo_outcome(1, known)
        scores["pseudo_outcome_mse"] = float(np.mean(error**2))
    if parts.q_function == "sampled_gp":
        scores |= _thresholds(scenario, fit) | _effects(scenario, fit, seed) | _convergence(fit)
        scores |= _posterior(scenario, fit, true.value.complete)
    return scores


def score_evaluation(scenario: Scenario, result: Any, seed: int) -> Scores:
    """The estimand is the mean true value of the regimes learned on the training parts."""
    values = [_performance(scenario, fit, seed).value.complete for fit in result.regimes]
    value = float(np.mean(values))
    gain = scenario.direction * (value - reference(scenario.name).observed_care.complete)
    scores: Scores = {}
    for name, truth in (("value", value), ("improvement", gain)):
        found = getattr(result, name)
        scores |= _interval(f"heldout_{name}", found.estimate, found.low, found.high, truth)
    return scores


def _performance(scenario: Scenario, fit: Fit, seed: int) -> Performance:
    return performance(scenario, lambda stage, frame: fit.decide(frame, stage=stage), seed)


def _complete_at(stage: int, scenario: Scenario, data: pd.DataFrame) -> pd.DataFrame:
    return data.dropna(subset=list(scenario.study.history(stage)))


def _interval(name: str, estimate: float, low: float, high: float, truth: float) -> Scores:
    """An interval that could not be computed counts as a miss, and as infinitely wide."""
    width = float(high) - float(low)
    return {
        f"{name}.covered": float(low <= truth <= high),
        f"{name}.width": math.inf if math.isnan(width) else width,
        f"{name}.error": float(estimate - truth),
    }


def _ee_gamma(scenario: Scenario, fit: Fit) -> Scores:
    scores: Scores = {}
    for stage, truth in scenario.gamma.items():
        found = fit.gamma_ee(stage)
        if found is not None:
            gamma, margin = found.estimate[0], _NORMAL_95 * found.standard_error[0]
            scores |= _interval(f"gamma_ee_{stage}", gamma, gamma - margin, gamma + margin, truth)
    return scores


def _posterior(scenario: Scenario, fit: Fit, own_value: float) -> Scores:
    targets = {f"gamma_{t}": (f"gamma_{t}", gamma) for t, gamma in scenario.gamma.items()}
    targets["own_value"] = ("value_1", own_value)
    targets["best_value"] = ("value_1", reference(scenario.name).best.complete)
    posterior = fit.idata.posterior
    scores: Scores = {}
    for name, (variable, truth) in targets.items():
        draws = posterior[variable].values if variable in posterior else [math.nan]
        median, low, high = np.quantile(draws, [0.5, 0.025, 0.975])
        scores |= _interval(name, median, low, high, truth)
    return scores


def _thresholds(scenario: Scenario, fit: Fit) -> Scores:
    scores: Scores = {}
    for stage, truth in scenario.thresholds.items():
        found = fit.threshold(stage)
        ends = (math.nan,) * 3 if found is None else (found.estimate, found.low, found.high)
        scores |= _interval(f"threshold_{stage}", *ends, truth)
    return scores


def _effects(scenario: Scenario, fit: Fit, seed: int) -> Scores:
    """Per-patient intervals on fresh patients under observed care, where the history is known."""
    fresh = scenario.simulate(_EFFECT_PATIENTS, seed=seed)
    scores: Scores = {}
    for stage in range(1, len(scenario.study.stages) + 1):
        patients = _complete_at(stage, scenario, fresh)
        truth = scenario.contrast(stage, patients)
        advice = fit.recommend(patients, stage=stage)
        columns = ["effect", "effect_low", "effect_high", "agreement"]
        effect, low, high, agreement = advice[columns].to_numpy(float, na_value=np.nan).T
        scores |= {
            f"effect_{stage}.covered": float(np.mean((low <= truth) & (truth <= high))),
            f"effect_{stage}.width": float(np.median(high - low)),
            f"effect_{stage}.error": float(np.mean(effect - truth)),
            f"sure_{stage}": float(np.mean(agreement > SURE_AGREEMENT)),
        }
    return scores


def _convergence(fit: Fit) -> Scores:
    if fit.convergence is None:
        return {}
    return {name: float(x) for name, x in asdict(fit.convergence).items() if x is not None}
