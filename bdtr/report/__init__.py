"""One self-contained HTML report of a fit."""

from bdtr.report._figures import diagnostic_figures
from bdtr.report._page import write_report

__all__ = ["diagnostic_figures", "write_report"]
