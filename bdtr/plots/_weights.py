"""What the treatment and missingness weights achieve, and what they cost."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullLocator, StrMethodFormatter

from bdtr.numerics.arrays import Floats
from bdtr.plots import _inputs as inputs
from bdtr.plots._canvas import (
    BLUE,
    GREY,
    SAND,
    canvas,
    label_margin,
    label_rows,
    legend,
    short,
    styled,
)
from bdtr.results.fitted import Fitted
from bdtr.results.state import StageResult
from bdtr.runtime.errors import InputError

_MAX_ROWS = 40


@styled
def balance(fit: Fitted, *, stage: int = 1) -> Figure:
    """Standardised differences before and after weighting: between the arms, and between the
    respondents and all patients. A category shows its worst level.
    """
    _weighted_stage(fit, stage)
    names, columns = inputs.varying_history(fit, stage), inputs.stage_columns(fit, stage)
    if not names:
        raise InputError(f"Stage {stage} has no covariate to balance. See `weights`.")
    contrasts = _contrasts(fit, stage)
    # (covariates, contrasts, before and after)
    gaps = np.array([_gaps(fit, name, columns[name], list(contrasts.values())) for name in names])
    order = np.argsort(-gaps[:, 0, 0])
    order = order[np.isin(order, np.argsort(-gaps.max(axis=(1, 2)))[:_MAX_ROWS])]
    labels, rows = [short(names[index]) for index in order], np.arange(len(order))
    figure, panels = canvas(
        fit,
        f"Stage {stage}: covariate balance",
        panels=len(contrasts),
        height=0.4 + 0.19 * len(order),
        left=label_margin(labels),
        gap=0.35,
        titled=True,
        note=f"The {_MAX_ROWS} least balanced of {len(names)}." if len(names) > _MAX_ROWS else "",
    )
    for index, (axes, title) in enumerate(zip(panels, contrasts, strict=True)):
        before, after = gaps[order, index].T
        axes.axvline(0.1, color=GREY, linewidth=0.8, linestyle="dotted")
        axes.plot(before, rows, "o", color=GREY, mfc="white", ms=6, label="before weighting")
        axes.plot(after, rows, "o", color=BLUE, ms=4.5, label="after weighting")
        label_rows(axes, labels)
        axes.tick_params(labelleft=index == 0)
        reach = 1.08 * max(0.12, gaps[:, index].max())
        axes.set(xlim=(-0.02 * reach, reach), title=title)
        axes.set_xlabel("absolute standardised difference")
    legend(figure)
    return figure


def _contrasts(fit: Fitted, stage: int) -> dict[str, Floats]:
    """(2, patients) weights whose sums give a difference of means, before and after weighting."""
    result, patients = fit.state.stage(stage), fit.state.patient_data.stages[stage - 1]
    treated, found = _is_treated(fit, stage), {}

    def difference(first: Floats, second: Floats) -> Floats:
        return first / first.sum() - second / second.sum()

    if result.treatment_weights:
        found["One arm against the other"] = np.array(
            [difference(w * treated, w * ~treated) for w in (1.0, patients.treatment_weight)]
        )
    if result.response_weights:
        weight = np.bincount(patients.respondents, patients.response_weight, len(treated))
        found["Respondents against all patients"] = np.array(
            [difference(w, np.ones(len(treated))) for w in (weight > 0, weight)]
        )
    return found


def _gaps(fit: Fitted, name: str, values: Floats, contrasts: list[Floats]) -> Floats:
    is_category = fit.state.variables[name].levels is not None
    terms = values[:, None] == np.unique(values) if is_category else values[:, None]
    return np.abs(np.array(contrasts) @ terms / terms.std(axis=0)).max(axis=-1)


@styled
def weights(fit: Fitted, *, stage: int = 1) -> Figure:
    """Each arm's treatment weights and the missingness weights, with their effective sizes."""
    result, patients = _weighted_stage(fit, stage), fit.state.patient_data.stages[stage - 1]
    is_treated, (other, treated) = _is_treated(fit, stage), inputs.arm_labels(fit, stage)
    kinds = []
    if arms := result.treatment_weights:
        weight = patients.treatment_weight
        kinds.append((f"treatment weight, {treated}", weight[is_treated], arms[1], "#8fbbdd"))
        kinds.append((f"treatment weight, {other}", weight[~is_treated], arms[0], SAND))
    if response := result.response_weights:
        kinds.append(("missingness weight, 1/π", patients.response_weight, response, "#aab4be"))
    figure, panels = canvas(
        fit, f"Stage {stage}: weights", panels=len(kinds), height=1.6, titled=True, has_legend=False
    )
    for axes, (label, values, summary, colour) in zip(panels, kinds, strict=True):
        counts, edges = np.histogram(values, 30, (min(0, values.min()), 1.02 * values.max()))
        axes.stairs(np.maximum(counts, 0.6), edges, baseline=0.6, fill=True, color=colour)
        # On a log scale a lone heavy weight stays visible.
        axes.set(yscale="log", ylim=(0.6, 1.5 * counts.max()), xlabel=label)
        axes.yaxis.set_major_locator(LogLocator(numticks=7))
        axes.yaxis.set_minor_locator(NullLocator())
        axes.yaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
        axes.set_title(f"effective size {summary.effective_size:,.0f} of {summary.count:,}")
    panels[0].set_ylabel("patients")
    return figure


def _is_treated(fit: Fitted, stage: int) -> Floats:
    treatment = fit.state.patient_data.columns[fit.study.stages[stage - 1].treatment]
    return treatment[fit.state.patient_data.stages[stage - 1].rows] == 1


def _weighted_stage(fit: Fitted, stage: int) -> StageResult:
    result = inputs.stage_of(fit, stage)
    if not (result.treatment_weights or result.response_weights):
        raise InputError(
            f"Stage {stage} has no weights: {fit.method} uses no treatment weights, and the stage "
            "has no missingness model. Use bayes or ee-acfbl."
        )
    return result
