"""The files that `bdtr fit` and `bdtr demo` write, and the recommendations as a table."""

import sys
from pathlib import Path

import pandas as pd

from bdtr.analysis.comparison import compare
from bdtr.api.fit import Fit
from bdtr.cli.arguments import json_text
from bdtr.results import advice
from bdtr.results.fitting import point_twin
from bdtr.runtime.errors import BdtrError
from bdtr.runtime.output import write_csv, write_text
from bdtr.runtime.reuse import reusing
from bdtr.study import Study

FILES = ("fit.nc", "summary.json", "recommendations.csv", "report.html")
CURVES = "survival.csv"


def result_files(study: Study) -> tuple[str, ...]:
    return (*FILES, CURVES) if study.survival else FILES


def write_results(fit: Fit, data: pd.DataFrame, folder: Path, incomplete: str = "blank") -> None:
    """Save and print the fit first, so that a later failure cannot lose it."""
    names = result_files(fit.study)
    saved, *others = (folder / name for name in names)
    fit.save(saved)
    # These describe the fit that was replaced. Emptied, not deleted, they keep their permissions.
    for stale in filter(Path.exists, others):
        write_text(stale, "")
    try:
        _write_others(fit, data, incomplete, saved, *others)
    finally:
        for path in filter(Path.exists, others):
            if not path.stat().st_size:
                path.unlink()
    print(f"\nWrote {', '.join(names)} to {folder}", file=sys.stderr)


@reusing()
def _write_others(
    fit: Fit,
    data: pd.DataFrame,
    incomplete: str,
    saved: Path,
    summary: Path,
    recommendations: Path,
    report: Path,
    curves: Path | None = None,
) -> None:
    content = fit.summary().to_dict()
    write_text(summary, json_text(content))
    stages = range(1, len(fit.study.stages) + 1)
    write_csv(
        recommendations, pd.concat(advice.table(fit.state, data, n, incomplete) for n in stages)
    )
    text = str(fit.summary())
    try:
        if curves:
            write_csv(curves, fit.survival_curves())
        twin = None
        if fit.settings.is_bayesian:
            twin = Fit(point_twin(fit.state))
            comparison = compare([fit, twin], data)
            write_text(summary, json_text(content | {"comparison": comparison.to_dict()}))
            text += f"\n\nBayesian and frequentist, side by side\n{comparison}"
        fit.report(report, compare_with=twin, strict=True)
    except Exception as error:
        raise BdtrError(f"The fit is safe in {saved}, but the report failed: {error}") from error
    finally:
        print(text)
