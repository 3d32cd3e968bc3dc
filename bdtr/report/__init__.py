"""One self-contained HTML report of a fit."""

from bdtr.report._page import write_report

__all__ = ["write_report"]
