from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from bdtr import InputError, Stage, Study
from bdtr.cohort import build_cohort, encode_patients, to_wide

LONG = Study(
    id="patient",
    stage_column="visit",
    stages=[
        Stage(covariates=["age", "site"], treatment="a_1", outcome="y_1"),
        Stage(covariates=["lactate_2"], treatment="a_2", outcome="y_2"),
    ],
)


def lengthen(table, first=1, second=2):
    """Age is on the first row alone, site on both, and the last ten patients drop out."""
    one = table[["patient", "age", "site"]].assign(visit=first, a=table.a1, y=table.y1)
    two = table[["patient", "site", "lactate"]].assign(visit=second, a=table.a2, y=table.y2)
    return pd.concat([one, two[:190][::-1]])


@pytest.mark.parametrize("visits", [(1, 2), (0, 1), (4, 12), ("Week 4", "week 12")])
def test_long_equals_wide(table, study, visits, assert_same_cohort):
    cohort = build_cohort(lengthen(table, *visits), LONG)
    table.loc[190:, ["a2", "y2"]] = np.nan
    assert_same_cohort(cohort, build_cohort(table, study))


def test_an_ordered_categorical_gives_the_order(table, assert_same_cohort):
    long = lengthen(table, "start", "end")
    with pytest.raises(InputError, match="order in time"):
        build_cohort(long, LONG)
    long["visit"] = pd.Categorical(long.visit, ["start", "end"], ordered=True)
    assert_same_cohort(build_cohort(long, LONG), build_cohort(lengthen(table), LONG))


def test_the_wide_table_is_accepted_too(table, assert_same_cohort):
    long = lengthen(table)
    assert_same_cohort(build_cohort(to_wide(long, LONG), LONG), build_cohort(long, LONG))


def test_missing_codes_may_name_the_long_column(table):
    long = lengthen(table).fillna(-999)
    cohort = build_cohort(long, replace(LONG, missing={"lactate": -999, "age": -999}))
    np.testing.assert_array_equal(cohort.columns["lactate_2"], table.lactate)
    np.testing.assert_array_equal(cohort.columns["age"], table.age)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t: pd.concat([t, t[:1]]), "several rows"),
        (lambda t: t.assign(age=t.age.fillna(1)), "'age' changes within a patient.*'age_1'"),
        (lambda t: t.assign(visit=t.visit.replace(2, np.nan)), "'visit' is missing"),
        (lambda t: pd.concat([t, t[:200].assign(visit=0)]), "'a_1' could be"),
        (lambda t: t.assign(y_1=0), "2 columns of the table could be 'y_1'"),
        (lambda t: t.assign(visit=range(len(t))), "in place of dates"),
        (lambda t: t.rename(columns={"visit": "visits"}), "Did you mean 'visits'"),
        (lambda t: t[t.visit == 1], "no column 'lactate_2'"),
        (lambda t: t[:0], "no rows"),
    ],
)
def test_refusals(table, change, message):
    with pytest.raises(InputError, match=message):
        build_cohort(change(lengthen(table)), LONG)


@pytest.mark.parametrize("size", [0, 3])
def test_new_patients_use_the_stages_of_the_fit(table, size):
    long = lengthen(table, 4, 12)
    new = long[long.visit == 12][::-1][:size]
    study = LONG.with_stage(2, rule=["lactate_2"])
    encoded = encode_patients(new, study, build_cohort(long, study).variables, 2)
    assert encoded.index.tolist() == encoded.ids.tolist() == table.patient[:size].tolist()
    np.testing.assert_array_equal(encoded.columns["lactate_2"], table.lactate[:size])
    assert np.isnan(encoded.columns["y_1"]).all()


def with_extra_visits(table, rows, visit):
    long = lengthen(table, 0, 12)
    return pd.concat([long, long[17 : 17 + rows].assign(visit=visit, age=1.0)])


def test_one_unscheduled_visit_is_named(table):
    message = r"visit 3 has only 1 row.*id 0017.*stage_values = \[0, 12\]"
    with pytest.raises(InputError, match=message):
        build_cohort(with_extra_visits(table, 1, 3), LONG)


def test_a_thinly_attended_visit_is_a_warning_and_a_late_one_is_nothing(table):
    long = lengthen(table, 0, 12)
    extra = long[long.visit == 12][:60]
    (notice,) = build_cohort(pd.concat([long, extra.assign(visit=3)]), LONG).notices
    assert (notice.code, notice.is_warning) == ("sparse_stage", True)
    assert not build_cohort(pd.concat([long, extra[:1].assign(visit=30)]), LONG).notices


@pytest.mark.parametrize("visit", [3, "unscheduled", np.nan])
def test_stage_values_leave_other_rows_out(table, visit, assert_same_cohort):
    long = with_extra_visits(table, 2, visit)
    cohort = build_cohort(pd.concat([long, long[-1:]]), replace(LONG, stage_values=[0, "12"]))
    assert_same_cohort(cohort, build_cohort(lengthen(table), LONG))
    (notice,) = cohort.notices
    assert "Left out 3 rows" in notice.message and "id 0017" in notice.message


def test_stage_values_order_event_names(table, assert_same_cohort):
    long = lengthen(table, "start_arm_1", "end_arm_1")
    with pytest.raises(InputError, match=r'stage_values = \["start_arm_1", "end_arm_1"\]'):
        build_cohort(long, LONG)
    study = Study.from_dict(LONG.to_dict() | {"stage_values": ["Start_arm_1", "end_arm_1"]})
    assert Study.from_dict(study.to_dict()) == study
    cohort = build_cohort(long, study)
    assert_same_cohort(cohort, build_cohort(lengthen(table), LONG))
    new = encode_patients(long, study, cohort.variables, 2)
    np.testing.assert_array_equal(new.columns["lactate_2"], table.lactate)


def test_stage_values_settle_which_stage_is_the_first(table, assert_same_cohort):
    long = lengthen(table, 0, 1)
    long = pd.concat([long, long[:200].assign(visit=2)])
    cohort = build_cohort(long, replace(LONG, stage_values=[0, 1, 2]))
    assert_same_cohort(cohort, build_cohort(lengthen(table), LONG))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"stage_values": ["start", "ned"]}, "does not hold.*Did you mean 'end'"),
        ({"stage_values": ["start", "Start"]}, "twice"),
        ({"stage_values": []}, "is empty"),
        ({"stage_values": [1, 2], "stage_column": None}, "needs stage_column"),
    ],
)
def test_bad_stage_values(table, keys, message):
    with pytest.raises(InputError, match=message):
        build_cohort(lengthen(table, "start", "end"), replace(LONG, **keys))
