"""Run independent tasks in this process, on local processes, or on a Dask cluster."""

import os
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import closing, contextmanager
from functools import partial
from typing import Any, TypeVar

import joblib
import scipy.linalg  # noqa: F401  # SciPy has its own BLAS, which can be limited only once loaded.
from threadpoolctl import threadpool_limits

from bdtr.runtime.errors import BdtrError, InputError
from bdtr.runtime.progress import Progress

Task = TypeVar("Task")
Result = TypeVar("Result")
Finished = Generator[tuple[int, Any], None, None]

# How many cores the sampler, or a nested `run_tasks`, may use.
_CORES = "BDTR_CORES"
_CONNECT_SECONDS = 10


def run_tasks(
    function: Callable[[Task], Result],
    tasks: Iterable[Task],
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = True,
    description: str = "",
) -> Iterator[tuple[int, Result]]:
    """Yield (index of the task, `function(task)`) as each task finishes; they start in order.

    `workers` is the number of local processes: by default one for each core, and with 1 the tasks
    run in this process. `scheduler` is the address of a Dask scheduler to use instead. Each task
    gets one BLAS thread wherever it runs, so that its result does not depend on the choice.
    An exception in a task stops the run and is raised here.
    """
    pending = list(tasks)
    finished = _start(function, pending, workers, scheduler)
    with closing(finished), Progress(progress).bar(description, len(pending)) as bar:
        for item in finished:
            bar.update()
            yield item


def _start(
    function: Callable[[Any], Any], tasks: Sequence[Any], workers: int | None, scheduler: str | None
) -> Finished:
    if workers is not None and (not isinstance(workers, int) or workers < 1):
        raise InputError(f"workers must be a whole number, 1 or more; got {workers!r}.")
    if scheduler is not None:
        if workers not in (None, 1):
            raise InputError(
                f"Got both workers={workers} and a Dask scheduler. The cluster has its own "
                "workers, so give only one of the two."
            )
        return _on_dask(function, tasks, scheduler)
    processes = min(workers or _available_cores(), len(tasks))
    return _on_processes(function, tasks, processes) if processes > 1 else _here(function, tasks)


def _available_cores() -> int:
    limit = os.environ.get(_CORES, "")
    return int(limit) if limit.isdecimal() else joblib.cpu_count()


def _here(function: Callable[[Any], Any], tasks: Sequence[Any]) -> Finished:
    for index, task in enumerate(tasks):
        with _one_core():
            result = function(task)
        yield index, result


@contextmanager
def _one_core() -> Iterator[None]:
    before = os.environ.get(_CORES)
    os.environ[_CORES] = "1"
    try:
        with threadpool_limits(1):
            yield
    finally:
        if before is None:
            del os.environ[_CORES]
        else:
            os.environ[_CORES] = before


def _in_worker(function: Callable[[Any], Any], index: int, task: Any) -> tuple[int, Any]:
    # Never undone: the other threads of a Dask worker may be in the middle of their own tasks.
    os.environ[_CORES] = "1"
    threadpool_limits(1)
    return index, function(task)


def _on_processes(function: Callable[[Any], Any], tasks: Sequence[Any], processes: int) -> Finished:
    # No batches, so that a result is handed over at once; no read-only memory maps of arrays.
    with joblib.parallel_config(backend="loky", inner_max_num_threads=1, max_nbytes=None):
        pool = joblib.Parallel(processes, return_as="generator_unordered", batch_size=1)
    try:
        yield from pool(joblib.delayed(_in_worker)(function, *job) for job in enumerate(tasks))
    except BrokenExecutor as error:
        raise BdtrError(
            "A worker process died, most likely for lack of memory. Try fewer workers."
        ) from error


def _on_dask(function: Callable[[Any], Any], tasks: Sequence[Any], address: str) -> Finished:
    with _connect(address) as client:
        from distributed import as_completed

        if not client.nthreads():
            Progress(True).say(f"Waiting for a worker to join the Dask cluster at {address}.")
        # The partial hides each task from Dask, which would look inside it for keys of its own.
        futures = as_completed(
            [
                client.submit(partial(_in_worker, function, at, task), pure=False, priority=-at)
                for at, task in enumerate(tasks)
            ],
            loop=client.loop,
        )
        for future in futures:
            yield future.result()


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError as error:
        raise InputError(
            "A scheduler needs Dask, which is not installed. Run: pip install distributed"
        ) from error
    try:
        return Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"Cannot reach a Dask scheduler at {address!r}: {error}. Start one with "
            "`dask scheduler` and give the address it prints, such as tcp://127.0.0.1:8786."
        ) from error


def run_in_order(
    function: Callable[[Task], Result], tasks: Iterable[Task], **where: Any
) -> list[Result]:
    """The results of `run_tasks`, in the order of the tasks."""
    return [
        result
        for _, result in sorted(run_tasks(function, tasks, **where), key=lambda item: item[0])
    ]
