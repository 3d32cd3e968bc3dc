"""The regime's value beside those of simpler policies."""

from typing import Any

from matplotlib.figure import Figure

from bdtr.analysis.valuation import reference_values
from bdtr.plots import _inputs as inputs
from bdtr.plots._canvas import (
    BLUE,
    GREY,
    INK,
    ORANGE,
    PALE_BLUE,
    canvas,
    label_margin,
    label_rows,
    short,
    styled,
)
from bdtr.plots._density import density
from bdtr.results.fitted import Fitted
from bdtr.results.summary import format_entry


@styled
def value(fit: Fitted, *, stage: int = 1, compare_with: Fitted | None = None) -> Figure:
    """The value's posterior; at stage 1, beside observed care and each fixed treatment sequence.

    Those references need the patients, and are left out if the fit was saved without them.
    """
    spread = inputs.stage_of(fit, stage).value_spread
    rows = [(f"{fit.method} regime", _own_value(fit, stage), BLUE)]
    note = value_caveat(fit, stage)
    if compare_with is not None:
        inputs.check_comparable(fit, compare_with)
        name = inputs.comparison_name(fit, compare_with)
        rows.append((f"{name} regime", _own_value(compare_with, stage), ORANGE))
        note += f" The {name} value {optimism(compare_with)}."
        if (count := compare_with.state.stage(stage).analysed) != fit.state.stage(stage).analysed:
            note += f" It refers to {count:,} patients."
    if stage == 1 and inputs.has_patients(fit):
        for index, (name, estimate) in enumerate(reference_values(fit).items()):
            rows.append((_policy_label(name), vars(estimate), GREY if index else INK))

    labels = [label for label, _, _ in rows]
    headroom = 0 if spread is None else 1.6
    figure, (axes,) = canvas(
        fit,
        f"Value of following the regime from stage {stage}",
        height=0.2 + 0.27 * (len(rows) + headroom),
        left=label_margin(labels),
        right=1.9,
        has_legend=False,
        note=note,
    )
    if spread is not None:
        places, heights = density(spread)
        axes.fill_between(places, 0, -1.9 * heights / heights.max(), color=PALE_BLUE, linewidth=0)
    for row, (label, entry, colour) in enumerate(rows):
        if entry["low"] is not None:
            axes.plot([entry["low"], entry["high"]], [row, row], color=colour, linewidth=1.6)
        axes.plot(entry["estimate"], row, "o", color=colour, ms=5)
        if label == "observed care":
            axes.axvline(entry["estimate"], color=GREY, linewidth=0.8, linestyle="dotted")
        text = format_entry(entry).replace("95% interval ", "")
        axes.text(1.02, row, text, transform=axes.get_yaxis_transform(), va="center", size=8)
    label_rows(axes, labels)
    axes.set_ylim(top=-0.6 - headroom)
    better = "higher" if fit.study.goal == "maximize" else "lower"
    axes.set_xlabel(f"mean outcome and 95% interval ({better} is better)")
    return figure


def _policy_label(name: str) -> str:
    """Each arm is shortened alone, so that sequences stay distinct."""
    arms = name.split(" then ")
    return " → ".join(short(arm, max(4, 44 // len(arms))) for arm in arms)


def _own_value(fit: Fitted, stage: int) -> dict[str, Any]:
    return fit.summary().to_dict()["stages"][stage - 1]["value"]


def optimism(fit: Fitted) -> str:
    return "has its estimated optimism subtracted" if fit.settings.is_bayesian else "is optimistic"


def value_caveat(fit: Fitted, stage: int) -> str:
    """What must be said wherever a value is shown."""
    who = f"complete at stage {stage}"
    if not fit.settings.models_missingness:
        who = "complete at every stage (the complete cases only)"
    return (
        f"Values refer to the {fit.state.stage(stage).analysed:,} patients {who} and come from the "
        f"training data. The {fit.method} value {optimism(fit)}."
    )
