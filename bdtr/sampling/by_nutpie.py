"""NUTS by nutpie, on a PyMC model that is compiled once whatever the number of parameters.

`nutpie.compile_pymc_model` fixes that number and keeps part of its work out of the disk cache.
Here the model's log-density and gradient are compiled for vectors of any length and handed to
nutpie as a function. That takes internals of both libraries; `by_pymc` does without them.
"""

from collections.abc import Callable
from contextlib import suppress
from importlib import import_module
from itertools import count
from pathlib import Path
from typing import Any

import numba
import numpy as np
import nutpie
import pymc as pm
import pytensor
import pytensor.tensor as pt
from nutpie.compiled_pyfunc import from_pyfunc

from bdtr.numerics.arrays import Floats
from bdtr.runtime import __version__
from bdtr.runtime.cores import available_cores
from bdtr.runtime.progress import Progress
from bdtr.sampling.nuts import Density, own_settings
from bdtr.sampling.target import Chains, Run, Target

# nutpie's names, and ArviZ's.
_STATS = {
    "diverging": "diverging",
    "energy": "energy",
    "logp": "lp",
    "depth": "tree_depth",
    "n_steps": "n_steps",
    "step_size": "step_size",
    "mean_tree_accept": "acceptance_rate",
}
# Below this many array elements a gradient is so quick that threads only fight over the GIL.
_THREADED_ELEMENTS = 5_000
# Updating the bar at every draw would slow a small model.
_DRAWS_PER_UPDATE = 20

_compiled: dict[str, tuple[Density, Any]] = {}


def prepare(target: Target, root: Floats, progress: Progress) -> Callable[..., Chains]:
    """Compile, and give the function of (run, advance) that samples."""
    size = len(target.mode)
    with own_settings():
        if target.numba_module:
            import_module(target.numba_module)
        if target.kind not in _compiled:
            _announce(target.kind, progress)
            _compiled[target.kind] = _compile(target.build())
        graph, compiled = _compiled[target.kind]
        arguments = graph.arguments(target, root)

        def density(position: Floats) -> tuple[float, Floats]:
            value, gradient = compiled(position, *arguments)
            return float(value), gradient

        density(np.zeros(size))  # Numba compiles now, in this thread, where Ctrl-C works
    is_heavy = sum(np.size(value) for value in target.data.values()) > _THREADED_ELEMENTS
    cores = available_cores() if is_heavy else 1
    return lambda run, advance: _sample(density, size, cores, run, advance)


def _announce(kind: str, progress: Progress) -> None:
    marker = Path(pytensor.config.base_compiledir) / f"bdtr-{__version__}-{pm.__version__}-{kind}"
    if not marker.exists():
        progress.say(f"Compiling the {kind} model. This is slow once; the result is cached.")
        with suppress(OSError):
            marker.touch()


def _compile(model: pm.Model) -> tuple[Density, Any]:
    graph = Density(model)
    value: Any = pytensor.graph.rewrite_graph(
        graph.value, include=["canonicalize", "stabilize", "local_remove_check_parameter"]
    )
    gradient: Any = pt.grad(value, graph.position)
    function = pytensor.function(
        [graph.position, *graph.inputs], [value, gradient], mode="NUMBA", on_unused_input="ignore"
    )
    # Without the GIL, chains run side by side.
    return graph, numba.njit(nogil=True, cache=True)(function.vm.jit_fn.py_func)


def _sample(
    density: Callable[[Floats], tuple[float, Floats]],
    size: int,
    cores: int,
    run: Run,
    advance: Callable[[int], object],
) -> Chains:
    finished = count(1)

    def record(position: Floats) -> dict[str, Floats]:
        if next(finished) % _DRAWS_PER_UPDATE == 0:
            advance(_DRAWS_PER_UPDATE)
        return {"z": position}

    model = from_pyfunc(
        size,
        lambda: density,
        lambda *_: record,
        [np.dtype("float64")],
        [(size,)],
        ["z"],
        make_initial_point_fn=lambda seed: np.random.default_rng(seed).uniform(-1, 1, size),
    )
    running = nutpie.sample(
        model,
        draws=run.draws,
        tune=run.tune,
        chains=run.chains,
        cores=min(cores, run.chains),
        seed=run.seed,
        target_accept=run.target_accept,
        progress_bar=False,
        save_warmup=False,
        # A blocking run would swallow Ctrl-C and return half a trace.
        blocking=False,
    )
    try:
        trace = running.wait()
    except BaseException:
        with suppress(Exception):  # a run that has failed cannot be cancelled
            running.cancel()
        raise
    # A DataTree, or InferenceData beside ArviZ 0.x: both index alike.
    stats = {ours: np.asarray(trace["sample_stats"][name]) for name, ours in _STATS.items()}
    return np.asarray(trace["posterior"]["z"]).reshape(run.chains, run.draws, size), stats
