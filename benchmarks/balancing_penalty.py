"""Median error of the threshold with the data-driven balancing penalty, and with fixed ones."""

from unittest.mock import patch

import numpy as np
import pandas as pd
from scipy.special import expit

import bdtr
from bdtr.estimators.balancing import kernel, solver
from bdtr.simulation import get_scenario

DATA_SETS, PATIENTS = 50, 500
STUDY = bdtr.Study(
    stages=[bdtr.Stage(covariates=["x", "z"], treatment="a", outcome="y", rule=["x"])]
)


def tangled(seed):
    """Confounding through a square and a product; the best threshold is x = 0."""
    rng = np.random.default_rng(seed)
    x, z = rng.uniform(-1, 1, (2, PATIENTS))
    a = rng.random(PATIENTS) < expit(3 * x * z + 2 * z**2 - 0.7)
    y = 3 * x * z + 3 * z**2 + a * x + 0.5 * rng.normal(size=PATIENTS)
    return pd.DataFrame({"x": x, "z": z, "a": a, "y": y})


def error(make, study, method, truth, penalty):
    def solve(vectors, values, arm, chosen, mass):
        return solver.solve_arm(vectors, values, arm, penalty or chosen, mass)

    with patch.object(kernel, "solve_arm", solve):
        fits = (bdtr.fit(make(seed), study, method=method, seed=0) for seed in range(DATA_SETS))
        return np.median([abs(fit.threshold().estimate - truth) for fit in fits])


if __name__ == "__main__":
    sim1 = get_scenario("sim1")
    designs = {
        "Good Q-function (`ee-acfbl`, sim1)": (
            lambda s: sim1.simulate(PATIENTS, seed=s),
            sim1.study,
            "ee-acfbl",
            1,
        ),
        "No Q-function (`cfbl`, tangled confounding)": (tangled, STUDY, "cfbl", 0),
    }
    print("| Design | Data-driven | λ1 = 1e-3 | 1e-5 | 1e-7 |\n|---|---|---|---|---|")
    for name, design in designs.items():
        errors = (f"{error(*design, penalty):.3f}" for penalty in (None, 1e-3, 1e-5, 1e-7))
        print(f"| {name} | {' | '.join(errors)} |", flush=True)
