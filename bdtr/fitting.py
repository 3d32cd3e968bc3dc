"""`bdtr.fit`: from a table and a study to a `Fit`."""

import secrets
from collections.abc import Mapping
from dataclasses import fields, replace
from functools import cache
from importlib.metadata import version
from platform import python_version
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from bdtr import __version__
from bdtr.data import Cohort, build_cohort, check_fittable
from bdtr.diagnostics.convergence import convergence
from bdtr.diagnostics.notices import fit_notices
from bdtr.diagnostics.stage import stage_patients, stage_result
from bdtr.errors import InputError, Notice
from bdtr.induction import backward_induction
from bdtr.methods import Method
from bdtr.progress import QUIET, Progress
from bdtr.result import Fit
from bdtr.settings import Priors, Settings
from bdtr.state import Patients, StagePatients, StageResult, State
from bdtr.study import Study

_PACKAGES = ("numpy", "scipy", "pandas", "xarray", "pymc", "pytensor", "nutpie", "arviz")


def fit(
    data: pd.DataFrame,
    study: Study,
    *,
    method: str = "bayes",
    seed: int | None = None,
    draws: int = Settings.draws,
    tune: int = Settings.tune,
    chains: int = Settings.chains,
    progress: bool = True,
    priors: Priors | Mapping[str, float] | None = None,
    nuisance: str = Settings.nuisance,
    surrogate: str = Settings.surrogate,
    bootstrap: int = 0,
    workers: int | None = None,
    scheduler: str | None = None,
) -> Fit:
    """Learn a treatment rule for each stage of `study` from `data`, which is left unchanged.

    method: bayes, ee-acfbl, cc-acfbl, cfbl, ee-ql, cc-ql, owl or earl.
    seed: drives every random step. By default one is drawn, and the fit records it.
    draws, tune, chains: of each NUTS run, for bayes. `draws` is per chain.
    priors: a `Priors`, or a dict of the entries to change.
    nuisance: for owl and earl, "parametric" or "ml" (support vector machine and random forest).
    surrogate: "centred", or "paper" for the published form of the classifier's loss.
    bootstrap: for point methods, how many resamples give intervals for rules and values.
    workers, scheduler: local processes, or a Dask scheduler's address, for the bootstrap.
    """
    settings = make_settings(
        method=method,
        seed=seed,
        draws=draws,
        tune=tune,
        chains=chains,
        priors=priors,
        nuisance=nuisance,
        surrogate=surrogate,
        bootstrap=bootstrap,
    )
    cohort = build_cohort(data, study)
    result = fit_cohort(cohort, settings, Progress(progress))
    if settings.bootstrap:
        from bdtr.bootstrap import with_bootstrap

        return with_bootstrap(result, cohort, workers, scheduler, progress)
    return result


def make_settings(*, seed: int | None = None, priors: Any = None, **options: Any) -> Settings:
    """`Settings` from the keyword arguments of `fit`."""
    if isinstance(priors, Mapping):
        _check_keys("prior", priors, Priors)
        priors = Priors(**priors)
    _check_keys("option", options, Settings)
    seed = secrets.randbits(31) if seed is None else seed
    return Settings(seed=seed, priors=Priors() if priors is None else priors, **options)


def _check_keys(kind: str, given: Mapping[str, Any], owner: type) -> None:
    allowed = [entry.name for entry in fields(owner)]
    if unknown := [key for key in given if key not in allowed]:
        raise InputError(f"Unknown {kind} {unknown[0]!r}; choose from {', '.join(allowed)}.")


def fit_cohort(cohort: Cohort, settings: Settings, progress: Progress = QUIET) -> Fit:
    flows = cohort.flow()
    cohort, notices = prepare(cohort, settings)
    results: list[StageResult] = []
    patients: list[StagePatients] = []
    # The matrices are small, and BLAS threads would compete with the chains.
    with threadpool_limits(1):
        for step in backward_induction(cohort, Method(settings, progress)):
            results.insert(0, stage_result(step, flows[step.stage.number - 1]))
            patients.insert(0, stage_patients(step))
    state = State(
        study=cohort.study,
        settings=settings,
        versions=dict(_versions()),
        variables=cohort.variables,
        stages=tuple(results),
        notices=(),
        convergence=None,
        patients=Patients(cohort.columns, cohort.outcome, tuple(patients)),
    )
    state = replace(state, convergence=convergence(state))
    return Fit(replace(state, notices=(*notices, *fit_notices(state))))


def prepare(cohort: Cohort, settings: Settings) -> tuple[Cohort, list[Notice]]:
    """The patients that the method analyses, and what is worth knowing before it starts."""
    notices = [*cohort.notices]
    notices += check_fittable(cohort, models_missingness=settings.models_missingness)
    if settings.models_missingness:
        return cohort, notices
    complete = np.flatnonzero(cohort.responded(len(cohort.study.stages)))
    if dropped := cohort.size - len(complete):
        notices.append(
            Notice(
                "complete_cases",
                f"This method dropped {dropped} of {cohort.size} patients as incomplete.",
                "If being incomplete depends on the outcome, its rules are biased.",
            )
        )
    return cohort.take(complete), notices


@cache
def _versions() -> dict[str, str]:
    return {"bdtr": __version__, "python": python_version()} | {p: version(p) for p in _PACKAGES}
