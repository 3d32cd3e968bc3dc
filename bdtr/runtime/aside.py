"""A second process, which loads its libraries early and later does one job beside this one.

It only saves time: if it cannot start, or fails in any way, the job is done here.
"""

import gc
import os
import pickle
import subprocess
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from typing import Any, TypeVar

from bdtr.runtime.home import import_with_home

Result = TypeVar("Result")
# From a job, which is begun at once if it can be, to the function that gives its result.
Start = Callable[[Callable[[], Result]], Callable[[], Result]]


def later(job: Callable[[], Result]) -> Callable[[], Result]:
    """The `Start` that has no second process."""
    return job


@contextmanager
def second_process(modules: Sequence[str]) -> Iterator[Start[Any]]:
    """Starts it importing `modules`. It ends with the block, or with this process."""
    settings = {"PYTHONPATH": os.pathsep.join(map(str, sys.path)), "OPENBLAS_NUM_THREADS": "1"}
    with ExitStack() as stack:
        try:
            process = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__, *modules],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                env=os.environ | settings,
            )
        except (OSError, TypeError):  # an embedded interpreter may have no executable
            yield later
            return
        stack.enter_context(process)
        waiter = stack.enter_context(ThreadPoolExecutor(1))
        stack.callback(process.kill)

        def start(job: Callable[[], Result]) -> Callable[[], Result]:
            answer = waiter.submit(lambda: pickle.loads(process.communicate(pickle.dumps(job))[0]))
            return partial(_or_else, answer.result, job)

        yield start


def _or_else(first: Callable[[], Result], second: Callable[[], Result]) -> Result:
    with suppress(Exception):
        return first()
    return second()


def _serve(modules: Sequence[str]) -> None:
    gc.disable()
    # Whatever a library prints must not mix with the result.
    answer = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    for name in modules:
        import_with_home(name)
    with answer:
        pickle.dump(pickle.load(sys.stdin.buffer)(), answer)
    os._exit(0)  # unloading the libraries would keep the first process waiting


if __name__ == "__main__":
    _serve(sys.argv[1:])
