from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from bdtr import InputError
from bdtr.cohort import build_cohort, decode


def with_cell(table, name, value, row=3):
    column = table[name].astype(object)
    column.iloc[row] = value
    return table.assign(**{name: column})


@pytest.mark.parametrize(
    ("other", "treated", "dtype"),
    [
        (-1, 1, "int8"),
        (1, 2, "Int64"),
        (0, 1, "float32"),
        (0, 1, "int64[pyarrow]"),
        (0, 1, "str"),
        (False, True, "boolean"),
        (False, True, "str"),
        ("placebo", "aspirin", "category"),
        ("no", "yes", "string[pyarrow]"),
        ("No RHC", "Catheter", object),
        ("waitlist", "active", object),
        ("A", "B", object),
    ],
)
def test_treatment_codings(table, study, other, treated, dtype):
    arms = table.a1.map({0: other, 1: treated}).astype(dtype)
    cohort = build_cohort(table.assign(a1=arms), study)
    assert repr(cohort.variables["a1"].levels) == repr((other, treated))
    np.testing.assert_array_equal(cohort.columns["a1"], table.a1)


def test_declared_treated_arm(table, study):
    cohort = build_cohort(table, study.with_stage(2, treated="Placebo"))
    assert cohort.variables["a2"].levels == ("drug", "placebo")
    with pytest.raises(InputError, match="Did you mean 'drug'"):
        build_cohort(table, study.with_stage(2, treated="drugs"))


@pytest.mark.parametrize(
    "change",
    [
        lambda t: t.iloc[:, ::-1],
        lambda t: t.rename(columns=lambda name: f" {name.upper()} "),
        lambda t: t.convert_dtypes(),
        lambda t: t.convert_dtypes(dtype_backend="pyarrow"),
        lambda t: t.astype(object).map(str),
        lambda t: t.set_index("patient"),
        lambda t: t.set_axis([0] * len(t)),
        lambda t: t.assign(site=pd.Categorical(t.site, [*sorted(set(t.site))[::-1], "unused"])),
        lambda t: with_cell(t, "a2", f" {t.a2[3].upper()}\u00a0"),
    ],
)
def test_twins(table, study, change, assert_same_cohort):
    assert_same_cohort(build_cohort(change(table), study), build_cohort(table, study))


def test_levels_do_not_depend_on_row_order(table, study):
    table = with_cell(table, "site", "NONE", row=0)
    for rows in (table, table[::-1]):
        cohort = build_cohort(rows, study)
        assert cohort.variables["site"].levels == ("None", "St Mary, East", "Zürich")
        assert [notice.code for notice in cohort.notices] == ["merged_labels"]


def test_kinds_of_covariate(table, study):
    def levels(values, study=study):
        return build_cohort(table.assign(site=values), study).variables["site"].levels

    codes = np.resize([10.0, 2.0, 1.0], len(table))
    assert levels(codes) is None
    assert levels(table.a1 == 1) is None
    assert repr(levels(codes, replace(study, categorical=["site"]))) == "(1, 2, 10)"
    assert levels(pd.Categorical(codes)) == (1, 2, 10)
    quarters = [f"{year} Q{k}" for year in (1979, 1980, 1981) for k in (1, 2, 3, 4)]
    assert levels(np.resize(quarters, len(table))) == tuple(quarters)


@pytest.mark.parametrize("marker", ["", " ", "NA", "N/A", "NaN", "NULL", "#N/A", ".", None, pd.NA])
@pytest.mark.parametrize("name", ["age", "site", "a2"])
def test_missing_markers(table, study, marker, name):
    values = build_cohort(with_cell(table, name, marker), study).columns[name]
    assert np.flatnonzero(np.isnan(values)).tolist() == [3]


@pytest.mark.parametrize(("name", "code"), [("age", -999), ("age", 999), ("site", "Unknown")])
def test_missing_codes(table, study, name, code):
    coded = with_cell(table, name, code).infer_objects()
    (notice,) = build_cohort(coded, study).notices
    assert notice.code == "likely_missing_code" and str(code) in notice.advice
    declared = build_cohort(coded, replace(study, missing={name: [code]}))
    assert np.isnan(declared.columns[name][3]) and not declared.notices


