"""The Markdown report of a folder of replicates."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import asdict

from bdtr.simulation import rows
from bdtr.simulation.presets import PRESETS
from bdtr.simulation.store import Cell, Record, RunSettings
from bdtr.simulation.summary import CellSummary, Row, markdown_table
from bdtr.simulation.truth import FRESH_PATIENTS, REFERENCE_PATIENTS

# Each section's title, and the rows that a cell gives it.
Sections = dict[str, Callable[[CellSummary], list[Row]]]

_SECTIONS: dict[str, Sections] = {
    "sim1": {"Simulation 1": rows.overall},
    "sim2": {"Simulation 2": rows.overall, "Simulation 2 by stage": rows.by_stage},
    "sim3": {"Simulation 3": rows.overall},
    "monitoring": {"Monitoring": rows.accuracy},
    "calibration": {
        "Calibration of the 95% intervals": rows.intervals,
        "Accuracy in the calibration designs": rows.accuracy,
        "Warnings and agreement": rows.warnings,
        "Sampler": rows.sampler,
    },
    "instruments": {"A useless and a strong instrument": rows.warnings},
    "cohorts": {"Harder cohorts": rows.accuracy, "Intervals in harder cohorts": rows.intervals},
}
_FREE_SECTIONS: Sections = {
    "Accuracy": rows.accuracy,
    "95% intervals": rows.intervals,
    "Warnings": rows.warnings,
    "Sampler diagnostics": rows.sampler,
}
_LEGEND = f"""\
All data are simulated. Figures are means over the data sets that did not fail, with Monte Carlo
standard errors in parentheses. Each regime treats {FRESH_PATIENTS:,} fresh patients: "share" is the
part of them given the best treatment, and "value" is the best value, found once from
{REFERENCE_PATIENTS:,} patients, less the regime's regret. "Gain" is the part that it gains of all
that can be gained over observed care. "MSE" is that of the stage-1 pseudo-outcome. Intervals for a
value refer to patients complete at stage 1. A bold figure is this run's share less the paper's,
where they are more than {rows.SHARE_TOLERANCE} apart."""


def render(
    records: Iterable[Record],
    settings: RunSettings,
    tables: Sequence[str],
    cells: Sequence[Cell] = (),
) -> str:
    """The named tables, general tables for `cells`, and every failure among the records."""
    stored: dict[Cell, CellSummary] = {}
    for record in records:
        stored.setdefault(record.cell, CellSummary(record.cell)).records.append(record)

    groups = [(_SECTIONS[table], _at_stored_sizes(PRESETS[table], stored)) for table in tables]
    groups += [
        (_FREE_SECTIONS, list(dict.fromkeys(cells))),
        ({"Failures": rows.failures}, [*stored]),
    ]
    shown = ", ".join(f"{k} {v}" for k, v in asdict(settings).items() if v is not None)
    parts = [_LEGEND, f"Settings: {shown}."]
    for sections, group in groups:
        summaries = [stored.get(cell, CellSummary(cell)) for cell in group]
        for title, make_rows in sections.items():
            if body := [row for summary in summaries for row in make_rows(summary)]:
                parts += [f"## {title}", markdown_table(body)]
    return "\n\n".join(parts) + "\n"


def _at_stored_sizes(preset: Sequence[Cell], stored: Iterable[Cell]) -> list[Cell]:
    """A preset's cells, with any other sizes of them that were run, by scenario and size."""
    pairs = list(dict.fromkeys((cell.scenario, cell.method) for cell in preset))
    scenarios = [scenario for scenario, _ in pairs]
    cells = {*preset, *(cell for cell in stored if cell[:2] in pairs)}
    return sorted(cells, key=lambda c: (scenarios.index(c.scenario), c.n, pairs.index(c[:2])))
