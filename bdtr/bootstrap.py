"""Frequentist intervals for a point method, by refitting it to resampled patients."""

from dataclasses import replace
from functools import partial

import numpy as np

from bdtr.arrays import Floats, spread_rows
from bdtr.data import Cohort
from bdtr.draws import Draws
from bdtr.errors import InputError, Notice
from bdtr.fitting import fit_cohort
from bdtr.formulas import standardised
from bdtr.parallel import run_tasks
from bdtr.result import Fit
from bdtr.rules.rule import Rule, normalised_rule
from bdtr.settings import Settings
from bdtr.state import Bootstrap, StageResult

Refit = list[tuple[Rule, float]]


def with_bootstrap(
    fit: Fit, cohort: Cohort, workers: int | None, scheduler: str | None, progress: bool
) -> Fit:
    count = fit.settings.bootstrap
    finished = run_tasks(
        partial(_refit, cohort, fit.settings),
        range(count),
        workers=workers,
        scheduler=scheduler,
        progress=progress,
        description="Bootstrap",
    )
    refits = [refit for _, refit in sorted(finished, key=lambda item: item[0]) if refit]
    stages, notices = fit._stages, fit.notices
    if len(refits) < count:
        message = (
            f"{count - len(refits)} of {count} bootstrap resamples had too few patients to fit."
        )
        advice = "The intervals rest on the others, if at least half remain, and may be too narrow."
        notices += (Notice("bootstrap_failures", message, advice),)
    if 2 * len(refits) >= count:
        stages = tuple(replace(s, bootstrap=_collect(s, refits, cohort)) for s in stages)
    return Fit(replace(fit._state, stages=stages, notices=notices))


def _refit(cohort: Cohort, settings: Settings, index: int) -> Refit | None:
    rows = (
        Draws(1, settings.seed).generator("resample", index).integers(cohort.size, size=cohort.size)
    )
    try:
        fit = fit_cohort(cohort.take(rows), settings)
    except InputError:
        return None
    return [(stage.rule, float(stage.values[0])) for stage in fit._stages]


def _collect(stage: StageResult, refits: list[Refit], cohort: Cohort) -> Bootstrap:
    """A resample has its own knots and levels, so its score is projected on the fit's basis."""
    complete = np.flatnonzero(cohort.complete(stage.number))
    sample = cohort.take(complete[spread_rows(len(complete), 20_000)])
    design = stage.rule.basis.evaluate(sample.columns, sample.size)
    unit, back = standardised(design)
    projector: Floats = back.T @ np.linalg.pinv(unit)
    rules, values = zip(*(refit[stage.number - 1] for refit in refits), strict=True)
    draws = np.array([projector @ rule.score(sample.columns, sample.size) for rule in rules])
    return Bootstrap(normalised_rule(stage.rule.basis, design, draws).draws, np.array(values))
