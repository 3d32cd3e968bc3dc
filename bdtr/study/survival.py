"""The key that makes the outcome a censored time."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from bdtr.runtime.errors import InputError
from bdtr.study.fields import as_choice, as_number, as_text, friendly_keywords

MEASURES = ("mean", "probability")


@friendly_keywords
@dataclass(frozen=True, kw_only=True)
class Survival:
    """The mean time without the event up to `horizon`, or the probability of none by then."""

    time: str
    event: str
    horizon: float
    measure: str = "mean"

    @property
    def description(self) -> str:
        if self.measure == "mean":
            return f"mean event-free time up to {self.horizon:g}"
        return f"chance of being event-free at {self.horizon:g}"


def as_survival(value: Any) -> Survival | None:
    if value is None:
        return None
    if isinstance(value, Mapping):
        value = Survival(**value)
    if not isinstance(value, Survival):
        raise InputError(
            'survival must be a table such as { time = "days", event = "died", horizon = 730 }, '
            f"not {value!r}."
        )
    if (horizon := as_number("survival's horizon", value.horizon)) <= 0:
        raise InputError(f"survival's horizon must be positive, not {value.horizon!r}.")
    return Survival(
        time=as_text("survival's time", value.time),
        event=as_text("survival's event", value.event),
        horizon=horizon,
        measure=as_choice("survival's measure", value.measure, MEASURES),
    )
