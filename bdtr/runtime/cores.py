"""How many cores a piece of work may use. Safe in threads, and undone when the work ends."""

import os
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar

import joblib
import scipy.linalg  # noqa: F401  # SciPy has its own BLAS, which can be limited only once loaded.
from threadpoolctl import ThreadpoolController

from bdtr.runtime.errors import InputError

_is_in_task: ContextVar[bool] = ContextVar("is_in_task", default=False)


def available_cores() -> int:
    """For the sampler's chains and for worker processes. `BDTR_CORES` sets it, unless empty."""
    if _is_in_task.get():
        return 1
    limit = os.environ.get("BDTR_CORES", "").strip()
    if not limit:
        # Unlike os.cpu_count, this respects a container's or a batch job's share of the machine.
        return joblib.cpu_count()
    if not limit.isdecimal():
        raise InputError(f"BDTR_CORES must be a whole number, or empty for all; it is {limit!r}.")
    return int(limit) or joblib.cpu_count()


class _SharedLimit:
    """BLAS has one setting for the process: the first thread in sets it, the last out restores."""

    def __init__(self) -> None:
        self._lock, self._holders, self._undo = threading.Lock(), 0, ExitStack()

    @contextmanager
    def held(self, pools: ThreadpoolController) -> Iterator[None]:
        with self._lock:
            if not self._holders:
                self._undo.enter_context(pools.limit(limits=1))
            self._holders += 1
        try:
            yield
        finally:
            with self._lock:
                self._holders -= 1
                if not self._holders:
                    self._undo.close()


_blas = _SharedLimit()


@contextmanager
def one_thread() -> Iterator[None]:
    """Limit BLAS and OpenMP. OpenMP's setting belongs to the calling thread alone."""
    pools = ThreadpoolController()
    with pools.select(user_api="openmp").limit(limits=1), _blas.held(pools.select(user_api="blas")):
        yield


@contextmanager
def one_core() -> Iterator[None]:
    """For one of many tasks: as `one_thread`, and no chains or tasks side by side within it."""
    token = _is_in_task.set(True)
    try:
        with one_thread():
            yield
    finally:
        _is_in_task.reset(token)
