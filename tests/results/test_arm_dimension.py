import pytest

from bdtr.simulation import get_scenario


def test_with_three_arms_the_rule_has_an_arm_dimension(quick_fit):
    scenario = get_scenario("knee")
    fit = quick_fit(scenario.simulate(400, seed=1), scenario.study.with_stage(1, reference="nsaid"))
    rule, stage = fit.idata.posterior["rule_1"], fit.summary().to_dict()["stages"][0]
    assert rule.dims == ("chain", "draw", "arm_1", "rule_1_term")
    assert {*rule["arm_1"].values, "nsaid"} == set(stage["treatment"]["arms"])
    for arm in rule["arm_1"].values:
        slope = rule.sel(arm_1=arm, rule_1_term="pain").item()
        assert slope == pytest.approx(stage["coefficients"][f"{arm}: pain"]["estimate"])


def test_with_two_arms_it_has_none(quick_fit, clinic):
    assert quick_fit(*clinic).idata.posterior["rule_1"].dims == ("chain", "draw", "rule_1_term")
