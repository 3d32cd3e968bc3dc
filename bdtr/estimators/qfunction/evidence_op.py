"""The collapsed GP's marginal likelihood as a PyTensor Op, with its closed-form gradient."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph import Apply, Op

from bdtr.estimators.qfunction.evidence import log_evidence


class LogEvidence(Op):
    """`log_evidence`, with the noise's log scale apart from the terms', as a vector of one.

    The second and third outputs are the first's gradient in those two.
    """

    __props__ = ()

    def make_node(self, *inputs: Any) -> Apply:
        tensors = [pt.as_tensor_variable(value) for value in inputs]
        return Apply(
            self, tensors, [pt.dscalar(), pt.dvector(), pt.tensor(dtype="float64", shape=(1,))]
        )

    def perform(self, node: Any, inputs: Any, outputs: Any) -> None:
        value, gradient = log_evidence(np.concatenate(inputs[:2]), *inputs[2:])
        for output, found in zip(outputs, (value, gradient[:-1], gradient[-1:]), strict=True):
            output[0] = np.array(found)

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        unknown = [grad_not_implemented(self, index, value) for index, value in enumerate(inputs)]
        if not all(isinstance(other.type, DisconnectedType) for other in cotangents[1:]):
            return unknown
        return [cotangents[0] * outputs[1], cotangents[0] * outputs[2], *unknown[2:]]

    if not hasattr(Op, "pullback"):
        # PyTensor 2's name for it.
        L_op: Any = pullback
