"""Patients who die or recover between stages. The files in tests/cases are simulated."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bdtr
from bdtr import InputError, Stage, Study
from bdtr.cli import main
from bdtr.cohort import build_cohort
from bdtr.study.methods import METHODS

CASES = Path(__file__).parents[1] / "cases"
CONDITIONS = {"died_early": "alive == 1", "responders": "responded == 0"}


def case(name, eligible=True):
    study = Study.from_toml(CASES / f"{name}.toml")
    study = study.with_stage(2, eligible=CONDITIONS[name]) if eligible else study
    return pd.read_csv(CASES / f"{name}.csv"), study


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("name", "best"), [("died_early", "medical"), ("responders", "therapy")])
def test_those_without_a_decision_count_for_the_first_treatment(name, best, method, quick_fit):
    data, study = case(name)
    fit = quick_fit(data, study, method)
    assert (fit.decide(data) == best).mean() > 0.95
    assert not {"eligible_forgotten", "constant_covariate"} & {n.code for n in fit.notices}
    later = fit.recommend(data, stage=2)
    assert later["treatment"].isna().equals(data["a2"].isna())
    assert later["note"].str.contains("not eligible").equals(data["a2"].isna())


def test_the_effect_and_the_values_include_the_deaths(quick_fit):
    data, study = case("died_early")
    assert quick_fit(data, study).recommend(data)["effect"].mean() == pytest.approx(-18, abs=2)
    observed = [lambda patients: [None] * len(patients)]
    for arm, mean in data.groupby("a1")["score"].mean().items():
        value = bdtr.evaluate(data, study, rule=[arm, *observed]).value
        assert value.estimate == pytest.approx(mean, abs=value.standard_error)


@pytest.mark.parametrize("name", CONDITIONS)
def test_a_forgotten_condition_is_the_first_warning_and_is_suggested(name, quick_fit, capsys):
    data, study = case(name, eligible=False)
    first = quick_fit(data, study).summary().to_dict()["warnings"][0]
    assert first["code"] == "eligible_forgotten" and CONDITIONS[name] in first["advice"]
    for arm, group in data.groupby("a1"):
        assert f"{group['a2'].isna().sum()} of {len(group)} after {arm!r}" in first["message"]
    main(["check", str(CASES / f"{name}.csv"), "--study", str(CASES / f"{name}.toml")])
    assert "`eligible`" in capsys.readouterr().out


def test_a_treatment_of_an_ineligible_patient_is_reported_and_not_used(quick_fit):
    data, study = case("died_early")
    stray = data.assign(a2=data["a2"].mask(data.index == 2, "rehab"))
    fit = quick_fit(stray, study)
    assert any(n.code == "treated_ineligible" and "row 3" in n.message for n in fit.notices)
    pd.testing.assert_frame_equal(fit.recommend(data), quick_fit(data, study).recommend(data))
    labelled = build_cohort(data.fillna({"a2": "dead"}), study)
    assert labelled.treatment(2).levels == ("none", "rehab")


def test_an_unknown_condition_is_missing_and_a_blank_outcome_of_the_dead_is_refused():
    data, study = case("died_early")
    unknown = data.assign(alive=data["alive"].mask(data.index < 30))
    first, second = build_cohort(unknown, study).flow()
    assert (first.respondents, second.missing_history) == (570, 30)
    assert second.ineligible == (unknown["alive"] == 0).sum()
    with pytest.raises(InputError, match="blank for all 132 ineligible"):
        build_cohort(data.assign(score=data["score"].where(data["alive"] == 1)), study)


def test_a_long_table_gives_the_same_fit(quick_fit):
    data, study = case("died_early")
    visits = [
        data[["age", "a1", "alive", "score"]].rename(columns={"a1": "a"}).assign(visit=1),
        data.query("alive == 1")[["walk", "a2"]].rename(columns={"a2": "a"}).assign(visit=2),
    ]
    long = pd.concat(visits).rename_axis("id").reset_index()
    staged = study.with_stage(1, treatment="a_1").with_stage(2, treatment="a_2")
    fit = quick_fit(long, Study.from_dict(staged.to_dict() | {"id": "id", "stage_column": "visit"}))
    for stage in (1, 2):
        expected = quick_fit(data, study).recommend(data, stage)["effect"]
        np.testing.assert_allclose(fit.recommend(long, stage)["effect"], expected, atol=1e-3)


def test_a_patient_may_skip_one_stage_and_have_the_next(quick_fit, tmp_path):
    rng, n = np.random.default_rng(3), 1500
    a1, a2, a3 = rng.integers(0, 2, (3, n))
    x2, x3, y1, y2, y3 = rng.normal(size=(5, n))
    ill = rng.random(n) < np.where(a1 == 1, 0.3, 0.7)
    y2, y3 = y2 + a2 * x2 - 4, y3 + a3 * np.where(ill, -2, 2) + x3
    data = pd.DataFrame({"a1": a1, "y1": y1, "ill": ill, "x3": x3, "a3": a3, "y3": y3})
    data = data.join(pd.DataFrame({"x2": x2, "a2": a2, "y2": y2})[ill])
    stages = [
        Stage(treatment="a1", outcome="y1"),
        Stage(covariates=["x2"], eligible="ill == 1", treatment="a2", outcome="y2"),
        Stage(covariates=["x3"], treatment="a3", outcome="y3"),
    ]
    quick_fit(data, Study(stages=stages)).save(tmp_path / "fit.nc")
    fit = bdtr.load(tmp_path / "fit.nc")
    assert [stage["flow"]["complete"] for stage in fit.summary().to_dict()["stages"]] == [
        n,
        ill.sum(),
        n,
    ]
    assert (fit.decide(data, 3) == (~ill).astype(int)).mean() > 0.99
    # Being ill costs 4, less E max(x2, 0), and forgoes the 2 that the last treatment gives.
    expected = 0.4 * (6 - 1 / np.sqrt(2 * np.pi))
    assert fit.recommend(data)["effect"].mean() == pytest.approx(expected, abs=0.45)
    assert "outcome_not_applicable" in {notice.code for notice in fit.notices}
