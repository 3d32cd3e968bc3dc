"""Fit methods to many simulated data sets, and keep the scores of each."""

import time
import zlib
from collections.abc import Iterable
from functools import partial
from pathlib import Path

import numpy as np

import bdtr
from bdtr.runtime.errors import InputError
from bdtr.runtime.parallel import run_tasks
from bdtr.simulation.catalogue import get_scenario
from bdtr.simulation.rivals import ignoring_design
from bdtr.simulation.scoring import Scores, score_evaluation, score_fit, score_policy
from bdtr.simulation.store import Cell, Record, RunSettings, Store
from bdtr.simulation.variants import get_variant

HELD_OUT_SPLITS = 4


def replicate(
    cells: Iterable[Cell],
    folder: str | Path,
    *,
    replicates: int,
    settings: RunSettings,
    retry_failed: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = True,
) -> list[Record]:
    """Bring each cell up to `replicates` data sets, and return all that the folder then holds."""
    wanted = list(dict.fromkeys(_checked(cell) for cell in cells))
    _check_counts(replicates, settings)
    store = Store(folder)
    store.begin(settings)
    done = {(r.cell, r.replicate) for r in store.records() if not (retry_failed and r.failure)}
    # Replicate by replicate, so that a run stopped early has even counts across its cells.
    jobs = [(cell, at) for at in range(replicates) for cell in wanted if (cell, at) not in done]
    for _, record in run_tasks(
        partial(_attempt, settings),
        jobs,
        workers=workers,
        scheduler=scheduler,
        progress=progress,
        description="Replicates",
    ):
        store.append(record)
    return store.records()


def _checked(cell: Cell) -> Cell:
    scenario = get_scenario(cell.scenario)
    get_variant(cell.method).study(scenario)
    if cell.n < 1:
        raise InputError(f"A sample size must be 1 or more; got {cell.n}.")
    return cell._replace(scenario=scenario.name)


def _check_counts(replicates: int, settings: RunSettings) -> None:
    if settings.seed < 0:
        raise InputError(f"seed must be 0 or more; got {settings.seed}.")
    for name, count in {"replicates": replicates, **_sampler_options(settings)}.items():
        if count < 1:
            raise InputError(f"{name} must be 1 or more; got {count}.")


def _sampler_options(settings: RunSettings) -> dict[str, int]:
    options = {"draws": settings.draws, "tune": settings.tune, "chains": settings.chains}
    return {name: value for name, value in options.items() if value is not None}


def _attempt(settings: RunSettings, job: tuple[Cell, int]) -> Record:
    started = time.perf_counter()
    try:
        scores, failure = _score(settings, *job), None
    except Exception as error:  # Any failure is a finding: it is stored, counted and shown.
        scores, failure = {}, f"{type(error).__name__}: {error}"
    return Record(*job, round(time.perf_counter() - started, 3), scores, failure)


def _score(settings: RunSettings, cell: Cell, index: int) -> Scores:
    scenario, variant = get_scenario(cell.scenario), get_variant(cell.method)
    # The method is not in the seed, so all methods see the same data and the same fresh patients.
    entropy = [settings.seed, zlib.crc32(cell.scenario.encode()), cell.n, index]
    data_seed, fit_seed, fresh_seed = np.random.SeedSequence(entropy).generate_state(3).tolist()
    data = scenario.simulate(cell.n, seed=data_seed, complete=variant.complete)
    if variant.rival:
        return score_policy(scenario, variant.rival(scenario, data), fresh_seed)
    study = variant.study(scenario)
    if variant.ignores_design:
        data, study = ignoring_design(data, study)
    options = {"method": variant.method, "seed": fit_seed, "progress": False, **variant.options}
    if variant.held_out:
        result = bdtr.evaluate(data, study, splits=HELD_OUT_SPLITS, workers=1, **options)
        return score_evaluation(scenario, result, fresh_seed)
    if variant.parts.is_bayesian:
        options |= _sampler_options(settings)
    return score_fit(scenario, bdtr.fit(data, study, **options), variant.method, data, fresh_seed)
