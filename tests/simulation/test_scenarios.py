import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from bdtr.runtime.errors import InputError
from bdtr.simulation import SCENARIOS, get_scenario, model_path, simulate

N = 40_000
every_scenario = pytest.mark.parametrize("scenario", SCENARIOS.values(), ids=SCENARIOS)


def stages(scenario):
    return enumerate(scenario.study.stages, start=1)


def as_numbers(frame):
    """An intercept and the standardised columns, with categories as indicators."""
    numbers = pd.get_dummies(frame, drop_first=True).to_numpy(float)
    return np.column_stack([np.ones(len(frame)), (numbers - numbers.mean(0)) / numbers.std(0)])


def largest_z(residual, frame):
    """How far the residual is from mean zero given the columns, their squares and products."""
    x = as_numbers(frame)
    rows, columns = np.triu_indices(x.shape[1])
    terms = residual[:, None] * x[:, rows] * x[:, columns]
    return np.abs(terms.mean(0) / terms.std(0) * np.sqrt(len(x))).max()


def forced(scenario, stage, label):
    """Observed care before the stage, one arm at it, and the best treatments after it."""
    observed = scenario.simulate(N, seed=1, complete=True)

    def policy(at, frame):
        if at < stage:
            return observed[scenario.study.stages[at - 1].treatment]
        return np.full(N, label) if at == stage else scenario.best_treatment(at, frame)

    return scenario.rollout(policy, N, 1)


@every_scenario
def test_true_contrast_and_value_match_brute_force(scenario):
    observed = scenario.simulate(N, seed=1, complete=True)
    for stage, spec in stages(scenario):
        (other,) = set(observed[spec.treatment]) - {spec.treated}
        treated, untreated = (forced(scenario, stage, arm).outcome for arm in (spec.treated, other))
        history = observed[list(scenario.study.history(stage))]
        error = treated - untreated - scenario.contrast(stage, history)
        # With additive noise the difference is exact; the demo's rounding is all that is left.
        assert np.abs(error).max() < 1e-9 or largest_z(error, history) < 4.5
        best = np.where(scenario.best_treatment(stage, history) == spec.treated, treated, untreated)
        assert largest_z(best - scenario.best_value(stage, history), history) < 4.5


def logistic_regression(x, y):
    """Coefficients and their standard errors, by Newton's method."""
    beta = np.zeros(x.shape[1])
    for _ in range(12):
        p = expit(x @ beta)
        information = (x.T * (p * (1 - p))) @ x
        beta += np.linalg.solve(information, x.T @ (y - p))
    return beta, np.sqrt(np.diag(np.linalg.inv(information)))


@pytest.mark.parametrize("name", sorted(set(SCENARIOS) - {"sim1", "sim3"}))
def test_missingness_follows_assumption_6(name):
    scenario = SCENARIOS[name]
    masked, full = (simulate(name, N, seed=2, complete=complete) for complete in (False, True))
    for stage, gamma in scenario.gamma.items():
        spec, following = scenario.study.stages[stage - 1 : stage + 1]
        missing = masked[list(following.covariates)].isna().any(axis=1).to_numpy()
        history = [*scenario.study.history(stage), spec.treatment]
        u = [column for column in history if column not in spec.instruments]
        x = np.column_stack([scenario.pseudo_outcome(stage, full), as_numbers(full[u])])
        beta, error = logistic_regression(x, missing)
        assert abs(beta[0] - gamma) < 4 * error[0] < 0.15 * abs(gamma)
        others = full[[*spec.instruments, *following.covariates]]
        assert largest_z(missing - expit(x @ beta), others) < 4.5


@pytest.mark.parametrize("alpha", [-0.2, 0.4])
def test_simulation_3_has_the_stated_violation(alpha):
    masked, d = (simulate(f"sim3:{alpha}", N, seed=2, complete=c) for c in (False, True))
    linear = -2 + d.a1 - d.y1 + 2 * d.x21**2 - d.x22
    x = np.column_stack([np.ones(N), linear, d.a1 * d.x11])
    beta, error = logistic_regression(x, masked.x22.isna().to_numpy())
    assert (np.abs(beta - [0, 1, alpha]) < 4 * error).all()


def test_simulation_3_reduces_to_simulation_2():
    pd.testing.assert_frame_equal(simulate("sim3:0", 500, seed=1), simulate("sim2", 500, seed=1))


