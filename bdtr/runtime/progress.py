"""Progress on standard error."""

import sys
from dataclasses import dataclass

from tqdm import tqdm


@dataclass(frozen=True)
class Progress:
    enabled: bool

    def bar(self, label: str, total: int) -> tqdm:
        """A bar that appears only if the work lasts."""
        # A log file gets a line now and then; a terminal is redrawn.
        interval = 0.1 if sys.stderr.isatty() else 5
        return tqdm(
            desc=label,
            total=total,
            disable=not self.enabled,
            delay=0.5,
            leave=False,
            mininterval=interval,
        )

    def say(self, message: str) -> None:
        if self.enabled:
            print(message, file=sys.stderr, flush=True)


QUIET = Progress(False)
