from dataclasses import replace
from xml.etree import ElementTree

import pytest

import bdtr
from bdtr.results.layout import labelled
from bdtr.runtime.notebook import as_html

NAME = "<script>alert(1)</script> & age"


@pytest.fixture(scope="module")
def results(clinic, quick_fit):
    data, study = clinic
    keys = {"covariates": [NAME, "baseline_egfr"], "rule": [NAME], "instruments": ["first_line"]}
    study = replace(study.with_stage(1, **keys), title="<b>Simulated</b>")
    data = data.rename(columns={"age": NAME})
    fit = quick_fit(data, study)
    evaluation = bdtr.evaluate(data, study, splits=1, seed=1, workers=1)
    return [(fit, fit.summary()), (fit.summary(), fit.summary()), (evaluation, evaluation)]


def test_a_notebook_shows_every_printed_word_and_none_as_markup(results):
    def words(text):
        return [word for word in text.replace("`", " ").split() if word != "-"]

    for shown, printed in results:
        page = ElementTree.fromstring(shown._repr_html_())
        assert words(" ".join(page.itertext())) == words(str(printed))
        tags = {element.tag for element in page.iter()}
        assert "table" in tags and not tags & {"script", "b"}


def test_wrapped_lines_are_joined_and_aligned_ones_kept():
    long = " ".join(["word"] * 50)
    lines = ["Stage 1", labelled("Rule", long), labelled("", "next"), "", "  - a", "", "a   b"]
    page = ElementTree.fromstring(as_html("\n".join(lines)))
    assert [element.tag for element in page] == ["h4", "table", "ul", "pre"]
    assert [cell.text for cell in page.iter("td")] == [long, "next"]
