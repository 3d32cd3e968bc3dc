"""The chance of no event by each time, under the regime and under simpler policies."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
from scipy.optimize import isotonic_regression

from bdtr.analysis.estimates import Valuation
from bdtr.analysis.regimes import fitted_choices
from bdtr.analysis.valuation import Valuer
from bdtr.numerics.arrays import Floats
from bdtr.results.fitted import Fitted
from bdtr.runtime.cores import one_thread
from bdtr.runtime.errors import InputError

REGIME = "regime"
# Steps to the horizon: smooth to the eye, and a whole number of months in one or two years.
_STEPS = 24


def survival_curves(fit: Fitted, times: float | Iterable[float] | None = None) -> pd.DataFrame:
    """A row for each policy and time: policy, time, survival, low, high, standard_error."""
    if (spec := fit.study.survival) is None:
        raise InputError("Survival curves need a study with the key survival.")
    grid = (
        np.linspace(0, spec.horizon, _STEPS + 1) if times is None else _times(times, spec.horizon)
    )
    valuer = Valuer(fit.state.cohort, fit.settings)
    sample = valuer.among()
    policies = {REGIME: fitted_choices(fit, valuer.cohort, valuer.stages), **valuer.references()}
    with one_thread():
        curves = [
            pd.DataFrame(
                {"policy": name, "time": grid, **_curve([sample.survival(arms, t) for t in grid])}
            )
            for name, arms in policies.items()
        ]
    return pd.concat(curves, ignore_index=True)


def _curve(points: list[Valuation]) -> dict[str, Floats]:
    """Each time is estimated alone, so the nearest curve that never rises is reported."""

    def falling(values: list[float]) -> Floats:
        return np.clip(isotonic_regression(values, increasing=False).x, 0, 1)

    survival, limits = falling([point.value for point in points]), [p.estimate for p in points]
    return {
        "survival": survival,
        "low": np.minimum(falling([limit.low for limit in limits]), survival),
        "high": np.maximum(falling([limit.high for limit in limits]), survival),
        "standard_error": np.array([limit.standard_error for limit in limits]),
    }


def _times(times: float | Iterable[float], horizon: float) -> Floats:
    try:
        grid = np.unique(np.array(list(times) if isinstance(times, Iterable) else times, float))
    except (TypeError, ValueError):
        grid = np.empty(0)
    if isinstance(times, str) or not len(grid) or not ((grid >= 0) & (grid <= horizon)).all():
        raise InputError(
            f"times must be numbers from 0 to the horizon, {horizon:g}; received {times!r}."
        )
    return grid
