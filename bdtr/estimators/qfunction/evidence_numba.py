"""`LogEvidence` in Numba. Importing this registers it, through internals of PyTensor."""

import inspect
import sys
from collections.abc import Callable
from typing import Any
from zlib import crc32

import numba
import numpy as np
from llvmlite.binding import add_symbol
from numba.extending import get_cython_function_address, overload, register_jitable
from pytensor.link.numba.dispatch.basic import register_funcify_default_op_cache_key

from bdtr.estimators.qfunction import evidence
from bdtr.estimators.qfunction.evidence import log_evidence
from bdtr.estimators.qfunction.evidence_op import LogEvidence
from bdtr.numerics.arrays import Floats


def _lapack(name: str, arguments: int) -> Any:
    """A LAPACK routine linked by name: an address in the code would defeat the disk cache."""
    add_symbol(f"bdtr_{name}", get_cython_function_address("scipy.linalg.cython_lapack", name))
    signature = numba.types.void(*[numba.types.voidptr] * arguments)
    return numba.types.ExternalFunction(f"bdtr_{name}", signature)


_dpotrf, _dtrtri = _lapack("dpotrf", 5), _lapack("dtrtri", 6)
_UPPER, _NOT_UNIT = ord("U"), ord("N")


@overload(evidence.inverse_cholesky, strict=False)
def _inverse_cholesky(matrix: Any) -> Callable[..., Floats]:
    def compiled(matrix: Any) -> Floats:
        # Fortran's upper triangle is C's lower one.
        flags = np.array([_UPPER, _NOT_UNIT], dtype=np.uint8)
        numbers = np.array([len(matrix), 0], dtype=np.int32)
        size, failed = numbers[:1].ctypes, numbers[1:].ctypes
        _dpotrf(flags.ctypes, size, matrix.ctypes, size, failed)
        if numbers[1] == 0:
            _dtrtri(flags.ctypes, flags[1:].ctypes, size, matrix.ctypes, size, failed)
        # Reading the flags here also keeps them alive through both calls.
        if numbers[1] != 0 or flags[0] != _UPPER:
            matrix[:] = np.nan
        return matrix

    return compiled


@overload(evidence.scaled_precision, strict=False)
def _scaled_precision(gram: Any, ratio: Any) -> Callable[..., Floats]:
    def compiled(gram: Any, ratio: Any) -> Floats:
        # Only the lower triangle is filled, so the factor needs no cleaning.
        matrix = np.zeros(gram.shape)
        for row in range(len(ratio)):
            for column in range(row + 1):
                matrix[row, column] = gram[row, column] * ratio[row] * ratio[column]
            matrix[row, row] += 1
        return matrix

    return compiled


@overload(evidence.column_squares, strict=False)
def _column_squares(lower: Any) -> Callable[..., Floats]:
    def compiled(lower: Any) -> Floats:
        total = np.zeros(len(lower))
        for row in range(len(lower)):
            for column in range(row + 1):
                total[column] += lower[row, column] ** 2
        return total

    return compiled


register_jitable(error_model="numpy")(log_evidence)


@register_funcify_default_op_cache_key(LogEvidence)
def _funcify(op: LogEvidence, node: Any = None, **_: Any) -> tuple[Any, int]:
    @numba.njit
    def compiled(log_scale: Any, gram: Any, cross: Any, totals: Any, term: Any) -> Any:
        value, gradient = log_evidence(log_scale, gram, cross, totals, term)
        return np.asarray(value), gradient

    # The disk cache must not outlive a change to either source file.
    source = inspect.getsource(evidence) + inspect.getsource(sys.modules[__name__])
    return compiled, crc32(source.encode())