@pytest.mark.parametrize(
    ("name", "missing", "value"),
    [
        ("sim1", {"x12": 0.132}, 2),
        ("sim2", {"x12": 0.132, "x22": 0.174}, 2),
        ("sim2-printed", {"x12": 0.132, "x22": 0.368}, 1),
        ("monitoring", {"v": 0.305}, 0.8),
    ],
)
def test_missing_shares_and_best_values(name, missing, value):
    n, scenario = 400_000, get_scenario(name)
    shares = simulate(name, n, seed=3).isna().mean()
    assert shares[shares > 0].to_dict() == pytest.approx(missing, abs=0.003)
    outcome = scenario.rollout(scenario.best_treatment, n, 3).outcome
    assert outcome.mean() == pytest.approx(value, abs=4 * outcome.std() / n**0.5)


@every_scenario
def test_best_treatment_changes_at_the_threshold(scenario):
    frame = scenario.simulate(2000, seed=4, complete=True)
    for stage, threshold in scenario.thresholds.items():
        (variable,) = scenario.study.stages[stage - 1].rule
        apart = frame[frame[variable] != threshold]
        table = pd.crosstab(apart[variable] > threshold, scenario.best_treatment(stage, apart))
        assert table.shape == (2, 2) and (table == 0).sum().sum() == 2


@every_scenario
def test_masking_changes_nothing_else(scenario):
    masked, full = (scenario.simulate(500, seed=5, complete=complete) for complete in (False, True))
    assert masked.isna().any().any() and full.notna().all().all()
    pd.testing.assert_frame_equal(masked.fillna(full), full)
    rollout = scenario.rollout(None, 500, 5)
    pd.testing.assert_frame_equal(rollout.frame, full)
    first = list(scenario.study.history(1))
    assert (rollout.complete_at_stage_1 == masked[first].notna().all(axis=1)).all()
    assert not full.equals(scenario.simulate(500, seed=6, complete=True))


@every_scenario
def test_a_policy_sees_the_history_and_nothing_later(scenario):
    def policy(stage, frame):
        assert set(frame) == {"patient", *scenario.study.history(stage)}
        return scenario.best_treatment(stage, frame)

    scenario.rollout(policy, 10, 0)


@every_scenario
def test_a_scenario_is_titled_as_simulated(scenario):
    assert "simulated" in scenario.study.title.lower()


def test_the_sepsis_study_file_is_not_titled_as_simulated():
    assert "simulated" not in model_path("sepsis").read_text().lower()


def test_the_sepsis_cohort_has_the_papers_shape():
    frame = simulate("sepsis", N, seed=7)
    assert [len(stage.covariates) for stage in get_scenario("sepsis").study.stages] == [5, 9]
    shares = [
        frame.notna().all(axis=1),
        frame.gender == "male",
        frame.race == "white",
        frame.fluid_0_3h == "liberal",
        frame.fluid_3_24h == "liberal",
    ]
    assert np.mean(shares, axis=1) == pytest.approx([0.671, 0.532, 0.787, 0.455, 0.535], abs=0.015)


def test_the_null_design_is_confounded_but_has_no_effect():
    frame = simulate("null", N, seed=8)
    for treatment in ("a1", "a2"):
        assert frame.groupby(treatment).y.mean().diff().iloc[-1] > 0.3
    always, never = (forced(get_scenario("null"), 1, arm).outcome for arm in (1, -1))
    np.testing.assert_array_equal(always, never)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: simulate("sim4", 10, seed=1), "no scenario 'sim4'.*sim1"),
        (lambda: simulate("sim3:big", 10, seed=1), "sim3:-0.2"),
        (lambda: simulate("sim2:0.1", 10, seed=1), "no scenario"),
        (lambda: simulate("sim1", 0, seed=1), "n must be"),
        (lambda: simulate("sim1", 10, seed=-1), "seed must be"),
        (lambda: model_path("nothing"), "sepsis"),
        (lambda: SCENARIOS["sim1"].contrast(2, pd.DataFrame()), "stages 1 to 1"),
        (lambda: SCENARIOS["demo"].rollout(lambda *_: ["pill"] * 3, 3, 0), "usual care.*pill"),
    ],
)
def test_bad_arguments_are_explained(call, message):
    with pytest.raises(InputError, match=message):
        call()
