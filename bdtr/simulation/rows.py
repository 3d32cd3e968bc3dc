"""The rows that one cell contributes to each kind of table."""

from collections import Counter

import numpy as np

from bdtr.simulation.published import published
from bdtr.simulation.scoring import SURE_AGREEMENT
from bdtr.simulation.summary import BLANK, CellSummary, Row
from bdtr.simulation.variants import get_variant

# A share further than this from the published one is flagged.
SHARE_TOLERANCE = 0.03
_STAGES = (1, 2, 3)
_INTERVALS = {
    **{f"threshold_{t}": f"Threshold, stage {t}" for t in _STAGES},
    **{f"effect_{t}": f"Per-patient effect, stage {t}" for t in _STAGES},
    **{f"advised_{t}": f"Effect with a rule variable missing, stage {t}" for t in _STAGES},
    **{f"gamma_{t}": f"γ posterior, stage {t}" for t in _STAGES},
    **{f"gamma_ee_{t}": f"γ EE, stage {t}" for t in _STAGES},
    "own_value": "Fit's value, against its regime's",
    "best_value": "Fit's value, against the best",
    "heldout_value": "Held-out value",
    "heldout_improvement": "Held-out improvement",
}


def overall(summary: CellSummary) -> list[Row]:
    return [_beside_paper(summary, {"value": "Value", "share": "Share"})]


def by_stage(summary: CellSummary) -> list[Row]:
    scores = {"share_2": "Stage 2 share", "pseudo_outcome_mse": "MSE", "share_1": "Stage 1 share"}
    return [_beside_paper(summary, scores)]


def accuracy(summary: CellSummary) -> list[Row]:
    if get_variant(summary.cell.method).held_out:
        return []
    scores = {"Value": "value", "Gain": "gain", "Share": "share"}
    scores |= {f"Stage {stage} share": f"share_{stage}" for stage in _STAGES}
    return [{**_heading(summary), **{name: summary.mean(key) for name, key in scores.items()}}]


def intervals(summary: CellSummary) -> list[Row]:
    rows: list[Row] = [
        {
            **_heading(summary),
            "Interval": label,
            "Coverage": summary.mean(f"{name}.covered"),
            "Median width": summary.statistic(f"{name}.width", np.median),
            "Median error": summary.statistic(f"{name}.error", np.nanmedian),
        }
        for name, label in _INTERVALS.items()
        if len(summary.values(f"{name}.covered"))
    ]
    if rows or any(record.scores for record in summary.records):
        return rows
    # A cell with no results keeps a row, so that its count and its failures show.
    blanks = dict.fromkeys(("Interval", "Coverage", "Median width", "Median error"), BLANK)
    return [{**_heading(summary), **blanks}]


def warnings(summary: CellSummary) -> list[Row]:
    if get_variant(summary.cell.method).held_out:
        return []
    scores = {"Weak instrument": "weak_instrument", "Heavy weights": "heavy_weights"}
    scores |= {f"Agreement > {SURE_AGREEMENT}, stage {t}": f"sure_{t}" for t in _STAGES}
    return [{**_heading(summary), **{name: summary.mean(key) for name, key in scores.items()}}]


def sampler(summary: CellSummary) -> list[Row]:
    if not get_variant(summary.cell.method).parts.is_bayesian:
        return []
    row = {
        "Fits with divergences": summary.statistic("divergences", np.count_nonzero, 0),
        "Divergences": summary.statistic("divergences", np.sum, 0),
        "Max R-hat, median": summary.statistic("max_rhat", np.median),
        "Max R-hat, worst": summary.statistic("max_rhat", np.max),
        "Min ESS, median": summary.statistic("min_ess", np.median, 0),
        "Min ESS, worst": summary.statistic("min_ess", np.min, 0),
    }
    return [{**_heading(summary), **row}]


def failures(summary: CellSummary) -> list[Row]:
    messages = Counter(" ".join(r.failure.split()) for r in summary.records if r.failure)
    return [{**_heading(summary), "Times": k, "Error": error} for error, k in messages.items()]


def _heading(summary: CellSummary) -> Row:
    scenario, method, n = summary.cell
    return {"Scenario": scenario, "n": n, "Method": method, **summary.counts()}


def _beside_paper(summary: CellSummary, scores: dict[str, str]) -> Row:
    name, figures = published(summary.cell)
    row = {**_heading(summary), "Paper's row": name or BLANK}
    for score, label in scores.items():
        row[label] = summary.mean(score)
        row[f"{label}, paper"] = _published_figure(summary, score, figures.get(score))
    return row


def _published_figure(summary: CellSummary, score: str, figure: float | None) -> str:
    if figure is None:
        return BLANK
    values = summary.values(score)
    gap = values.mean() - figure if len(values) and score.startswith("share") else 0.0
    return f"{figure:.3f}" + (f" **{gap:+.3f}**" if abs(gap) > SHARE_TOLERANCE else "")
