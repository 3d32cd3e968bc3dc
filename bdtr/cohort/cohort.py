"""A validated table as arrays, and who is complete at each stage."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bdtr.numerics.arrays import Columns, Floats, Indices, Mask, take_rows
from bdtr.runtime.errors import Notice
from bdtr.study import Label, Study


@dataclass(frozen=True)
class Variable:
    """How a column is coded: code k stands for `levels[k]`, and a numeric column has no levels.

    A treatment's levels are (other, treated). For a column made from a long table, `stage_value`
    is the value of the stage column that it came from, so that new patients are read alike.
    """

    name: str
    levels: tuple[Label, ...] | None
    stage_value: Label | None = None

    def label(self, code: float) -> Label:
        return (self.levels or ())[int(code)]


@dataclass(frozen=True)
class StageFlow:
    """The patients of one stage.

    entered = missing_history + missing_treatment + complete, and complete = treated + other.
    The complete patients enter the next stage. `missing_by_column` counts empty cells among those
    who entered, and at the last stage also the complete patients with no outcome.
    """

    stage: int
    entered: int
    missing_history: int
    missing_treatment: int
    complete: int
    treated: int
    other: int
    respondents: int
    missing_by_column: dict[str, int]


@dataclass(frozen=True, eq=False)
class Cohort:
    """Every patient of the table. `outcome` is the final one, in the user's units and direction."""

    study: Study
    variables: dict[str, Variable]
    columns: Columns
    outcome: Floats
    notices: tuple[Notice, ...] = ()

    @property
    def size(self) -> int:
        return len(self.outcome)

    def complete(self, stage: int) -> Mask:
        """S_t: the patients whose history and treatment at this stage are observed."""
        return self._observed((*self.study.history(stage), self.study.stages[stage - 1].treatment))

    def responded(self, stage: int) -> Mask:
        """R_t = 1: the patients who have a pseudo-outcome at this stage."""
        if stage == len(self.study.stages):
            return self.complete(stage) & ~np.isnan(self.outcome)
        return self.complete(stage + 1)

    def take(self, rows: Indices | Mask) -> "Cohort":
        """The same variables on some rows, which may repeat."""
        return replace(self, columns=take_rows(self.columns, rows), outcome=self.outcome[rows])

    def flow(self) -> list[StageFlow]:
        return [self._stage_flow(number) for number in range(1, len(self.study.stages) + 1)]

    def _observed(self, names: tuple[str, ...]) -> Mask:
        observed = np.ones(self.size, dtype=bool)
        for name in names:
            observed &= ~np.isnan(self.columns[name])
        return observed

    def _stage_flow(self, number: int) -> StageFlow:
        stage, history = self.study.stages[number - 1], self.study.history(number)
        entered = self.complete(number - 1) if number > 1 else np.ones(self.size, dtype=bool)
        has_history, complete = self._observed(history), self.complete(number)
        asked = dict.fromkeys((*history, stage.treatment), entered)
        if stage.outcome and number == len(self.study.stages):
            asked[stage.outcome] = complete
        missing = {name: _count(np.isnan(self.columns[name]) & who) for name, who in asked.items()}
        return StageFlow(
            stage=number,
            entered=_count(entered),
            missing_history=_count(entered & ~has_history),
            missing_treatment=_count(has_history & ~complete),
            complete=_count(complete),
            treated=_count(complete & (self.columns[stage.treatment] == 1)),
            other=_count(complete & (self.columns[stage.treatment] == 0)),
            respondents=_count(self.responded(number)),
            missing_by_column={name: count for name, count in missing.items() if count},
        )


def decode(cohort: Cohort) -> pd.DataFrame:
    """The cohort's columns in the user's labels, one row per patient."""
    decoded = {}
    for name, values in cohort.columns.items():
        levels = cohort.variables[name].levels
        if levels is None:
            decoded[name] = values
        else:
            codes = np.nan_to_num(values, nan=-1).astype(int)
            decoded[name] = np.array([*levels, None], dtype=object)[codes]
    return pd.DataFrame(decoded).infer_objects()


def _count(mask: Mask) -> int:
    return int(np.count_nonzero(mask))
