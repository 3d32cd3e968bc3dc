"""A PyMC model as NUTS sees it: the log-density of one preconditioned vector of any length."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

from bdtr.numerics.arrays import Floats
from bdtr.sampling.target import Target

_configuring = threading.RLock()


@contextmanager
def own_settings() -> Iterator[None]:
    """PyTensor's settings belong to the process, so only one thread at a time may borrow them."""
    # The models need double precision, and no C++ compiler.
    flags = {"floatX": "float64", "warn_float64": "ignore", "cxx": ""}
    with _configuring, pytensor.config.change_flags(**flags):
        yield


def placeholder(name: str, dimensions: int, dtype: str = "float64") -> Any:
    """A `pm.Data` that any array with this many dimensions can replace."""
    # Length 2, because PyTensor would take a length of 1 as broadcastable.
    return pm.Data(name, np.ones((2,) * dimensions, dtype=dtype))


class Density:
    """The graph of the log-density of z, where the model's parameters are centre + root @ z."""

    def __init__(self, model: pm.Model) -> None:
        self.position, centre, root = pt.dvector("z"), pt.dvector("centre"), pt.dmatrix("root")
        edges = pt.lvector("edges")
        parameters = centre + root @ self.position
        self._data = {shared.name: shared.type() for shared in model.data_vars}
        replacements = {shared: self._data[shared.name] for shared in model.data_vars}
        for index, value in enumerate(model.value_vars):
            piece = parameters[edges[index] : edges[index + 1]]
            replacements[value] = pt.specify_shape(piece, value.type.shape)
        self.inputs = [centre, root, edges, *self._data.values()]
        self.value: Any = pytensor.graph.graph_replace(model.logp(), replacements, strict=False)

    def arguments(self, target: Target, root: Floats) -> tuple[Floats, ...]:
        """The values of `inputs`."""
        return (
            np.array(target.mode),
            np.array(root, order="C"),
            np.cumsum([0, *target.sizes], dtype=np.int64),
            *(np.array(target.data[name], v.dtype, order="C") for name, v in self._data.items()),
        )
