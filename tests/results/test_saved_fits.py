import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bdtr

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.fixture(scope="module")
def fit(quick_fit, clinic):
    return quick_fit(*clinic, "bayes")


@pytest.fixture
def path(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    return tmp_path / "fit.nc"


@pytest.mark.parametrize("method", ["bayes", "ee-ql"])
def test_a_fit_of_format_1_gives_the_recommendations_it_always_gave(method, tmp_path):
    fit = bdtr.load(FIXTURES / f"format-1-{method}.nc")
    expected = pd.read_csv(FIXTURES / f"format-1-{method}.csv").fillna({"note": ""})
    patients = pd.read_csv(FIXTURES / "patients.csv")
    found = pd.concat([fit.recommend(patients, stage) for stage in (1, 2)], ignore_index=True)
    found["treatment"] = found["treatment"].astype(float)
    pd.testing.assert_frame_equal(found, expected, check_dtype=False, rtol=1e-7)
    with xr.open_datatree(FIXTURES / f"format-1-{method}.nc", engine="h5netcdf") as stored:
        for name, values in stored.posterior.items():
            xr.testing.assert_allclose(fit.idata.posterior[name], values)
        assert bdtr.load(FIXTURES / f"format-1-{method}.nc").study == fit.study
    assert "Stage 2" in str(fit.summary())


def test_a_new_process_recommends_alike_without_pymc(fit, path, clinic, tmp_path):
    clinic[0].to_parquet(tmp_path / "patients.parquet")
    script = (
        "import sys, bdtr, pandas as pd;"
        "bdtr.load('fit.nc').recommend(pd.read_parquet('patients.parquet'), 2).to_pickle('out');"
        "assert not {'pymc', 'pytensor', 'numba', 'arviz'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    pd.testing.assert_frame_equal(
        pd.read_pickle(tmp_path / "out"), fit.recommend(clinic[0], 2), check_exact=True
    )


def test_a_shareable_fit_holds_no_patients(fit, path, clinic, tmp_path):
    data, shared = clinic[0], tmp_path / "shared.nc"
    fit.save(shared, patient_data=False)
    scores = data.dropna()["health_score"].to_numpy()

    def found(file):
        return sum(score.tobytes() in file.read_bytes() for score in scores)

    assert (found(path), found(shared)) == (len(scores), 0)
    pd.testing.assert_frame_equal(bdtr.load(shared).recommend(data), fit.recommend(data))
    with pytest.raises(bdtr.InputError, match="patient_data=False"):
        bdtr.load(shared).predictive()


def test_identifiers_are_never_saved(quick_fit, clinic, tmp_path):
    data, study = clinic
    quick_fit(data.assign(patient=[f"MRN{i}" for i in range(len(data))]), study).save(
        tmp_path / "fit.nc"
    )
    assert b"MRN" not in (tmp_path / "fit.nc").read_bytes()


@pytest.mark.parametrize("share", [0, 0.001, 0.5, 0.999])
def test_a_truncated_file_is_refused(path, share):
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(bdtr.InputError, match="truncated"):
        bdtr.load(path)


def test_a_changed_byte_is_noticed(path):
    with h5py.File(path, "r+") as file:
        file["arrays"][100] = file["arrays"][100] ^ 1
    with pytest.raises(bdtr.InputError, match="checksum"):
        bdtr.load(path)


def test_a_newer_format_is_refused(path):
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = 2
    with pytest.raises(bdtr.InputError, match=r"version 2.*Upgrade"):
        bdtr.load(path)


def test_foreign_and_absent_files_are_refused(tmp_path):
    xr.Dataset({"x": ("i", np.arange(3))}).to_netcdf(tmp_path / "other.nc", engine="h5netcdf")
    with pytest.raises(bdtr.InputError, match="not a bdtr fit"):
        bdtr.load(tmp_path / "other.nc")
    with pytest.raises(bdtr.InputError, match="no fit file"):
        bdtr.load(tmp_path / "absent.nc")


@pytest.mark.parametrize("failure", [OSError(28, "No space left on device"), KeyboardInterrupt()])
def test_a_failed_save_keeps_the_earlier_file(fit, path, monkeypatch, failure):
    before, write = path.read_bytes(), Path.write_bytes

    def write_half(self, content):
        write(self, content[:1000])
        raise failure

    monkeypatch.setattr(Path, "write_bytes", write_half)
    with pytest.raises((bdtr.BdtrError, KeyboardInterrupt)):
        fit.save(path)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]
