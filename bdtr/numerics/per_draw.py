"""What the parts of a method hand to one another. All outcomes are on the inner scale."""

from dataclasses import dataclass
from typing import Protocol

from bdtr.numerics.arrays import Floats


class PerDraw(Protocol):
    """One value for each respondent and draw: pseudo-outcomes y, or response weights 1/π."""

    @property
    def centre(self) -> Floats:
        """(respondents,) the point estimate, or the mean over draws."""

    def at(self, chunk: slice) -> Floats:
        """(draws in chunk, respondents)."""


@dataclass(frozen=True)
class Known:
    """Values that are the same in every draw."""

    centre: Floats

    def at(self, chunk: slice) -> Floats:
        return self.centre[None, :].repeat(chunk.stop - chunk.start, axis=0)


@dataclass(frozen=True)
class Trace:
    """One NUTS run: (draws, size) values with chains in sequence, and (chain, draw) statistics."""

    values: Floats
    stats: dict[str, Floats]