@pytest.mark.parametrize(
    ("values", "is_suspect"),
    [
        ([0, 1, 9], True),
        ([1, 2, 3, 4, 5, 98, 99], True),
        ([-9, 0, 40, 700], True),
        (range(10), False),
        (range(80, 100), False),
        ([-1, 0, 1], False),
        (range(-9, 30), False),
    ],
)
def test_which_numbers_are_suspect(table, study, values, is_suspect):
    cohort = build_cohort(table.assign(age=np.resize(values, len(table))), study)
    assert bool(cohort.notices) == is_suspect


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t: with_cell(t, "lactate", "<0.1"), r"Stage 2.*row 4 \(id 0003\): '<0.1'"),
        (lambda t: with_cell(t, "age", "120/80"), "should be numeric"),
        (lambda t: t.assign(age=t.age.map("{:.0f} kg".format)), "should be numeric"),
        (lambda t: t.assign(age=np.resize(["<1", "<1", "2"], len(t))), "should be numeric"),
        (lambda t: with_cell(t, "age", np.inf), "infinite.*row 4"),
        (lambda t: with_cell(t, "y2", -np.inf).infer_objects(), "infinite"),
        (lambda t: with_cell(t, "patient", "0001 "), "duplicates: row 2.*row 4"),
        (lambda t: with_cell(t, "patient", None), "id 'patient' is missing in row 4"),
        (lambda t: t.assign(a1=np.arange(len(t)) % 9), r"2 to 8 values, but has 9: 0 \(23 pat"),
        (lambda t: t.assign(a1=1), "2 to 8 values, but has 1"),
        (lambda t: t.assign(y2=t.a1.map({0: "no", 1: "yes"})), "Recode it as 1 and 0"),
        (lambda t: t.assign(age=np.nan), "missing for every patient"),
        (lambda t: t.assign(age=pd.Timestamp("2020-01-01")), "dates"),
        (lambda t: t.assign(site="s" + t.patient), "200 categories.*limit is 100"),
        (lambda t: t.rename(columns={"lactate": "lactat"}), "Did you mean 'lactat'"),
        (lambda t: pd.concat([t, t.age], axis=1), "2 columns"),
        (lambda t: t[:0], "no rows"),
        (lambda t: "cohort.csv", "must be a pandas DataFrame"),
        (lambda t: pd.DataFrame(index=range(5_000_001)), "limit is 5,000,000"),
    ],
)
def test_refusals(table, study, change, message):
    with pytest.raises(InputError, match=message):
        build_cohort(change(table), study)


def test_log_tilt_needs_a_positive_outcome(table, study):
    study = study.with_stage(1, tilt=["log(y)"])
    build_cohort(table.assign(y2=table.y2 + 20), study)
    with pytest.raises(InputError, match="positive"):
        build_cohort(table, study)


@pytest.mark.parametrize("combine", ["sum", "mean", "max", "min", "last"])
def test_final_outcome(table, study, combine):
    table.loc[0, "y1"] = np.nan
    parts = table[["y1", "y2"]]
    expected = table.y2 if combine == "last" else getattr(parts, combine)(axis=1, skipna=False)
    cohort = build_cohort(table, replace(study, combine=combine, goal="minimize"))
    np.testing.assert_allclose(cohort.outcome, expected)


def test_flow_accounts_for_every_row(table, study):
    table.loc[0:1, "age"] = table.loc[1:3, "a1"] = table.loc[4:8, "a2"] = np.nan
    table.loc[9:14, "y2"] = np.nan
    first, second = build_cohort(table, study).flow()
    assert (first.entered, first.missing_history, first.missing_treatment) == (200, 2, 2)
    assert (second.entered, second.missing_history, second.missing_treatment) == (196, 30, 5)
    assert (first.complete, first.respondents) == (196, 161)
    assert (second.complete, second.respondents) == (161, 155)
    assert second.treated == 161 - second.other == (table.a2[9:170] == "drug").sum()
    assert second.missing_by_column == {"lactate": 30, "a2": 5, "y2": 6}


def test_the_callers_frame_is_left_alone(table, study):
    before = table.copy(deep=True)
    cohort = build_cohort(table, replace(study, missing={"age": [table.age[0]]}))
    for values in cohort.columns.values():
        values[:] = 0
    pd.testing.assert_frame_equal(table, before)


def test_take_and_decode(table, study):
    rows = np.array([199, 5, 5])
    expected = table.drop(columns="patient").iloc[rows].reset_index(drop=True)
    pd.testing.assert_frame_equal(decode(build_cohort(table, study).take(rows)), expected)


def test_a_path_in_place_of_the_study_is_refused(table):
    with pytest.raises(InputError, match="from_toml"):
        build_cohort(table, "study.toml")
