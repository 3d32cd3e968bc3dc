import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from scipy.special import logsumexp

import bdtr
from bdtr.numerics.logistic import LogisticSolver, SoftmaxSolver


def test_batched_newton_matches_a_general_optimiser():
    rng = np.random.default_rng(0)
    design = np.column_stack([np.ones(200), rng.normal(size=(200, 2))])
    gains = design @ [0.3, 1, -2] + rng.normal(size=(4, 200)) * [[0], [0.3], [1], [5]]
    penalty = 0.01 * design.T @ design

    def loss(beta, gain):
        return (
            np.abs(gain) @ np.logaddexp(0, -np.sign(gain) * (design @ beta))
            + beta @ penalty @ beta / 2
        )

    for gain, found in zip(
        gains, LogisticSolver(design)(gains, np.abs(gains), penalty), strict=True
    ):
        np.testing.assert_allclose(found, minimize(loss, np.zeros(3), args=(gain,)).x, atol=1e-3)


@pytest.mark.parametrize("classes", [2, 4])
def test_the_softmax_solver_matches_a_general_optimiser(classes):
    rng = np.random.default_rng(0)
    design = np.column_stack([np.ones(200), rng.normal(size=(200, 2))])
    allowed = rng.random((classes, 200)) < 0.7
    allowed[0] |= ~allowed.any(axis=0)
    weights = allowed * np.exp(rng.normal(size=(2, classes, 3)) @ design.T / 2)
    penalty = 0.5 * np.eye(3 * (classes - 1))

    def loss(beta, weight):
        scores = np.vstack([np.zeros(200), beta.reshape(-1, 3) @ design.T])
        log_chance = scores - logsumexp(scores, b=allowed, axis=0)
        return beta @ penalty @ beta / 2 - (weight * log_chance).sum()

    for weight, found in zip(
        weights, SoftmaxSolver(design, allowed)(weights, penalty), strict=True
    ):
        expected = minimize(loss, np.zeros(len(penalty)), args=(weight,)).x
        np.testing.assert_allclose(found.ravel(), expected, atol=1e-3)


def one_stage(contrast, size, **stage):
    rng = np.random.default_rng(0)
    x, a = rng.normal(size=size), rng.integers(2, size=size)
    data = pd.DataFrame({"x": x, "a": a, "y": x + a * contrast(x) + rng.normal(size=size)})
    return data, bdtr.Study(
        stages=[bdtr.Stage(covariates=["x"], treatment="a", outcome="y", **stage)]
    )


@pytest.mark.parametrize("method", ["ee-acfbl", "bayes"])
def test_a_curved_contrast_does_not_bias_the_threshold(quick_fit, method):
    # Least squares would cut at 0.25, and the standard error is about 0.03.
    fit = quick_fit(*one_stage(lambda x: np.exp(0.7 * x) - 1.5, 10_000), method)
    assert fit.threshold().estimate == pytest.approx(np.log(1.5) / 0.7, abs=0.1)


def test_a_spline_rule_finds_a_window_and_says_so(quick_fit):
    fit = quick_fit(*one_stage(lambda x: 1 - x**2, 3000, rule_class="spline"))
    assert fit.decide(pd.DataFrame({"x": [-2, -1.3, -0.7, 0, 0.7, 1.3, 2]})).tolist() == [
        0,
        0,
        1,
        1,
        1,
        0,
        0,
    ]
    assert " < x < " in fit.summary().to_dict()["stages"][0]["rule"]


def test_the_printed_formula_makes_the_same_choices(quick_fit, clinic):
    data, study = clinic
    # A large offset is where too few printed digits would show.
    data = data.assign(age=data["age"] / 50 + 1980)
    fit = quick_fit(data, study.with_stage(1, rule=["age", "baseline_egfr"]))
    formula = fit.summary().to_dict()["stages"][0]["rule"].split(" if ")[1].split(" ≥")[0]
    assert np.mean((data.eval(formula) >= 0) == (fit.decide(data) == "drug")) > 0.99
