import json
import pickle
import subprocess
import sys

import numpy as np
import pytest

from bdtr import InputError, Stage, Study

TOML = """
id = "patient"
categorical = ["site"]
missing = { age = [-999, "?"], site = 9 }

[[stage]]
covariates = ["age", "site"]
treatment = "a1"
treated = "drug"
outcome = "y1"
rule = []
instruments = ["site", "a1"]

[[stage]]
covariates = ["lactate"]
treatment = "a2"
outcome = "y2"
tilt = ["y", "y^2"]
gamma = 0
"""


def load(tmp_path, text=TOML, encoding="utf-8"):
    path = tmp_path / "study.toml"
    path.write_text(text, encoding=encoding)
    return Study.from_toml(path)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_study_file(tmp_path, encoding):
    study = load(tmp_path, encoding=encoding)
    assert study.history(1) == ("age", "site")
    assert study.rule_variables(1) == ()
    assert study.rule_variables(2) == study.history(2) == ("age", "site", "a1", "y1", "lactate")
    assert study.missing == {"age": (-999, "?"), "site": (9,)}
    assert study.stages[1].gamma == (0.0, 0.0)


def test_round_trips(tmp_path):
    study = load(tmp_path)
    assert Study.from_dict(json.loads(json.dumps(study.to_dict()))) == study
    assert hash(pickle.loads(pickle.dumps(study))) == hash(study)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("instruments", "instrument", "Stage 1: 'instrument'.*Did you mean 'instruments'"),
        ("categorical", "categorial", "Did you mean 'categorical'"),
        ("[[stage]]", "[[stages]]", "Did you mean 'stage'"),
        ("rule = []", 'rule = ["agee"]', "Stage 1: rule.*Did you mean 'age'"),
        ("rule = []", 'rule = ["lactate"]', "Stage 1: rule.*belongs to stage 2"),
        ("rule = []", 'rule = ["a1"]', "not known before this treatment"),
        ('["site", "a1"]', '["y1"]', "Stage 1: instruments names 'y1'"),
        ("rule = []", "gamma = 0", "Both instruments and gamma"),
        ("rule = []", 'goal = "minimize"', "Move it above"),
        ("rule = []", 'rule_class = "splines"', "Did you mean 'spline'"),
        ("rule = []", "q_main = 3", "q_main must be text"),
        ("gamma = 0", "gamma = 1", "Stage 2: gamma has 1 number, but tilt has 2"),
        ("gamma = 0", "gamma = nan", "finite"),
        ('"y^2"', '"exp(y)"', "tilt must be one of"),
        ('outcome = "y2"', "", "Stage 2 is the last"),
        ('treatment = "a2"', "", "Stage 2: .*needs the key 'treatment'"),
        ('["lactate"]', '["age"]', "both a covariate of stage 1 and a covariate of stage 2"),
        ('["lactate"]', '["b", "b"]', "twice"),
        ('id = "patient"', 'stage_column = "visit"', "needs id"),
        ('id = "patient"', 'goal = "minimise"', "Did you mean 'minimize'"),
        ('categorical = ["site"]', 'categorical = ["y2"]', "must be numeric"),
        ("site = 9", "sight = 9", "missing names 'sight'"),
        ('"patient"', "patient", "not valid TOML.*line 2"),
    ],
)
def test_faults(tmp_path, old, new, message):
    with pytest.raises(InputError, match=message):
        load(tmp_path, TOML.replace(old, new))


def test_absent_file(tmp_path):
    with pytest.raises(InputError, match="Cannot read"):
        Study.from_toml(tmp_path / "absent.toml")


def test_python_keywords_are_checked_and_normalised():
    with pytest.raises(InputError, match="Did you mean 'covariates'"):
        Stage(covariate=["x"], treatment="a")
    stage = Stage(covariates="age", treatment="a", treated=np.float64(1), gamma=np.array([0.5]))
    assert (stage.covariates, repr(stage.treated), stage.gamma) == (("age",), "1", (0.5,))


def test_with_stage_forgets_a_removed_column(tmp_path):
    changed = load(tmp_path).with_stage(1, covariates=["age"], instruments=[], gamma=1)
    assert (changed.categorical, list(changed.missing)) == ((), ["age"])
    assert changed.stages[0].gamma == (1.0,)


@pytest.mark.parametrize("stage", [0, 3, 1.5])
def test_stages_are_numbered_from_one(tmp_path, stage):
    with pytest.raises(InputError, match="numbered from 1"):
        load(tmp_path).history(stage)


def test_limits():
    with pytest.raises(InputError, match="11 stages; the limit is 10"):
        Study(stages=[Stage(treatment=f"a{k}", outcome=f"y{k}") for k in range(11)])
    with pytest.raises(InputError, match="301 covariates"):
        Study(stages=[Stage(covariates=[f"x{k}" for k in range(301)], treatment="a", outcome="y")])


def test_study_and_output_import_no_heavy_package():
    code = "import sys, bdtr.study, bdtr.runtime.output; assert 'numpy' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)
