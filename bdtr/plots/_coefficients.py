"""A forest plot of a rule's coefficients."""

import numpy as np
from matplotlib.figure import Figure

from bdtr.numerics.arrays import Floats
from bdtr.plots import _inputs as inputs
from bdtr.plots._canvas import (
    BLUE,
    GREY,
    ORANGE,
    canvas,
    label_margin,
    label_rows,
    legend,
    short,
    styled,
)
from bdtr.results.fitted import Fitted

_MAX_TERMS = 40


@styled
def coefficients(fit: Fitted, *, stage: int = 1, compare_with: Fitted | None = None) -> Figure:
    """Each term's coefficient with its 50% and 95% intervals, per sd of the term.

    compare_with: another fit, whose coefficients are added if its rule has the same terms.
    """
    result = inputs.stage_of(fit, stage)
    labels = inputs.scored(result.rule).basis.labels(fit.state.variables)
    scale, notes = _standardiser(fit, stage), []
    estimate, spread = inputs.scored(result.rule).coefficients[0] @ scale, result.rule_spread
    largest = 1 + np.argsort(-np.abs(estimate[1:]))[: _MAX_TERMS - 1]
    terms = np.append(0, np.sort(largest))
    if len(terms) < len(labels):
        notes.append(f"The {len(terms)} largest of {len(labels)} terms.")
    compared = None
    if compare_with is not None:
        inputs.check_comparable(fit, compare_with)
        other = inputs.scored(compare_with.state.stage(stage).rule)
        if other.basis.labels(compare_with.state.variables) == labels:
            compared = inputs.orientation(fit, compare_with, stage) * other.coefficients[0] @ scale
        else:
            notes.append("The compared rule has other terms, and is not shown.")
    unit = "in the variables' own units"
    if inputs.has_patients(fit):
        unit, labels[0] = "per standard deviation of the term", "(average patient)"

    names, rows = [short(labels[term]) for term in terms], np.arange(len(terms))
    other_arm, treated = inputs.arm_labels(fit, stage)
    figure, (axes,) = canvas(
        fit,
        f"Stage {stage}: rule coefficients, {unit}",
        height=0.45 + 0.2 * len(terms),
        left=label_margin(names),
        note=" ".join(notes),
    )
    axes.axvline(0, color=GREY, linewidth=0.8)
    if spread is not None:
        limits = np.quantile(
            (inputs.scored(spread).draws[:, 0] @ scale)[:, terms],
            [0.025, 0.25, 0.75, 0.975],
            axis=0,
        )
        axes.hlines(rows, limits[0], limits[3], color=BLUE, linewidth=1, label="95% interval")
        axes.hlines(rows, limits[1], limits[2], color=BLUE, linewidth=3.2, label="50% interval")
    axes.plot(estimate[terms], rows, "o", color=BLUE, mfc="white", ms=5.5, label=fit.method)
    if compare_with is not None and compared is not None:
        name = inputs.comparison_name(fit, compare_with)
        axes.plot(compared[terms], rows + 0.25, "D", color=ORANGE, ms=3.5, label=name)
    label_rows(axes, names)
    reach = max(map(abs, axes.get_xlim()))
    axes.set_xlim(-reach, reach)
    axes.set_xlabel(f"← favours {other_arm}            favours {treated} →")
    legend(figure)
    return figure


def _standardiser(fit: Fitted, stage: int) -> Floats:
    """The matrix that takes coefficients to those of centred terms of unit variance."""
    basis = inputs.scored(fit.state.stage(stage).rule).basis
    if not inputs.has_patients(fit):
        return np.eye(len(basis.products))
    columns = inputs.stage_columns(fit, stage, 20_000)
    design = basis.evaluate(columns, inputs.row_count(columns))
    scale = np.diag(design.std(axis=0))
    scale[:, 0] = design.mean(axis=0)
    return scale
