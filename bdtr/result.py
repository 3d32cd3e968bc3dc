"""`Fit`: what every method returns."""

from dataclasses import replace
from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bdtr import recommending
from bdtr.arrays import Floats
from bdtr.data import Cohort
from bdtr.errors import InputError, Notice
from bdtr.inference_data import inference_data
from bdtr.missingness.summaries import GammaEstimate
from bdtr.rules.wording import Threshold, threshold
from bdtr.settings import Settings, check_count
from bdtr.stages import banked_outcome
from bdtr.state import Convergence, Patients, StageResult, State
from bdtr.storage import read_state, write_state
from bdtr.study import Study
from bdtr.summary import Summary, rule_spread

if TYPE_CHECKING:
    import xarray as xr


class Fit:
    """A fitted regime. Make one with `bdtr.fit` or `bdtr.load`."""

    def __init__(self, state: State) -> None:
        self._state = state

    def __repr__(self) -> str:
        stages = self._state.stages
        return f"<bdtr.Fit {self.method}: {len(stages)} stage(s), {stages[0].analysed} patients>"

    @property
    def study(self) -> Study:
        return self._state.study

    @property
    def settings(self) -> Settings:
        return self._state.settings

    @property
    def method(self) -> str:
        return self.settings.method

    @property
    def seed(self) -> int:
        return self.settings.seed

    @property
    def versions(self) -> dict[str, str]:
        """Of the packages that made the fit."""
        return dict(self._state.versions)

    @property
    def notices(self) -> tuple[Notice, ...]:
        """Warnings and notes, each with a `code`, a `message` and `advice`."""
        return self._state.notices

    @property
    def convergence(self) -> Convergence | None:
        """Divergences, largest R-hat and smallest ESS; None for point methods."""
        return self._state.convergence

    @cached_property
    def idata(self) -> "xr.DataTree":
        """Draws and sampler statistics, for ArviZ."""
        return inference_data(self._state)

    def summary(self) -> Summary:
        """Print it, or call `to_dict` on it."""
        return Summary(self._state)

    def recommend(self, data: pd.DataFrame, stage: int = 1) -> pd.DataFrame:
        """The regime's choice for each row, and how sure it is. Needs the history up to `stage`."""
        result = self._stage(stage)
        patients = recommending.encode(self._state, result, data)
        return recommending.recommendations(self._state, result, patients)

    def decide(self, data: pd.DataFrame, stage: int = 1) -> pd.Series:
        """The `treatment` column of `recommend` alone, which is much quicker."""
        result = self._stage(stage)
        patients = recommending.encode(self._state, result, data)
        return recommending.treatments(self._state, result, patients)

    def threshold(self, stage: int = 1) -> Threshold | None:
        """The cut-off and its 95% interval, if the stage's rule is linear in one number."""
        result = self._stage(stage)
        return threshold(result.rule, rule_spread(result))

    def gamma_ee(self, stage: int = 1) -> GammaEstimate | None:
        """The estimating-equation γ with its standard error; None where none was estimated."""
        return self._stage(stage).gamma_ee

    def pseudo_outcome(self, data: pd.DataFrame, stage: int = 1) -> Floats:
        """The next stage's Q at its reported rule; NaN where that history is incomplete."""
        if self._stage(stage) is self._stages[-1]:
            raise InputError(
                f"Stage {stage} is the last: its pseudo-outcome is the outcome itself."
            )
        following = self._stage(stage + 1)
        patients = recommending.encode(self._state, following, data)
        columns, size = patients.columns, len(patients.index)
        if following.q is None:
            return np.full(size, np.nan)
        choice = np.where(following.rule.score(columns, size) >= 0, 1.0, -1.0)
        banked = banked_outcome(self.study, stage + 1, columns, size)
        return banked + following.q.predict(columns, choice)

    def predictive(self) -> "xr.DataTree":
        """`idata` plus the groups for ArviZ's predictive checks and LOO of the final Q-function.

        They cover at most 2,000 patients, evenly spread over the outcome.
        """
        from bdtr.analysis.predictive import predictive

        return predictive(self._state, self._cohort, self._patients.stages[-1].response_weight)

    def save(self, path: str | PathLike[str], *, patient_data: bool = True) -> None:
        """Write one netCDF file, atomically. With `patient_data=False` it holds no patients."""
        write_state(self._state if patient_data else replace(self._state, patients=None), path)

    def report(self, path: str | PathLike[str], *, compare_with: "Fit | None" = None) -> None:
        """Write a self-contained HTML report. By default bayes is compared with ee-acfbl."""
        from bdtr.report import write_report

        write_report(self, path, compare_with=compare_with)

    # The rest serves the package's own analysis and plots.

    @property
    def _stages(self) -> tuple[StageResult, ...]:
        return self._state.stages

    def _stage(self, number: int) -> StageResult:
        if check_count("stage", number, 1) > len(self._stages):
            raise InputError(f"stage must be from 1 to {len(self._stages)}; received {number}.")
        return self._stages[number - 1]

    @property
    def _patients(self) -> Patients:
        if self._state.patients is None:
            raise InputError(
                "This needs the patients, and the fit was saved with patient_data=False. "
                "Use the full fit."
            )
        return self._state.patients

    @property
    def _cohort(self) -> Cohort:
        patients = self._patients
        return Cohort(self.study, self._state.variables, patients.columns, patients.outcome, ())


def load(path: str | PathLike[str]) -> Fit:
    """Open a fit written by `Fit.save`."""
    return Fit(read_state(path))
