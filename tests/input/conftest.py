"""A small simulated two-stage cohort."""

import numpy as np
import pandas as pd
import pytest

from bdtr import Stage, Study


@pytest.fixture
def table():
    rng, n = np.random.default_rng(0), 200
    return pd.DataFrame(
        {
            "patient": [f"{k:04d}" for k in range(n)],
            "age": rng.normal(60, 8, n).round(1),
            "site": rng.choice(["Zürich", "None", "St Mary, East"], n),
            "a1": rng.integers(0, 2, n),
            "y1": rng.normal(size=n),
            "lactate": np.where(np.arange(n) < 170, rng.uniform(1, 4, n).round(2), np.nan),
            "a2": rng.choice(["drug", "placebo"], n),
            "y2": rng.normal(size=n),
        }
    )


@pytest.fixture
def study():
    first = Stage(covariates=["age", "site"], treatment="a1", outcome="y1", instruments=["age"])
    second = Stage(covariates=["lactate"], treatment="a2", outcome="y2", rule=["lactate", "site"])
    return Study(id="patient", stages=[first, second])


@pytest.fixture
def assert_same_cohort():
    def check(first, second):
        for one, other in zip(first.variables.values(), second.variables.values(), strict=True):
            assert one.levels == other.levels
            np.testing.assert_array_equal(first.columns[one.name], second.columns[other.name])

    return check
