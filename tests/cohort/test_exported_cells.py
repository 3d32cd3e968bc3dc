from dataclasses import replace

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import bdtr
from bdtr import InputError
from bdtr.cohort import build_cohort, encode_patients, to_wide

FRAMES = {
    "polars": pl.from_pandas,
    "lazy": lambda table: pl.from_pandas(table).lazy(),
    "arrow": pa.Table.from_pandas,
    "batch": pa.RecordBatch.from_pandas,
}


@pytest.mark.parametrize("kind", FRAMES)
def test_other_frames(table, study, kind, assert_same_cohort):
    table = table.astype({"site": "category"})
    table["a1"] = table.a1.astype("boolean").mask(table.index == 3)
    assert_same_cohort(build_cohort(FRAMES[kind](table), study), build_cohort(table, study))
    assert to_wide(FRAMES[kind](table), study).shape == table.shape
    with pytest.raises(InputError, match="dates"):
        build_cohort(FRAMES[kind](table.assign(age=pd.Timestamp("2020-01-01").date())), study)


def test_every_call_takes_a_polars_table(table, study, quick_fit):
    other = pl.from_pandas(table)
    fit, reference = quick_fit(other, study), quick_fit(table, study)
    pd.testing.assert_frame_equal(fit.recommend(other, 2), reference.recommend(table, 2))
    pd.testing.assert_series_equal(fit.decide(other), reference.decide(table))
    np.testing.assert_array_equal(fit.pseudo_outcome(other), reference.pseudo_outcome(table))
    fits = {"one": fit, "other": reference}
    assert str(bdtr.compare(fits, other)) == str(bdtr.compare(fits, table))
    options = {"method": "cc-ql", "seed": 1, "progress": False, "workers": 1}
    assert str(bdtr.evaluate(other, study, **options)) == str(
        bdtr.evaluate(table, study, **options)
    )


@pytest.mark.parametrize(
    "code", ["NASK", "NI", "ASKU", "UNK", "Don't know", "Don’t know", "Refused",
             "Prefer not to say", "-8. Do not know/refused", "not_asked"],
)  # fmt: skip
def test_words_for_a_missing_value(table, study, code):
    table.loc[:9, "site"] = code
    (notice,) = build_cohort(table, study).notices
    assert notice.is_warning and f'missing = {{ "site" = ["{code}"] }}' in notice.advice
    assert not build_cohort(table, replace(study, missing={"site": code})).notices


@pytest.mark.parametrize("word", ["No", "No response", "Declined", "Never", "Yes/unknown", "1-2"])
def test_ordinary_words_are_not_missing_codes(table, study, word):
    table.loc[:9, "site"] = word
    assert not build_cohort(table, study).notices


@pytest.mark.parametrize(
    "form", ["%d%b%Y", "%d-%b-%y", "%m/%d/%Y", "%d.%m.%Y", "%B %d, %Y", "%d%b%Y:%H:%M:%S", "%b-%y"]
)
def test_dates_as_text(table, study, form):
    table["site"] = np.resize(pd.date_range("2020-02-01", periods=50).strftime(form), 200)
    (notice,) = build_cohort(table, study).notices
    assert (notice.code, notice.is_warning) == ("text_dates", True)
    assert not build_cohort(table, replace(study, categorical=["site"])).notices


@pytest.mark.parametrize(("form", "count"), [("%d%b%Y", 200), ("%Y-%m-%d", 20)])
def test_many_dates_are_refused(table, study, form, count):
    table["site"] = np.resize(pd.date_range("2020-02-01", periods=count).strftime(form), 200)
    with pytest.raises(InputError, match="holds dates"):
        build_cohort(table, study)


def test_a_ticked_box_is_the_treated_arm(table, study):
    cohort = build_cohort(table.assign(a1=np.where(table.a1, "Checked", "Unchecked")), study)
    assert cohort.variables["a1"].levels == ("Unchecked", "Checked")


@pytest.mark.parametrize("zero", [16.0**-65, 5.397605e-79, "5.397605e-79"])
def test_the_zero_of_a_transport_file(table, study, zero, assert_same_cohort):
    table.loc[0, "age"] = 0
    changed = table.astype({"a1": object, "age": object})
    changed.loc[(table.a1 == 0) & (table.index < 100), "a1"] = changed.loc[0, "age"] = zero
    assert_same_cohort(build_cohort(changed.infer_objects(), study), build_cohort(table, study))


@pytest.mark.parametrize("power", [200, 400, 5000])
@pytest.mark.parametrize("name", ["age", "site", "y2"])
def test_a_huge_integer(table, study, name, power):
    variables = build_cohort(table, study).variables
    table = table.astype({name: object})
    table.loc[4, name] = -(10**power)
    with pytest.raises(InputError, match=rf"impossibly large.*row 5.*-1.000e\+{power}"):
        build_cohort(table, study)
    if name != "y2":
        values = encode_patients(table, study, variables, 1).columns[name]
        assert np.flatnonzero(np.isnan(values)).tolist() == [4]


def test_a_whole_id_is_quoted_without_a_point(table, study):
    table["patient"] = np.arange(200.0)
    table.loc[7, "age"] = np.inf
    with pytest.raises(InputError, match=r"\(id 7\)"):
        build_cohort(table, study)


def test_other_forms_of_the_same_characters(table, study, assert_same_cohort):
    table.loc[0, ["age", "site", "a2"]] = [63.2, "Zürich", "drug"]
    typed = table.astype({"age": object})
    typed.loc[0, ["age", "site", "a2"]] = ["６３．２", "Zu\u0308rich", "ｄｒｕｇ"]
    cohort = build_cohort(typed, study)
    assert_same_cohort(cohort, build_cohort(table, study))
    assert not any("site" in notice.message for notice in cohort.notices)
