"""How well the final stage's Q-function describes the outcome."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from bdtr.analysis.leave_one_out import leave_one_out
from bdtr.analysis.predictive import predictive
from bdtr.numerics.arrays import spread_rows
from bdtr.plots import _inputs as inputs
from bdtr.plots._arviz import draw
from bdtr.plots._canvas import BLUE, INK, ORANGE, canvas, legend, styled
from bdtr.results.fitted import Fitted
from bdtr.study.settings import check_count

# Enough curves to show their spread, and few enough to see through.
_REPLICATES = 20


@styled
def predictive_check(fit: Fitted) -> Figure:
    """The distribution of the observed outcome among some that the final Q-function predicts."""
    full = predictive(inputs.checked(fit).state)
    weight = np.asarray(full["constant_data"]["weight"])
    draws = np.asarray(full["posterior_predictive"]["outcome"]).reshape(-1, len(weight))
    replicates = draws[spread_rows(len(draws), _REPLICATES)]
    title = "Posterior predictive check of the final Q-function"
    figure, (axes,) = canvas(fit, title, height=2.1, note=_population(fit))
    # Unlike a density, this is as fair to a binary outcome or a score as to a measurement.
    for outcome in replicates:
        axes.ecdf(outcome, weight, color=BLUE, alpha=0.25, linewidth=0.9)
    axes.ecdf(np.asarray(full["observed_data"]["outcome"]), weight, color=INK, linewidth=1.6)
    axes.set(xlabel="outcome", ylabel="share of patients at or below", ylim=(-0.03, 1.03))
    key = {"observed": INK, f"{len(replicates)} predicted data sets": BLUE}
    legend(figure, [Line2D([], [], color=colour, label=label) for label, colour in key.items()])
    return figure


@styled
def loo(fit: Fitted, *, patients: int = 500) -> Figure:
    """PSIS-LOO of the final Q-function: each patient's Pareto k, with the ELPD below.

    patients: how many to examine, evenly spread over the outcome; at most 2,000 are available.
    """
    check_count("patients", patients, 10)
    full = predictive(inputs.checked(fit).state)
    rows = spread_rows(full["log_likelihood"].sizes["patient"], patients)
    found = leave_one_out(full.isel(patient=rows))
    shapes, limit = found.psis.pareto_k, found.psis.good_k
    figure, panels = canvas(
        fit,
        "PSIS-LOO of the final Q-function",
        height=1.9,
        legend_rows=0,
        note=f"Over {len(rows):,} patients: ELPD {found.elpd:,.1f} (standard error "
        f"{found.standard_error:.1f}), p_loo {found.parameters:.1f}; {int((shapes > limit).sum())} "
        f"with k above {limit:.2f}. {_population(fit)}",
    )
    draw(
        "plot_khat",
        found.psis,
        shapes.to_dataset(name="pareto_k"),
        panels,
        visuals={"khat": {"color": BLUE, "size": 7, "alpha": 0.6}},
    )
    panels[0].axhline(limit, color=ORANGE, linewidth=1, linestyle="dashed")
    panels[0].set(xlabel="patients, sorted by outcome", ylabel="Pareto k")
    return figure


def _population(fit: Fitted) -> str:
    last, seen = fit.state.stages[-1], len(fit.state.patient_data.stages[-1].respondents)
    text = f"The check is of the {last.analysed:,} patients complete at stage {last.number}"
    if last.analysed < fit.state.stages[0].analysed:
        text += ", not the whole cohort"
    if seen < last.analysed:
        text += f"; the {seen:,} with a final outcome are weighted to stand for the rest"
    return text + (". The study's weights apply." if fit.study.weight else ".")
