"""A PyMC model's log-density as C functions, which nutpie calls without Python or its lock.

`nutpie.compile_pymc_model` fixes the number of parameters, and keeps part of its work out of the
disk cache. Here one compilation serves vectors of any length, and is cached whole.
"""

import inspect
import sys
from dataclasses import dataclass
from typing import Any
from zlib import crc32

import numba
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from numba import types
from nutpie.compile_pymc import address_as_void_pointer
from pytensor.link.numba.cache import CACHED_SRC_FUNCTIONS, compile_numba_function_src

from bdtr.numerics.arrays import Floats, Indices
from bdtr.sampling.nuts import Density
from bdtr.sampling.target import Target

_VECTOR = types.CPointer(types.double)
# nutpie's signatures. Both return zero, or a positive number where the chain may try elsewhere.
_LOG_DENSITY = types.int64(types.uint64, _VECTOR, _VECTOR, _VECTOR, types.voidptr)
_RECORD = types.int64(types.uint64, types.uint64, _VECTOR, _VECTOR, types.voidptr)

# Numba needs each argument's type when it compiles, so their list is written into the source.
_LOG_DENSITY_SOURCE = """
def log_density(length, z, gradient_out, value_out, table_address):
    size = np.int64(length)
    table = carray(table_address, ({rows}, 3), np.int64)
    mode, root, edges, {data} = {arguments}
    for row in range(size):
        gradient_out[row] = 0
    try:
        whole = np.empty(size)
        for row in range(size):
            whole[row] = mode[row]
            for column in range(row + 1):
                whole[row] += root[row, column] * z[column]
        found = graph({parameters}, {data})
    except Exception:
        return -1
    value_out[0] = total = found[0][()]
    for start, gradient in ({gradients},):
        for row in range(start, start + len(gradient)):
            total += gradient[row - start]
            for column in range(row + 1):
                gradient_out[column] += root[row, column] * gradient[row - start]
    return 0 if np.isfinite(total) else 1
"""
_RECORD_SOURCE = """
def record(size, _, position, draw_out, table_address):
    for index in range(size):
        draw_out[index] = position[index]
    carray(table_address, 1, np.int64)[0] += 1
    return 0
"""


@dataclass(frozen=True)
class Compiled:
    graph: Density
    log_density: Any
    record: Any

    def arguments(self, target: Target, root: Floats) -> tuple[Floats, ...]:
        """For a lower triangular `root`."""
        preconditioner = (np.array(part, np.float64, order="C") for part in (target.mode, root))
        return (*preconditioner, np.array(target.edges, np.int64), *self.graph.data_of(target))


def argument_table(arguments: tuple[Floats, ...]) -> Indices:
    """What both functions are passed: the count of draws, then each array's address and shape."""
    rows = [[array.ctypes.data, *array.shape, 0, 0][:3] for array in arguments]
    return np.array([[0, 0, 0], *rows], dtype=np.int64)


def compile_model(model: pm.Model) -> Compiled:
    graph = Density(model)
    value: Any = pytensor.graph.rewrite_graph(
        graph.value, include=["canonicalize", "stabilize", "local_remove_check_parameter"]
    )
    gradients: Any = pt.grad(value, graph.parameters)
    function = pytensor.function(
        [*graph.parameters, *graph.data],
        [value, *gradients],
        mode="NUMBA",
        on_unused_input="ignore",
    )
    cached, source = function.vm.jit_fn.py_func, _log_density_source(graph)
    # Each layer of calls is optimised anew, so PyTensor's own outer one is left out.
    names = {"graph": cached.__globals__["jitable_func"]}
    return Compiled(
        graph,
        _c_function("log_density", source, _LOG_DENSITY, CACHED_SRC_FUNCTIONS[cached], names),
        _c_function("record", _RECORD_SOURCE, _RECORD, "", {}),
    )


def _log_density_source(graph: Density) -> str:
    inputs = [pt.dvector(), pt.dmatrix(), pt.lvector(), *graph.data]
    places = range(len(graph.parameters))
    return _LOG_DENSITY_SOURCE.format(
        rows=len(inputs) + 1,
        arguments=", ".join(_argument(row, v) for row, v in enumerate(inputs, start=1)),
        data=", ".join(f"data_{at}" for at in range(len(graph.data))),
        parameters=", ".join(f"whole[edges[{at}] : edges[{at + 1}]]" for at in places),
        gradients=", ".join(f"(edges[{at}], contiguous(found[{at + 1}]))" for at in places),
    )


def _argument(row: int, variable: Any) -> str:
    shape = "".join(f"table[{row}, {axis + 1}], " for axis in range(variable.ndim))
    return f"carray(pointer(table[{row}, 0]), ({shape}), np.{variable.dtype})"


def _c_function(name: str, source: str, signature: Any, key: str, names: dict[str, Any]) -> Any:
    names |= {
        "np": np,
        "contiguous": np.ascontiguousarray,
        "carray": numba.carray,
        "pointer": address_as_void_pointer,
    }
    stamp = crc32((source + inspect.getsource(sys.modules[__name__])).encode())
    function = compile_numba_function_src(
        source, name, {"__name__": __name__, **names}, cache_key=f"{key}{stamp}"
    )
    return numba.cfunc(signature, cache=True)(function)
