import numpy as np
import pytest

import bdtr
from bdtr.simulation import get_scenario

SCENARIO = get_scenario("sim1")
DATA = SCENARIO.simulate(300, seed=0, complete=True)


def test_q_learning_is_least_squares_on_the_formulas(quick_fit):
    study = SCENARIO.study.with_stage(1, q_main="x11*x12 + I(x11**2)", q_contrast="log(x12)")
    x, z, a = DATA["x11"], DATA["x12"], DATA["a1"]
    design = np.column_stack([np.ones(300), x, z, x * z, x**2, a, a * np.log(z)])
    level, slope = np.linalg.lstsq(design, DATA["y1"])[0][-2:]
    found = quick_fit(DATA, study, "cc-ql").recommend(DATA)
    np.testing.assert_allclose(found["effect"], 2 * (level + slope * np.log(z)), atol=1e-5)
    assert ((found["effect"] >= 0) == (found["treatment"] == 1)).all()


@pytest.mark.parametrize(
    "formula",
    [
        "open({path!r}, 'w')",
        "I(open({path!r}, 'w'))",
        "{{open({path!r}, 'w')}}",
        "log(x12.to_csv({path!r}))",
    ],
)
def test_a_formula_cannot_run_code(quick_fit, tmp_path, formula):
    study = SCENARIO.study.with_stage(1, q_main=formula.format(path=str(tmp_path / "ran")))
    with pytest.raises(bdtr.InputError, match="q_main"):
        quick_fit(DATA, study, "cc-ql")
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("x111", "Did you mean 'x11'"),
        ("y1", "not in this stage's history"),
        ("log(x11)", "undefined"),
        ("x11 - 1", "intercept"),
        ("x11 +* (", "cannot be read"),
        ("y1 ~ x11", "right-hand side"),
    ],
)
def test_a_bad_formula_is_explained(quick_fit, formula, message):
    with pytest.raises(bdtr.InputError, match=message):
        quick_fit(DATA, SCENARIO.study.with_stage(1, q_main=formula), "cc-ql")


@pytest.mark.parametrize("method", ["owl", "earl"])
def test_machine_learning_nuisances_find_the_rule(quick_fit, clinic, method, tmp_path):
    quick_fit(*clinic, method, nuisance="ml").save(tmp_path / "fit.nc")
    fit = bdtr.load(tmp_path / "fit.nc")
    assert fit.threshold(2).estimate == pytest.approx(140, abs=8)
    assert "no effect estimate" in fit.recommend(clinic[0])["note"].iloc[0]
