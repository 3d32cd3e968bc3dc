"""Taking the better of two tied arms must not flatter the treatment that led to the tie."""

import itertools

import numpy as np
import pandas as pd
import pytest

import bdtr


def test_a_tie_at_the_second_stage_does_not_raise_the_first_effect():
    """Each cell's mean is exact. After a1 = 1 the second arms tie, and after a1 = 0 they do not."""
    data = pd.DataFrame(
        itertools.product([0, 1], [0, 1], np.linspace(-1.7, 1.7, 40)), columns=["a1", "a2", "y"]
    )
    data["y"] += 3 * data.a2 * (1 - data.a1)
    study = bdtr.Study(stages=[bdtr.Stage(treatment="a1"), bdtr.Stage(treatment="a2", outcome="y")])
    fit = bdtr.fit(data, study, seed=0, chains=2, draws=300, tune=100, progress=False)
    # Each draw's better arm, passed back as it is, would give about −2.88.
    assert fit.recommend(data.head(1)).effect.item() == pytest.approx(-3, abs=0.06)
