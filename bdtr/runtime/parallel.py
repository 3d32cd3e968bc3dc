"""Run independent tasks in this process, on local processes, or on a Dask cluster."""

from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import ExitStack, closing
from functools import partial
from typing import Any, TypeVar

import joblib

from bdtr.runtime.cluster import connect, on_cluster
from bdtr.runtime.cores import available_cores, one_core
from bdtr.runtime.errors import BdtrError, InputError
from bdtr.runtime.progress import SHOWN, Progress
from bdtr.runtime.streams import standard_streams

Task = TypeVar("Task")
Result = TypeVar("Result")
# A task, or its result, with the task's index.
Job = tuple[int, Any]

# A worker may be killed by chance; a task that kills this many pools will kill the next too.
_POOLS = 3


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
    _check(workers, scheduler)
    jobs, run = list(enumerate(tasks)), partial(_run_job, function)
    finished: Iterator[Job]
    with ExitStack() as stack:
        if scheduler is not None:
            client = stack.enter_context(connect(scheduler))
            width, finished = sum(client.nthreads().values()), on_cluster(client, run, jobs)
        elif (width := min(workers or available_cores(), len(jobs))) > 1:
            finished = stack.enter_context(closing(_on_processes(run, jobs, width)))
        else:
            finished = map(run, jobs)
        with Progress(progress).bar(description, len(jobs), side_by_side=max(width, 1)) as bar:
            for item in finished:
                bar.update()
                yield item


def run_in_order(
    function: Callable[[Task], Result], tasks: Iterable[Task], **where: Any
) -> list[Result]:
    """The results of `run_tasks`, in the order of the tasks."""
    return [
        result
        for _, result in sorted(run_tasks(function, tasks, **where), key=lambda item: item[0])
    ]


def _check(workers: int | None, scheduler: str | None) -> None:
    if workers is not None and (not isinstance(workers, int) or workers < 1):
        raise InputError(f"workers must be a whole number, 1 or more; got {workers!r}.")
    if scheduler is not None and workers not in (None, 1):
        raise InputError(
            f"Got both workers={workers} and a Dask scheduler. The cluster has its own "
            "workers, so give only one of the two."
        )


def _run_job(function: Callable[[Any], Any], job: Job) -> Job:
    with one_core():
        return job[0], function(job[1])


def _on_processes(
    run: Callable[[Job], Job], jobs: Sequence[Job], processes: int
) -> Generator[Job, None, None]:
    """The death of a worker breaks its pool, so the unfinished jobs go to a new, smaller one."""
    pending = dict(jobs)
    for attempt in range(1, _POOLS + 1):
        # No batches, so that a result is handed over at once; no read-only memory maps of arrays.
        with joblib.parallel_config(backend="loky", inner_max_num_threads=1, max_nbytes=None):
            pool = joblib.Parallel(processes, return_as="generator_unordered", batch_size=1)
        try:
            with standard_streams():
                results = pool([joblib.delayed(run)(job) for job in pending.items()])
            for index, result in results:
                del pending[index]
                yield index, result
            return
        except BrokenExecutor as error:
            news = (
                "A worker process died, most likely for lack of memory, with "
                f"{len(jobs) - len(pending)} of {len(jobs)} tasks finished."
            )
            if attempt == _POOLS:
                raise BdtrError(f"{news} Try fewer workers.") from error
        # With one, joblib would run the job in this process, and it too could be killed.
        processes = max(2, processes // 2)
        SHOWN.say(f"{news} Those are kept, and the others start again on {processes} workers.")
