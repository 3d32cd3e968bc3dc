"""The Q contrast, treated minus other: by patient, and along each covariate."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from bdtr.estimators.qfunction.fitted import QModel
from bdtr.numerics.arrays import Columns, Floats
from bdtr.plots import _inputs as inputs
from bdtr.plots._canvas import BLUE, GREY, INK, PALE_BLUE, SAND, canvas, legend, short, styled
from bdtr.plots._inputs import Span
from bdtr.results.fitted import Fitted
from bdtr.runtime.errors import InputError

_MAX_CURVES = 28


@styled
def effects(fit: Fitted, *, stage: int = 1) -> Figure:
    """Each patient's effect, sorted, with its 95% interval for a Bayesian fit."""
    model, columns = _q_model(fit, stage), inputs.stage_columns(fit, stage, 500)
    size, (other, treated) = inputs.row_count(columns), inputs.arm_labels(fit, stage)
    draws = model.gains(columns, size)[:, 0].T
    draws = draws[np.argsort(draws.mean(axis=1))]
    total, places = fit.state.stage(stage).analysed, (np.arange(size) + 0.5) / size
    sample = f"A sample of {size} of the {total:,} patients. " if size < total else ""
    figure, (axes,) = canvas(
        fit,
        f"Stage {stage}: each patient's effect of {treated} against {other}",
        note=sample + _direction(fit, stage),
    )
    if fit.settings.is_bayesian:
        low, high = np.quantile(draws, [0.025, 0.975], axis=1)
        above, below = (treated, other) if fit.study.goal == "maximize" else (other, treated)
        for chosen, colour, label in (
            (high < 0, SAND if below == other else "#8fbbdd", f"favours {below}"),
            ((low <= 0) & (high >= 0), "#cdd3d9", "includes zero"),
            (low > 0, SAND if above == other else "#8fbbdd", f"favours {above}"),
        ):
            if chosen.any():
                label, width = f"95% interval {label}", max(1.2, 400 / size)
                axes.vlines(
                    places[chosen], low[chosen], high[chosen], colour, lw=width, label=label
                )
    axes.axhline(0, color=GREY, linewidth=0.8)
    axes.plot(places, draws.mean(axis=1), color=INK, linewidth=1.6, label="effect")
    axes.set(xlim=(0, 1), xlabel="patients, sorted by effect", ylabel="effect on the outcome")
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    legend(figure)
    return figure


@styled
def effect_curves(
    fit: Fitted, *, stage: int = 1, variables: str | Sequence[str] | None = None
) -> Figure:
    """The effect along each covariate, averaged over the patients' other covariates.

    variables: by default the whole history, or the 28 along which the effect varies most.
    """
    model, patients = _q_model(fit, stage), inputs.stage_columns(fit, stage, 200)
    names = inputs.varying_history(fit, stage)
    if variables is not None:
        names = inputs.chosen_variables(fit, stage, variables)
    if not names:
        raise InputError(f"Stage {stage} has no covariate to plot against. See `effects`.")
    spans, note = inputs.spans(fit, stage, 25), _direction(fit, stage)
    curves = {name: _average_effect(model, patients, spans[name]) for name in names}
    if variables is None and len(names) > _MAX_CURVES:
        note += f" Of {len(names)} covariates, the {_MAX_CURVES} along which it varies most."
        names = sorted(names, key=lambda name: -np.ptp(curves[name].mean(axis=1)))[:_MAX_CURVES]
    columns = 3 if len(names) in (5, 6, 9) else min(4, len(names))
    figure, panels = canvas(
        fit,
        f"Stage {stage}: the effect of {inputs.arm_labels(fit, stage)[1]} along each covariate",
        panels=len(names),
        columns=columns,
        height=2.1 if len(names) <= 4 else 1.3,
        gap=0.25,
        has_legend=False,
        note=note,
    )
    for index, (axes, name) in enumerate(zip(panels, names, strict=True)):
        _draw_curve(axes, spans[name], curves[name], 96 // columns)
        if index % columns:
            axes.yaxis.set_visible(False)
        else:
            axes.set_ylabel("effect")
    limits = np.array([axes.get_ylim() for axes in panels])
    for axes in panels:
        axes.set_ylim(limits.min(), limits.max())
    return figure


def _q_model(fit: Fitted, stage: int) -> QModel:
    if (model := inputs.stage_of(fit, stage).q) is None:
        raise InputError(
            f"This {fit.method} fit keeps no Q-function, so it has no effects. "
            "Use bayes or ee-acfbl."
        )
    return model


def _direction(fit: Fitted, stage: int) -> str:
    side = "above" if fit.study.goal == "maximize" else "below"
    treated = inputs.arm_labels(fit, stage)[1]
    return (
        f"The goal is to {fit.study.goal} the outcome, so an effect {side} zero favours {treated}."
    )


def _average_effect(model: QModel, patients: Columns, span: Span) -> Floats:
    """(values, draws): the mean contrast if every patient had each value of the variable."""
    size, count = inputs.row_count(patients), len(span.values)
    columns = {name: np.tile(values, count) for name, values in patients.items()}
    columns[span.name] = np.repeat(span.values, size)
    if model.bounds:
        # Risk differences are not linear in the design, so they are averaged patient by patient.
        gains = model.thinned(200).gains(columns, size * count)[:, 0]
        return gains.reshape(-1, count, size).mean(axis=2).T
    design = model.effect.evaluate(columns, size * count).reshape(count, size, -1)
    return design.mean(axis=1) @ model.contrast_draws[:, 0].T


def _draw_curve(axes: Axes, span: Span, draws: Floats, characters: int) -> None:
    mean, (low, high) = draws.mean(axis=1), np.quantile(draws, [0.025, 0.975], axis=1)
    axes.axhline(0, color=GREY, linewidth=0.8)
    if span.labels:
        places = np.arange(len(mean))
        axes.vlines(places, low, high, color=PALE_BLUE, linewidth=6)
        axes.plot(places, mean, "o", color=BLUE, ms=4.5)
        axes.set_xticks(*inputs.level_ticks(span, characters + 3))
        axes.set_xlim(-0.5, len(mean) - 0.5)
    else:
        axes.fill_between(span.values, low, high, color=PALE_BLUE, linewidth=0)
        axes.plot(span.values, mean, color=BLUE, linewidth=1.6)
    axes.set_xlabel(short(span.name, characters + 3))
