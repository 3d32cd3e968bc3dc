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
        (lambda t: pd.concat([t, t[:1].assign(visit=0)]), "'a_1' could be"),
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
