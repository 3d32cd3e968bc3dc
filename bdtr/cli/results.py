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
    write_csv(recommendations, pd.concat(advice.table(fit.state, data, n) for n in stages))
    text = str(fit.summary())
    try:
        twin = None
        if fit.settings.is_bayesian:
            twin = Fit(point_twin(fit.state))
            comparison = compare([fit, twin], data)
            write_text(summary, json_text(content | {"comparison": comparison.to_dict()}))
            text += f"\n\nBayesian and frequentist, side by side\n{comparison}"
        fit.report(report, compare_with=twin)
    except Exception as error:
        raise BdtrError(f"The fit is safe in {saved}, but the report failed: {error}") from error
    finally:
        print(text)
    print(f"\nWrote {', '.join(FILES)} to {folder}", file=sys.stderr)
