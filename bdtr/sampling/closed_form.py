"""A log-likelihood whose gradient is known in closed form, as one PyTensor Op.

Written as loops for Numba, it compiles and runs several times faster than a graph of arrays.
"""

import inspect
from collections.abc import Sequence
from typing import Any
from zlib import crc32

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph import Apply, Op

from bdtr.numerics.arrays import Floats


class ClosedForm(Op):
    """Takes some vectors of parameters, then data. Gives the value, then its gradient in each."""

    __props__ = ()
    vectors: int

    def evaluate(self, parameters: Floats, *data: Any) -> tuple[float, Floats]:
        """The value and the gradient, with the vectors laid end to end."""
        raise NotImplementedError

    def make_node(self, *inputs: Any) -> Apply:
        tensors = [pt.as_tensor_variable(value) for value in inputs]
        return Apply(self, tensors, [pt.dscalar(), *(v.type() for v in tensors[: self.vectors])])

    def perform(self, node: Any, inputs: Any, outputs: Any) -> None:
        vectors, data = inputs[: self.vectors], inputs[self.vectors :]
        value, gradient = self.evaluate(np.concatenate(vectors), *data)
        parts = np.split(gradient, np.cumsum([len(vector) for vector in vectors])[:-1])
        for output, found in zip(outputs, (value, *parts), strict=True):
            output[0] = np.array(found)

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        unknown = [grad_not_implemented(self, index, value) for index, value in enumerate(inputs)]
        if not all(isinstance(other.type, DisconnectedType) for other in cotangents[1:]):
            return unknown
        return [cotangents[0] * gradient for gradient in outputs[1:]] + unknown[self.vectors :]

    if not hasattr(Op, "pullback"):
        # PyTensor 2's name for it.
        L_op: Any = pullback


def compile_as(op: type[ClosedForm], loops: Any, constants: Sequence[float] = ()) -> None:
    """Have Numba use `loops` for the Op. This takes internals of PyTensor."""
    import numba
    from pytensor.link.numba.dispatch.basic import register_funcify_default_op_cache_key

    # Reordering lets sums be vectorised. Infinities and NaN keep their meaning.
    options: Any = {"fastmath": {"reassoc", "contract"}, "error_model": "numpy"}
    compiled = numba.njit(loops, no_cpython_wrapper=True, no_cfunc_wrapper=True, **options)
    # The disk cache must not outlive a change to any of this.
    sources = [inspect.getsource(inspect.getmodule(f) or f) for f in (loops, compile_as)]
    version = crc32(repr([*sources, *constants]).encode())
    register_funcify_default_op_cache_key(op)(lambda op, node=None, **_: (compiled, version))
