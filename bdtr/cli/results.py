"""The files that `bdtr fit` and `bdtr demo` write, and the recommendations as a table."""

import sys
from dataclasses import replace
from pathlib import Path

import pandas as pd

from bdtr import recommending
from bdtr.analysis.comparison import compare
from bdtr.cli.arguments import json_text
from bdtr.errors import BdtrError
from bdtr.fitting import fit_cohort
from bdtr.output import write_csv, write_text
from bdtr.result import Fit

FILES = ("fit.nc", "summary.json", "recommendations.csv", "report.html")


def write_results(fit: Fit, data: pd.DataFrame, folder: Path) -> None:
    """Save and print the fit first, so that a later failure cannot lose it."""
    saved, summary, recommendations, report = (folder / name for name in FILES)
    fit.save(saved)
    # These describe the fit that has just been replaced.
    for stale in (summary, recommendations, report):
        stale.unlink(missing_ok=True)
    content = fit.summary().to_dict()
    write_text(summary, json_text(content))
    stages = range(1, len(fit.study.stages) + 1)
    write_csv(recommendations, pd.concat(recommending.table(fit._state, data, n) for n in stages))
    text = str(fit.summary())
    try:
        twin = None
        if fit.settings.is_bayesian:
            twin = fit_cohort(fit._cohort, replace(fit.settings, method="ee-acfbl"))
            comparison = compare([fit, twin], data)
            write_text(summary, json_text(content | {"comparison": comparison.to_dict()}))
            text += f"\n\nBayesian and frequentist, side by side\n{comparison}"
        fit.report(report, compare_with=twin)
    except Exception as error:
        raise BdtrError(f"The fit is safe in {saved}, but the report failed: {error}") from error
    finally:
        print(text)
    print(f"\nWrote {', '.join(FILES)} to {folder}", file=sys.stderr)
