"""How well the final stage's Q-function describes the outcome."""

import warnings

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from bdtr.analysis.predictive import predictive
from bdtr.numerics.arrays import spread_rows
from bdtr.plots import _inputs as inputs
from bdtr.plots._arviz import draw
from bdtr.plots._canvas import BLUE, INK, ORANGE, canvas, legend, styled
from bdtr.results.fitted import Fitted
from bdtr.study.settings import check_count

_REPLICATES = 20


@styled
def predictive_check(fit: Fitted) -> Figure:
    """The distribution of the observed outcome among some that the final Q-function predicts."""
    import xarray as xr

    full = predictive(inputs.checked(fit).state)
    count = min(_REPLICATES, fit.settings.chains * fit.settings.draws)
    figure, panels = canvas(fit, "Posterior predictive check of the final Q-function", height=2.1)
    draw(
        "plot_ppc_dist",
        full,
        xr.Dataset({"outcome": ("sample", np.zeros(count))}, coords={"sample": np.arange(count)}),
        panels,
        aesthetics={"aes": {"overlay_ppc": ["sample"]}},
        num_samples=count,
        # Unlike a density, this is as fair to a binary outcome or a score as to a measurement.
        kind="ecdf",
        visuals={
            "title": False,
            "remove_axis": False,
            "predictive_dist": {"color": BLUE, "alpha": 0.25, "width": 0.9},
            "observed_dist": {"color": INK, "width": 1.6},
        },
    )
    panels[0].set(xlabel="outcome", ylabel="share of patients at or below")
    key = {"observed": INK, f"{count} predicted data sets": BLUE}
    legend(figure, [Line2D([], [], color=colour, label=label) for label, colour in key.items()])
    return figure


@styled
def loo(fit: Fitted, *, patients: int = 500) -> Figure:
    """PSIS-LOO of the final Q-function: each patient's Pareto k, with the ELPD below.

    patients: how many to examine, evenly spread over the outcome; at most 2,000 are available.
    """
    import arviz_stats

    check_count("patients", patients, 10)
    full = predictive(inputs.checked(fit).state)
    rows = spread_rows(full["log_likelihood"].sizes["patient"], patients)
    with warnings.catch_warnings():
        # The figure itself reports a large k.
        warnings.filterwarnings("ignore", "Estimated shape parameter", UserWarning)
        # Given the scales, each draw's coefficients are independent: the relative ESS is one.
        found = arviz_stats.loo(full.isel(patient=rows), pointwise=True, reff=1.0)
    flagged = int((found.pareto_k > found.good_k).sum())
    figure, panels = canvas(
        fit,
        "PSIS-LOO of the final Q-function",
        height=1.9,
        has_legend=False,
        note=f"Over {len(rows):,} patients: ELPD {found.elpd:,.1f} (standard error "
        f"{found.se:.1f}), p_loo {found.p:.1f}; {flagged} with k above {found.good_k:.2f}.",
    )
    draw(
        "plot_khat",
        found,
        found.pareto_k.to_dataset(name="pareto_k"),
        panels,
        visuals={"khat": {"color": BLUE, "size": 7, "alpha": 0.6}},
    )
    panels[0].axhline(found.good_k, color=ORANGE, linewidth=1, linestyle="dashed")
    panels[0].set(xlabel="patients, sorted by outcome", ylabel="Pareto k")
    return figure
