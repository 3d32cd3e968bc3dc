"""The censoring model and the curves, against lifelines and against known truths."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize

from bdtr import Stage, Study
from bdtr.analysis.valuation import Valuer, reference_values
from bdtr.cohort import build_cohort
from bdtr.cohort.stages import stage_data
from bdtr.estimators.censoring.weights import Censoring, fit_censoring
from bdtr.estimators.weights import Excess, Weights
from bdtr.numerics.draws import Draws
from bdtr.study.settings import Settings

REFERENCE = Path(__file__).parents[1] / "reference"


@pytest.fixture(scope="module")
def trial():
    return pd.read_csv(REFERENCE / "survival.csv")


def one_stage(covariates=(), time="time", horizon=24, **keys):
    survival = {"time": time, "event": "died", "horizon": horizon}
    return Study(survival=survival, stages=[Stage(covariates=covariates, treatment="a")], **keys)


def censoring_of(table, study):
    (stage,) = stage_data(build_cohort(table, study))
    return fit_censoring(stage, stage.outcome[stage.seen])


def twice(table):
    """Both arms get the same patients, so that the treatment predicts nothing."""
    return pd.concat([table.assign(a=0), table.assign(a=1)], ignore_index=True)


def test_with_nothing_to_depend_on_the_weights_are_kaplan_meiers_despite_ties(trial):
    table = twice(trial)
    found = censoring_of(table, one_stage(time="quarters"))
    seen = found.stage.seen
    expected = 1 / table.staying_km.to_numpy()[found.stage.rows]
    np.testing.assert_allclose(found.weight[seen], expected[seen], rtol=1e-6)


def test_the_weights_are_close_to_a_cox_models(trial):
    found = censoring_of(trial, one_stage(["x"]))
    seen = found.stage.seen
    ours, cox = np.log(found.weight[seen]), -np.log(trial.staying_cox.to_numpy()[found.stage.rows])
    assert np.sqrt(np.mean((ours - cox[seen]) ** 2)) < 0.15 * cox[seen].std()


def test_useless_covariates_and_few_censored_leave_the_weights_even():
    rng, names = np.random.default_rng(1), [f"x{k}" for k in range(60)]
    table = pd.DataFrame(rng.normal(size=(400, 60)), columns=names)
    table = table.assign(a=rng.integers(0, 2, 400), time=rng.exponential(20, 400), died=1)
    table.loc[table.index[table.time < 20][:8], "died"] = 0
    found = censoring_of(table, one_stage(names))
    assert 1.01 < found.weight.max() < 1.25


def test_a_draws_weights_follow_an_exact_refit_to_its_bootstrap_weights(trial):
    found = censoring_of(trial, one_stage(["x"]))
    hazard, stage = found.hazard, found.stage
    bootstrap = Weights.plain(stage, Draws(2, 5), found).bootstrap(slice(0, 1))[0]
    levels = len(hazard.pieces.middle)

    def loss(theta):
        lost = (
            np.append(theta[:levels], 0)[hazard.pieces.censored_in] + hazard.design @ theta[levels:]
        )
        expected = replace(hazard, theta=theta).expected.sum(axis=1)
        return bootstrap @ (expected - stage.censored * lost) + hazard.penalty @ theta**2 / 2

    exact = Censoring(stage, replace(hazard, theta=minimize(loss, hazard.theta).x))
    moved = np.log(exact.weight[stage.seen] / found.weight[stage.seen])
    stepped = found.slope[stage.seen] @ ((bootstrap - 1) @ found.levers)
    assert np.std(stepped - moved) < 0.3 * np.std(moved)


def test_each_draw_has_its_own_weights_and_they_cancel_in_an_augmented_sum(trial):
    found = censoring_of(trial, one_stage(["x"]))
    stage, draws = found.stage, slice(0, 400)
    weights = Weights.plain(stage, Draws(400, 1), found)
    inverse, outcome = weights.inverse.at(draws), stage.outcome[stage.seen]
    np.testing.assert_allclose(inverse.mean(axis=0), weights.inverse.centre, rtol=0.1)

    martingale = found.martingale(stage.columns["x"], outcome, weights.inverse.centre)
    control = weights.control(inverse, Excess(np.zeros(stage.size), martingale), draws)
    plain = inverse @ outcome / stage.size
    assert plain.std() > 0.01
    assert (plain - control.mean(axis=1)).std() < 0.2 * plain.std()


def test_curves_errors_and_the_mean_are_kaplan_meiers(trial, quick_fit):
    expected = pd.read_csv(REFERENCE / "survival_curves.csv")
    fit = quick_fit(twice(trial), one_stage())
    found = fit.survival_curves(expected.time).query("policy == 'always 1'")
    np.testing.assert_allclose(found.survival, expected.survival, atol=0.003)
    np.testing.assert_allclose(found.standard_error, expected.standard_error, rtol=0.06)
    assert reference_values(fit)["always 1"].estimate == pytest.approx(
        expected["mean"].iloc[-1], abs=0.03
    )


def test_censoring_that_depends_on_arm_and_prognosis_is_allowed_for(quick_fit):
    rng, n = np.random.default_rng(2), 12_000
    x, a, noise = rng.uniform(-1, 1, n), rng.integers(0, 2, n), rng.weibull(2, n)
    death, lost = (
        noise * np.exp(2.8 + x),
        rng.exponential(np.exp(4 - 1.2 * a * (1 + x) / 2 - x / 2)),
    )
    table = pd.DataFrame({"x": x, "a": a, "time": np.minimum(death, lost), "died": death < lost})
    truth = np.minimum(death, 24).mean()
    blind, adjusted = (quick_fit(table, one_stage(names)) for names in ([], ["x"]))
    assert reference_values(blind)["always 1"].high < truth - 0.2
    assert reference_values(adjusted)["always 1"].estimate == pytest.approx(truth, abs=0.2)
    assert abs(adjusted.recommend(table).effect.mean()) < 0.3


def test_the_censored_count_for_the_time_that_they_were_seen_to_live():
    """Nine in ten survivors leave just before the horizon, which hides almost nothing."""
    rng, n = np.random.default_rng(3), 1000
    table = pd.DataFrame({"a": rng.integers(0, 2, n), "time": rng.exponential(40, n), "died": 1})
    lost = rng.uniform(23, 24.1, n)
    censored = table.assign(time=np.minimum(table.time, lost), died=table.time < lost)
    full, seen = (
        Valuer(build_cohort(data, one_stage()), Settings(seed=1)).among().value([np.ones(n, int)])
        for data in (table, censored)
    )
    assert seen.value == pytest.approx(full.value, abs=0.1 * full.variance**0.5)
    assert seen.variance == pytest.approx(full.variance, rel=0.05)
