from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bdtr

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.fixture(scope="module")
def problem():
    """The effect is 2·big + small + 2·[test not done], whose parts have sds of 2, 1 and 1."""
    rng = np.random.default_rng(0)
    names = ["big", "small", "test", "prognostic", "idle"]
    table = pd.DataFrame(rng.normal(size=(3000, 5)), columns=names)
    table["test"] = table["test"].where(rng.random(3000) < 0.5)
    table["a"] = rng.integers(2, size=3000)
    effect = 2 * table.big + table.small + 2 * table.test.isna()
    table["y"] = 3 * table.prognostic + table.a * effect + rng.normal(size=3000)
    stage = bdtr.Stage(covariates=names, treatment="a", outcome="y", rule=["big", "idle"])
    return table, bdtr.Study(stages=[stage], unmeasured=["test"])


def test_each_variable_gets_its_part_of_the_effect(quick_fit, problem, tmp_path):
    fit = quick_fit(*problem, "bayes")
    found = fit.modifiers().set_index("variable")
    truth = pd.Series({"big": 2, "small": 1, "test": 1, "prognostic": 0, "idle": 0})[found.index]
    np.testing.assert_allclose(found.effect_sd, truth, atol=0.15)
    np.testing.assert_allclose(found.share, truth**2 / 6, atol=0.04)
    assert (found.share_low <= found.share).all() and (found.share <= found.share_high).all()
    assert found.index[0] == "big" and set(found.index[found.in_rule]) == {"big", "idle"}
    fit.save(tmp_path / "fit.nc", patient_data=False)
    pd.testing.assert_frame_equal(bdtr.load(tmp_path / "fit.nc").modifiers(), fit.modifiers())


def test_a_point_method_has_no_limits(quick_fit, problem):
    found = quick_fit(*problem).modifiers()
    assert found.effect_sd[0] == pytest.approx(2, abs=0.15)
    assert found.filter(regex="low|high").isna().all(axis=None)


def test_a_fit_of_format_1_computes_them_from_its_patients():
    fit = bdtr.load(FIXTURES / "format-1-bayes.nc")
    found = fit.modifiers(2)
    assert set(found.variable) == set(fit.study.history(2))
    assert found.share.sum() == pytest.approx(1)
    with pytest.raises(bdtr.InputError, match="patient_data=False"):
        bdtr.load(FIXTURES / "format-1-bayes-shared.nc").modifiers()
    with pytest.raises(bdtr.InputError, match="no Q-function"):
        bdtr.load(FIXTURES / "format-1-earl-ml.nc").modifiers()
