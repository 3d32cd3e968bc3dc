"""The collapsed GP's marginal likelihood as a PyTensor Op, with its closed-form gradient."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph import Apply, Op

from bdtr.estimators.qfunction.evidence import log_evidence


class LogEvidence(Op):
    """`log_evidence`. The second output is the first's gradient in the log scales."""

    __props__ = ()

    def make_node(self, *inputs: Any) -> Apply:
        tensors = [pt.as_tensor_variable(value) for value in inputs]
        return Apply(self, tensors, [pt.dscalar(), pt.dvector()])

    def perform(self, node: Any, inputs: Any, outputs: Any) -> None:
        value, gradient = log_evidence(*inputs)
        outputs[0][0], outputs[1][0] = np.asarray(value), gradient

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        data = [grad_not_implemented(self, index, inputs[index]) for index in range(1, len(inputs))]
        if not isinstance(cotangents[1].type, DisconnectedType):
            return [grad_not_implemented(self, 0, inputs[0]), *data]
        return [cotangents[0] * outputs[1], *data]

    if not hasattr(Op, "pullback"):
        # PyTensor 2's name for it.
        L_op: Any = pullback
