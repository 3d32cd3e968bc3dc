"""NUTS by nutpie, on a PyMC model that is compiled once whatever the number of parameters.

`nutpie.compile_pymc_model` fixes that number and keeps part of its work out of the disk cache.
Here the model's log-density and gradient are compiled for vectors of any length and handed to
nutpie as a function.
"""

import os
from collections.abc import Callable, Mapping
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
from bdtr.numerics.per_draw import Trace
from bdtr.runtime import __version__
from bdtr.runtime.progress import Progress
from bdtr.study.settings import Settings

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


class CompiledModel:
    """The log-density of z, where the model's parameters are centre + root @ z."""

    def __init__(self, model: pm.Model) -> None:
        position, centre, root = pt.dvector("z"), pt.dvector("centre"), pt.dmatrix("root")
        edges = pt.lvector("edges")
        parameters = centre + root @ position
        self._data = {shared.name: shared.type() for shared in model.data_vars}
        replacements = {shared: self._data[shared.name] for shared in model.data_vars}
        for index, value in enumerate(model.value_vars):
            piece = parameters[edges[index] : edges[index + 1]]
            replacements[value] = pt.specify_shape(piece, value.type.shape)
        density: Any = pytensor.graph.graph_replace(model.logp(), replacements, strict=False)
        density = pytensor.graph.rewrite_graph(
            density, include=["canonicalize", "stabilize", "local_remove_check_parameter"]
        )
        gradient: Any = pt.grad(density, position)
        function = pytensor.function(
            [position, centre, root, edges, *self._data.values()],
            [density, gradient],
            mode="NUMBA",
            on_unused_input="ignore",
        )
        # Without the GIL, chains run side by side.
        self._density = numba.njit(nogil=True, cache=True)(function.vm.jit_fn.py_func)

    def density(
        self, data: Mapping[str, Any], sizes: list[int], centre: Floats, root: Floats
    ) -> Callable[[Floats], tuple[float, Floats]]:
        arguments = (
            np.array(centre),
            np.array(root, order="C"),
            np.cumsum([0, *sizes], dtype=np.int64),
            *(np.array(data[name], kind.dtype, order="C") for name, kind in self._data.items()),
        )
        compiled = self._density

        def evaluate(position: Floats) -> tuple[float, Floats]:
            value, gradient = compiled(position, *arguments)
            return float(value), gradient

        return evaluate

    def sample(
        self,
        data: Mapping[str, Any],
        sizes: list[int],
        centre: Floats,
        root: Floats,
        settings: Settings,
        target_accept: float,
        seed: int,
        advance: Callable[[int], object],
    ) -> Trace:
        size = len(centre)
        density = self.density(data, sizes, centre, root)
        density(np.zeros(size))  # compiles in this thread, where Ctrl-C works
        finished = count(1)

        def record(position: Floats) -> dict[str, Floats]:
            if next(finished) % 20 == 0:
                advance(20)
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
        is_heavy = sum(np.size(value) for value in data.values()) > _THREADED_ELEMENTS
        cores = int(os.environ.get("BDTR_CORES", os.cpu_count() or 1)) if is_heavy else 1
        run = nutpie.sample(
            model,
            draws=settings.draws,
            tune=settings.tune,
            chains=settings.chains,
            cores=min(cores, settings.chains),
            seed=seed,
            target_accept=target_accept,
            progress_bar=False,
            save_warmup=False,
            # A blocking run would swallow Ctrl-C and return half a trace.
            blocking=False,
        )
        try:
            trace = run.wait()
        except BaseException:
            run.cancel()
            raise
        # A DataTree, or InferenceData beside ArviZ 0.x: both index alike.
        positions = np.asarray(trace["posterior"]["z"]).reshape(-1, size)
        stats = {ours: np.asarray(trace["sample_stats"][name]) for name, ours in _STATS.items()}
        return Trace(centre + positions @ root.T, stats)


_compiled: dict[str, CompiledModel] = {}


def compiled(kind: str, build: Callable[[], pm.Model], progress: Progress) -> CompiledModel:
    if kind not in _compiled:
        marker = (
            Path(pytensor.config.base_compiledir) / f"bdtr-{__version__}-{pm.__version__}-{kind}"
        )
        if not marker.exists():
            progress.say(f"Compiling the {kind} model. This is slow once; the result is cached.")
            marker.touch()
        # Numba does all the compiling, so no C++ compiler is needed.
        with pytensor.config.change_flags(cxx=""):
            _compiled[kind] = CompiledModel(build())
    return _compiled[kind]


def placeholder(name: str, dimensions: int, dtype: str = "float64") -> Any:
    """A `pm.Data` that any array with this many dimensions can replace."""
    # Length 2, because PyTensor would take a length of 1 as broadcastable.
    return pm.Data(name, np.ones((2,) * dimensions, dtype=dtype))
