"""Bayesian dynamic treatment regimes with covariates missing not at random."""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

# Resolved on first use, so that `bdtr --help` does not wait for NumPy and pandas.
_PUBLIC = {
    "BdtrError": "bdtr.errors",
    "InputError": "bdtr.errors",
    "Stage": "bdtr.study",
    "Study": "bdtr.study",
    "read_table": "bdtr.reading",
    "Priors": "bdtr.settings",
    "fit": "bdtr.fitting",
    "Fit": "bdtr.result",
    "load": "bdtr.result",
    "compare": "bdtr.analysis.comparison",
    "evaluate": "bdtr.analysis.evaluation",
    "sensitivity": "bdtr.analysis.sensitivity",
    "simulate": "bdtr.simulation",
}
_MODULES = ("plots", "simulation")
__all__ = sorted(_PUBLIC)


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f"bdtr.{name}")
    if name in _PUBLIC:
        return getattr(import_module(_PUBLIC[name]), name)
    raise AttributeError(f"module 'bdtr' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, *_MODULES]
