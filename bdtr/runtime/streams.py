"""Standard output and error, for a process that may have neither."""

import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout


@contextmanager
def standard_streams() -> Iterator[None]:
    """Stand the null device in for a stream that is None, for code that takes both for granted."""
    with ExitStack() as stack:
        if sys.stdout is None or sys.stderr is None:
            null = stack.enter_context(open(os.devnull, "w", encoding="utf-8"))
            if sys.stdout is None:
                stack.enter_context(redirect_stdout(null))
            if sys.stderr is None:
                stack.enter_context(redirect_stderr(null))
        yield
