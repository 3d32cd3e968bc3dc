"""Counting the patients of a stage."""

from dataclasses import dataclass, field

import numpy as np

from bdtr.cohort.variable import BLANK, Variable
from bdtr.numerics.arrays import Columns, Mask
from bdtr.study import Study
from bdtr.study.roles import is_unmeasured


@dataclass(frozen=True)
class StageFlow:
    """entered = ineligible + missing_history + missing_treatment + complete.

    The complete and the ineligible patients enter the next stage. complete = treated + other; with
    more than two arms, `other` is the reference. `missing_by_column` counts empty cells among those
    who entered and are not ineligible, and at the last stage also the patients with no outcome.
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
    ineligible: int = 0
    # The complete patients of each arm, where there are more than two.
    by_arm: dict[str, int] = field(default_factory=dict)
    # The patients whom a column alone keeps from being complete, where several columns cost some.
    lost_only_to: dict[str, int] = field(default_factory=dict)
    # Among the complete patients, for the columns that are new at this stage.
    unmeasured_by_column: dict[str, int] = field(default_factory=dict)


def count_flow(
    study: Study,
    number: int,
    columns: Columns,
    treatment: Variable,
    *,
    entered: Mask,
    complete: Mask,
    responded: Mask,
) -> StageFlow:
    stage, given, arms = study.stages[number - 1], columns[treatment.name], treatment.levels or ()
    asked = entered & (given != BLANK)
    gaps = {name: np.isnan(columns[name]) & asked for name in study.history(number)}
    gaps = {name: gap for name, gap in gaps.items() if gap.any()}
    gap_count = sum(gaps.values(), np.zeros(len(given), dtype=int))
    missing = {**gaps, treatment.name: np.isnan(given) & asked}
    if stage.outcome and number == len(study.stages):
        missing[stage.outcome] = np.isnan(columns[stage.outcome]) & (complete | entered & ~asked)
    alone = (gap_count == 1) & ~np.isnan(given)
    unmeasured = [name for name in study.new_columns(number) if is_unmeasured(study, name)]
    counts = np.bincount(given[complete].astype(int), minlength=len(arms)).tolist()
    other = counts[treatment.reference if len(arms) > 2 else 0]
    return StageFlow(
        stage=number,
        entered=_count(entered),
        ineligible=_count(entered & ~asked),
        missing_history=_count(gap_count > 0),
        missing_treatment=_count(asked & (gap_count == 0) & ~complete),
        complete=_count(complete),
        treated=sum(counts) - other,
        other=other,
        by_arm=dict(zip(map(str, arms), counts, strict=True)) if len(arms) > 2 else {},
        respondents=_count(responded),
        missing_by_column=_counts(missing),
        lost_only_to=_counts({n: gap & alone for n, gap in gaps.items() if len(gaps) > 1}),
        unmeasured_by_column=_counts({n: (columns[n] == BLANK) & complete for n in unmeasured}),
    )


def _count(mask: Mask) -> int:
    return int(np.count_nonzero(mask))


def _counts(masks: dict[str, Mask]) -> dict[str, int]:
    return {name: _count(mask) for name, mask in masks.items() if mask.any()}
