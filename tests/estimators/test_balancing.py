from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import lsq_linear, minimize

import bdtr
from bdtr.estimators.balancing.solver import least_error_weights, solve_arm
from bdtr.numerics.kernels.features import learn_numeric
from bdtr.numerics.kernels.tensor import eigenpairs, tensor_factor
from bdtr.simulation import get_scenario

OBJECTIVES = pd.read_csv(Path(__file__).parents[1] / "reference" / "balancing_objectives.csv")


def dense_kernel(values):
    """The Sobolev kernel, from Bernoulli polynomials."""
    t = (values - values.min()) / np.ptp(values)
    gap = np.abs(t[:, None] - t)
    first, second = t - 0.5, (t**2 - t + 1 / 6) / 2
    return (
        1
        + np.outer(first, first)
        + np.outer(second, second)
        - (gap**2 * (1 - gap) ** 2 - 1 / 30) / 24
    )


def dense_loss(kernel, arm, weight, penalty):
    values, vectors = np.linalg.eigh(kernel)
    keep, size = values > 1e-8 * values[-1], len(arm)
    full = np.zeros(size)
    full[arm] = weight
    z = vectors[:, keep].T @ (full - 1) / np.sqrt(size)
    top = np.linalg.eigvalsh(np.outer(z, z) - np.diag(penalty * size / values[keep]))[-1]
    return top + penalty / 100 * (weight @ weight) / size


def low_rank(columns):
    features = [learn_numeric(name, values) for name, values in columns.items()]
    return eigenpairs(tensor_factor(features, columns, len(next(iter(columns.values())))))


@pytest.mark.parametrize(
    "case", list(OBJECTIVES.itertuples()), ids=lambda c: f"{c.lambda1}-{c.arm}"
)
def test_weights_match_the_conic_solution(reference, case):
    columns = {name: reference[name].to_numpy() for name in ("x1", "x2")}
    arm = (reference["a"] == case.arm).to_numpy()
    weight = solve_arm(*low_rank(columns), arm, case.lambda1)
    exact = reference[f"weight_{case.lambda1:.0e}"].to_numpy()[arm]
    assert np.linalg.norm(weight - exact) < 0.01 * np.linalg.norm(exact)
    kernel = dense_kernel(columns["x1"]) * dense_kernel(columns["x2"])
    # The reference loss is that of the full Gram matrix, so that is the problem to solve.
    values, vectors = np.linalg.eigh(kernel)
    keep = np.flatnonzero(values > 1e-8 * values[-1])[::-1]
    weight = solve_arm(vectors[:, keep], values[keep], arm, case.lambda1)
    assert dense_loss(kernel, arm, weight, case.lambda1) <= case.objective_ate_ncb


def test_no_search_improves_on_the_solution_where_balance_is_out_of_reach():
    x = np.random.default_rng(0).uniform(size=40)
    arm = x > 0.6
    kernel, weight = dense_kernel(x), solve_arm(*low_rank({"x": x}), arm, 1e-5)
    loss = dense_loss(kernel, arm, weight, 1e-5)
    for start in (weight, np.full(arm.sum(), 2.0)):
        found = minimize(
            lambda w: dense_loss(kernel, arm, w, 1e-5), start, bounds=[(1, None)] * arm.sum()
        )
        assert loss <= found.fun + 1e-4 * abs(found.fun)


def test_weights_remove_confounding_that_a_constant_q_function_leaves(quick_fit):
    rng = np.random.default_rng(0)
    x, z = rng.uniform(-1, 1, (2, 3000))
    a = rng.random(3000) < 1 / (1 + np.exp(-(3 * x * z + 2 * z**2 - 0.7)))
    y = 3 * x * z + 3 * z**2 + a * x + 0.5 * rng.normal(size=3000)
    study = bdtr.Study(
        stages=[bdtr.Stage(covariates=["x", "z"], treatment="a", outcome="y", rule=["x"])]
    )
    data = pd.DataFrame({"x": x, "z": z, "a": a, "y": y})
    assert y[a].mean() - y[~a].mean() > 0.8
    assert abs(quick_fit(data, study, "cfbl").threshold().estimate) < 0.12
    # A linear propensity model misses all of it.
    assert quick_fit(data, study, "owl").threshold().estimate < -0.5


def test_every_mean_is_balanced_among_many_covariates(quick_fit):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(1000, 15))).add_prefix("x")
    study = bdtr.Study(stages=[bdtr.Stage(covariates=list(data), treatment="a", outcome="y")])
    data["a"] = rng.random(1000) < 1 / (1 + np.exp(-0.6 * data["x0"]))
    data["y"] = data["x0"] + rng.normal(size=1000)
    patients = quick_fit(data, study).state.patient_data.stages[0]
    table, weight = data.iloc[patients.rows], patients.treatment_weight
    means = [np.average(table.iloc[:, :15], 0, weight * (table["a"] == arm)) for arm in (0, 1)]
    assert np.abs(means[0] - means[1]).max() < 0.1


def test_the_outcome_is_balanced_where_overlap_is_too_poor_for_every_function(quick_fit):
    """Simulation 1 has almost no controls where the outcome is largest."""
    scenario = get_scenario("sim1")
    fits = (quick_fit(scenario.simulate(500, seed=s), scenario.study, "cfbl") for s in range(8))
    # The paper's share of best decisions, 0.947, is a mean error of 0.11.
    assert np.mean([abs(fit.threshold().estimate - 1) for fit in fits]) < 0.16


def test_least_error_weights_match_a_bounded_least_squares_solver():
    rng = np.random.default_rng(0)
    factor = np.column_stack([np.full(60, 300.0), rng.normal(size=(60, 4))])
    arm, (vectors, values) = factor[:, 1] + rng.normal(size=60) > 0, eigenpairs(factor)
    design = np.vstack([factor[arm].T, np.eye(arm.sum())])
    expected = lsq_linear(design, np.append(factor.sum(axis=0), np.zeros(arm.sum())), (1, np.inf))
    found = least_error_weights(vectors, values, arm, np.ones(60))
    np.testing.assert_allclose(found, expected.x, rtol=1e-3)
