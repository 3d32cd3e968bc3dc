import os

# Test workers run side by side, so each gets one thread.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from pathlib import Path

import pandas as pd
import pytest

import bdtr
from bdtr.simulation import get_scenario


@pytest.fixture(scope="session")
def reference():
    return pd.read_csv(Path(__file__).parent / "reference" / "kernel_methods.csv")


@pytest.fixture(scope="session")
def quick_fit():
    """`bdtr.fit` with a seed and short chains."""

    def fit(data, study, method="ee-acfbl", **options):
        defaults = {"seed": 1, "progress": False, "chains": 2, "draws": 60, "tune": 60}
        return bdtr.fit(data, study, method=method, **(defaults | options))

    return fit


@pytest.fixture(scope="session")
def clinic():
    """The simulated demo cohort and its study."""
    scenario = get_scenario("demo")
    return scenario.simulate(400, seed=1), scenario.study
