"""Frequentist intervals for a point method, by refitting it to resampled patients."""

from dataclasses import replace
from functools import partial

import numpy as np

from bdtr.cohort import Cohort
from bdtr.estimators.rules.rule import Rule
from bdtr.numerics.arrays import spread_rows
from bdtr.numerics.draws import Draws
from bdtr.results.fitting import fit_cohort
from bdtr.results.state import Bootstrap, StageResult, State
from bdtr.runtime.errors import InputError, Notice
from bdtr.runtime.parallel import run_in_order
from bdtr.study.settings import Settings

Refit = list[tuple[Rule, float]]


def with_bootstrap(
    state: State, cohort: Cohort, workers: int | None, scheduler: str | None, progress: bool
) -> State:
    count = state.settings.bootstrap
    finished = run_in_order(
        partial(_refit, cohort, state.settings),
        range(count),
        workers=workers,
        scheduler=scheduler,
        progress=progress,
        description="Bootstrap",
    )
    refits = [refit for refit in finished if refit]
    stages, notices = state.stages, state.notices
    if len(refits) < count:
        message = (
            f"{count - len(refits)} of {count} bootstrap resamples had too few patients to fit."
        )
        advice = "The intervals rest on the others, if at least half remain, and may be too narrow."
        notices += (Notice("bootstrap_failures", message, advice),)
    if 2 * len(refits) >= count:
        stages = tuple(replace(s, bootstrap=_collect(s, refits, cohort)) for s in stages)
    return replace(state, stages=stages, notices=notices)


def _refit(cohort: Cohort, settings: Settings, index: int) -> Refit | None:
    rows = (
        Draws(1, settings.seed).generator("resample", index).integers(cohort.size, size=cohort.size)
    )
    try:
        fit = fit_cohort(cohort.take(rows), settings)
    except InputError:
        return None
    return [(stage.rule, float(stage.values[0])) for stage in fit.stages]


def _collect(stage: StageResult, refits: list[Refit], cohort: Cohort) -> Bootstrap:
    complete = np.flatnonzero(cohort.complete(stage.number))
    sample = cohort.take(complete[spread_rows(len(complete), 20_000)])
    rules, values = zip(*(refit[stage.number - 1] for refit in refits), strict=True)
    return Bootstrap(stage.rule.gather(rules, sample.columns, sample.size), np.array(values))
