"""Progress on standard error."""

import sys
from dataclasses import dataclass
from typing import Any

from tqdm import tqdm


def _has_stderr() -> bool:
    """A windowed or detached program has none."""
    return sys.stderr is not None and not getattr(sys.stderr, "closed", False)


class Bar(tqdm):
    """Predicts the time left from the steps after the first `warm_up`, which may compile."""

    def __init__(self, warm_up: int, **options: Any) -> None:
        self._warm_up = warm_up
        # The count and the seconds at which the warm-up ended.
        self._warm: tuple[float, float] | None = None
        layout = "{l_bar}{bar}| {n_fmt}/{total_fmt} [{elapsed}{left}]"
        super().__init__(bar_format=layout, **options)

    def update(self, n: float | None = 1) -> bool | None:
        is_shown = super().update(n)
        if not self.disable and self._warm is None and self.n >= self._warm_up:
            self._warm = self.n, super().format_dict["elapsed"]
        return is_shown

    @property
    def format_dict(self) -> Any:
        found, left = super().format_dict, ""
        if self._warm and (done := self.n - self._warm[0]) >= self._warm_up:
            seconds = (found["elapsed"] - self._warm[1]) / done * max(self.total - self.n, 0)
            left = f", about {self.format_interval(seconds)} left"
        return {**found, "left": left}


@dataclass(frozen=True)
class Progress:
    enabled: bool

    def bar(self, label: str, total: int, *, side_by_side: int = 1) -> Bar:
        """A bar that appears only if the work lasts. `side_by_side` steps run at once."""
        is_shown = self.enabled and _has_stderr()
        return Bar(
            side_by_side,
            desc=label,
            total=total,
            disable=not is_shown,
            delay=0.5,
            leave=False,
            # A log file gets a line now and then; a terminal is redrawn.
            mininterval=0.1 if is_shown and sys.stderr.isatty() else 5,
        )

    def say(self, message: str) -> None:
        if self.enabled and _has_stderr():
            print(message, file=sys.stderr, flush=True)


QUIET, SHOWN = Progress(False), Progress(True)
