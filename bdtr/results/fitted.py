"""What can be asked of a fit without the layers above: the base of `bdtr.Fit`."""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bdtr.cohort.outcome import banked_outcome
from bdtr.estimators.missingness.summaries import GammaEstimate
from bdtr.estimators.rules.wording import Threshold, threshold
from bdtr.numerics.arrays import Floats
from bdtr.results import advice
from bdtr.results.inference_data import inference_data
from bdtr.results.state import Convergence, State
from bdtr.results.summary import Summary
from bdtr.runtime.errors import InputError, Notice
from bdtr.runtime.notebook import as_html
from bdtr.study import Study
from bdtr.study.settings import Settings

if TYPE_CHECKING:
    import xarray as xr


class Fitted:
    """A fit's results. `state` serves the package's own analyses and plots, and is not public."""

    def __init__(self, state: State) -> None:
        self.state = state

    def __repr__(self) -> str:
        stages = self.state.stages
        return f"<bdtr.Fit {self.method}: {len(stages)} stage(s), {stages[0].analysed} patients>"

    def _repr_html_(self) -> str:
        return as_html(str(self.summary()))

    @property
    def study(self) -> Study:
        return self.state.study

    @property
    def settings(self) -> Settings:
        return self.state.settings

    @property
    def method(self) -> str:
        return self.settings.method

    @property
    def seed(self) -> int:
        return self.settings.seed

    @property
    def versions(self) -> dict[str, str]:
        """Of the packages that made the fit."""
        return dict(self.state.versions)

    @property
    def notices(self) -> tuple[Notice, ...]:
        """Warnings and notes, each with a `code`, a `message` and `advice`."""
        return self.state.notices

    @property
    def convergence(self) -> Convergence | None:
        """Divergences, largest R-hat and smallest ESS; None for point methods."""
        return self.state.convergence

    @cached_property
    def idata(self) -> "xr.DataTree":
        """Draws and sampler statistics, for ArviZ."""
        return inference_data(self.state)

    def summary(self) -> Summary:
        """Print it, or call `to_dict` on it."""
        return Summary(self.state)

    def recommend(self, data: pd.DataFrame, stage: int = 1) -> pd.DataFrame:
        """The regime's choice for each row, and how sure it is. Needs the history up to `stage`."""
        result = self.state.stage(stage)
        patients = advice.encode(self.state, result, data)
        return advice.recommendations(self.state, result, patients)

    def decide(self, data: pd.DataFrame, stage: int = 1) -> pd.Series:
        """The `treatment` column of `recommend` alone, which is much quicker."""
        result = self.state.stage(stage)
        patients = advice.encode(self.state, result, data)
        return advice.treatments(self.state, result, patients)

    def threshold(self, stage: int = 1) -> Threshold | None:
        """The cut-off and its 95% interval, if the stage's rule is linear in one number."""
        result = self.state.stage(stage)
        return threshold(result.rule, result.rule_spread)

    def gamma_ee(self, stage: int = 1) -> GammaEstimate | None:
        """The estimating-equation γ with its standard error; None where none was estimated."""
        return self.state.stage(stage).gamma_ee

    def pseudo_outcome(self, data: pd.DataFrame, stage: int = 1) -> Floats:
        """The next stage's Q at its reported rule; NaN where that history is incomplete."""
        if self.state.stage(stage) is self.state.stages[-1]:
            raise InputError(
                f"Stage {stage} is the last: its pseudo-outcome is the outcome itself."
            )
        following = self.state.stage(stage + 1)
        patients = advice.encode(self.state, following, data)
        columns, size = patients.columns, len(patients.index)
        if following.q is None:
            return np.full(size, np.nan)
        choice = following.rule.decide(columns, size)
        banked = banked_outcome(self.study, stage + 1, columns, size)
        return banked + following.q.predict(columns, choice)
