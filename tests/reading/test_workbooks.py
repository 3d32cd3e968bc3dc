import re
import zipfile
from dataclasses import replace

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlwt

from bdtr import InputError, read_table
from bdtr.cohort import build_cohort


@pytest.fixture
def book(table):
    """Age is in column B, and an unused column in I."""
    book = openpyxl.Workbook()
    book.active.append([*table.columns, "unused"])
    for row in table.to_numpy().tolist():
        book.active.append([None if pd.isna(cell) else cell for cell in row] + [50])
    return book


@pytest.fixture
def path(tmp_path):
    return tmp_path / "book.xlsx"


def rewrite(path, pattern, replacement):
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in parts.items():
            archive.writestr(name, re.sub(pattern, replacement, content))


def assert_refused(path, study, message):
    with pytest.raises(InputError, match=message):
        read_table(path, study=study)
    data = read_table(path)
    with pytest.raises(InputError, match=message):
        build_cohort(data, study)


@pytest.mark.parametrize("rows", [[3], range(3, 201)])
def test_percentages_beside_plain_numbers(book, path, study, rows):
    for row in rows:
        book.active.cell(row, 2, 0.45).number_format = "0.0%"
    book.save(path)
    assert_refused(path, study, r"'age' has percent formatting.*row 2.*'45%'")


def test_percentages_in_an_old_workbook(tmp_path, study):
    book = xlwt.Workbook()
    sheet = book.add_sheet("cohort")
    for r, row in enumerate([["site", "age"], ["a", 45]]):
        for c, value in enumerate(row):
            sheet.write(r, c, value)
    sheet.write(2, 1, 0.45, xlwt.easyxf(num_format_str="0%"))
    book.save(path := tmp_path / "book.xls")
    with pytest.raises(InputError, match="percent formatting"):
        read_table(path, study=study)


@pytest.mark.parametrize(("form", "scale"), [("0%", 0.01), ('0"%"', 1), (r"0\%", 1)])
def test_percentages_on_one_scale(book, path, table, study, form, scale):
    for row, age in enumerate(table.age, start=2):
        book.active.cell(row, 2, age * scale).number_format = form if row % 2 else "General"
    book.active["B2"] = 999
    book.save(path)
    data = read_table(path, study=replace(study, missing={"age": 999}))
    np.testing.assert_allclose(data.age[1:], table.age[1:] * scale)


@pytest.mark.parametrize("stored", [b"<v/>", b"<v>0</v>"])
def test_formulas_with_no_saved_result(book, path, study, stored):
    book.active["B3"] = book.active["B4"] = "=2020-1971"
    book.save(path)
    rewrite(path, rb"</f><v ?/>|</f><v></v>", b"</f>" + stored)
    assert_refused(path, study, r"'age' has 2 formulas with no saved result: row 2.*save it")


def test_formulas_with_a_saved_result(book, path, study):
    book.active["B2"], book.active["B3"] = "=1-1", '=""'
    book.save(path)
    rewrite(path, rb"<f>1-1</f>.*?</c>", b"<f>1-1</f><v>0</v></c>")
    rewrite(path, rb'<c r="B3"', b'<c r="B3" t="str"')
    np.testing.assert_array_equal(read_table(path, study=study).age[:2], [0, np.nan])


def test_faults_in_an_unused_column(book, path, table, study):
    book.active["I2"] = "=1+1"
    book.active.cell(3, 9, 0.45).number_format = "0%"
    book.save(path)
    assert build_cohort(read_table(path), study).size == 200
    book.active["I300"] = "=1+1"
    book.save(path)
    assert build_cohort(read_table(path, study=study), study).size == 200


def test_a_hidden_sheet_gives_way(book, path, table, study):
    old = book.copy_worksheet(book.active)
    old.title, old.sheet_state, old["B2"] = "old", "hidden", 1
    book.move_sheet(old, -1)
    book.active = 1
    book.save(path)
    assert read_table(path).age[0] == read_table(path, study=study).age[0] == table.age[0]
    assert read_table(path, sheet="old").age[0] == 1


@pytest.mark.parametrize("kind", ["xlsx", "csv"])
@pytest.mark.parametrize(
    "header",
    [
        ["patient,Baseline,,a1,y1,lactate,a2,y2", ",age,site,,,,,"],
        ["patient,Baseline,,Stage 1,,Stage 2,,", ",age,site,a1,y1,lactate,a2,y2"],
        ["Cohort,,,,,,,", "patient,Baseline,,a1,y1,Stage 2,,", ",age,site,,,lactate,a2,y2"],
    ],
)
def test_a_header_of_two_rows(tmp_path, table, study, kind, header, assert_same_cohort):
    table, path = table.round(6), tmp_path / f"cohort.{kind}"
    top = pd.DataFrame([row.split(",") for row in header], columns=table.columns)
    getattr(pd.concat([top, table]), "to_csv" if kind == "csv" else "to_excel")(
        path, index=False, header=False
    )
    for given in (study, None):
        data = read_table(path, study=given)
        assert list(data.columns) == list(table.columns)
        assert_same_cohort(build_cohort(data, study), build_cohort(table, study))


def test_a_name_under_two_groups_takes_the_groups_name(tmp_path):
    (path := tmp_path / "c.csv").write_text("id,Entry,,Exit,\n,age,bp,bp,pain\n1,50,120,130,3\n")
    assert list(read_table(path).columns) == ["id", "age", "Entry bp", "Exit bp", "pain"]


def test_a_first_patient_of_words_is_not_a_header(tmp_path, study):
    (path := tmp_path / "c.csv").write_text("patient,site,a2,age\nA,lactate,drug,\nB,x,drug,3\n")
    assert read_table(path, study=study).patient.tolist() == ["A", "B"]
