"""The draw axis: its length, its chunks, and each draw's random numbers."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from zlib import crc32

import numpy as np

from bdtr.numerics.arrays import Floats
from bdtr.runtime.progress import QUIET, Progress

# PCG's own jump. A power of two would give streams with the same low bits.
_JUMP = 0x9E3779B97F4A7C15F39CC0605CEDC835
# 64 MB.
_MOST_REMEMBERED = 8_000_000


@dataclass(frozen=True)
class Draws:
    """A Bayesian fit has many draws; a point method has one, with every patient weighted 1."""

    count: int
    seed: int
    progress: Progress = QUIET

    def chunks(self, patients: int, label: str) -> Iterator[slice]:
        """Slices of draws, so that no draws × patients array is held whole."""
        # Small chunks stay in cache; large cohorts need wider ones to amortise reading the design.
        step = max(1, min(max(32, 100_000 // patients), 3_000_000 // patients))
        with self.progress.bar(label, self.count) as bar:
            for start in range(0, self.count, step):
                stop = min(start + step, self.count)
                yield slice(start, stop)
                bar.update(stop - start)

    def mean(self, values: Callable[[slice], Floats], patients: int, label: str) -> Floats:
        """Over draws, of a function from a chunk to its (draws, …) values."""
        total = sum(
            (values(chunk).sum(axis=0) for chunk in self.chunks(patients, label)), np.zeros(1)
        )
        return total / self.count

    def remembered(
        self, values: Callable[[slice], Floats], patients: int
    ) -> Callable[[slice], Floats]:
        """The same function of a chunk, found only once if all its values take little room."""
        if self.count * patients > _MOST_REMEMBERED:
            return values
        kept, is_known = np.empty((self.count, patients)), np.zeros(self.count, dtype=bool)

        def at(chunk: slice) -> Floats:
            if not is_known[chunk].all():
                kept[chunk], is_known[chunk] = values(chunk), True
            return kept[chunk].copy()

        return at

    def generator(self, purpose: str, number: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, crc32(purpose.encode()), number])

    def bootstrap(self, chunk: slice, patients: int, variance: float = 1) -> Floats:
        """(draws, patients) Bayesian-bootstrap weights, with expectation one.

        A patient's weight depends on their number alone, so it is the same at every stage.
        """
        weights = np.ones((chunk.stop - chunk.start, patients))
        if self.count > 1:
            # Jumping along one stream is ten times quicker than seeding one for each draw.
            stream = np.random.PCG64DXSM([self.seed, crc32(b"bootstrap")])
            generator, start = np.random.Generator(stream), stream.state
            for row, draw in zip(weights, range(chunk.start, chunk.stop), strict=True):
                stream.state = start
                stream.advance(draw * _JUMP % 2**128)
                generator.standard_gamma(1 / variance, out=row)
            weights *= variance
        return weights
