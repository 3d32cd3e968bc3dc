"""NUTS for any PyMC model. Importing this module alone does not load PyMC."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bdtr.numerics.arrays import Floats
from bdtr.numerics.draws import Draws
from bdtr.numerics.per_draw import Trace
from bdtr.study.settings import Settings

_TARGET_ACCEPT, _CAREFUL_ACCEPT = 0.85, 0.98
# A careful run is this many times as long, and is thinned back to the number of draws asked for.
_CAREFUL_LENGTH = 5
# Of the draws. A nearly Gaussian posterior gives more effective draws than there are draws.
_LEAST_ESS_SHARE = 0.3


@dataclass(frozen=True)
class Target:
    """A posterior to sample. Its model takes every size from `data`, so it is compiled once."""

    # `kind` names the model in seeds and caches, and `title` in messages.
    kind: str
    title: str
    build: Callable[[], Any]
    data: Mapping[str, Any]
    # The length of each of the model's variables.
    sizes: list[int]
    # A normal approximation, which preconditions the run.
    mode: Floats
    covariance: Floats


@dataclass(frozen=True)
class Sampler:
    settings: Settings
    draws: Draws

    def sample(self, target: Target, stage: int, *, watched: slice | None = None) -> Trace:
        """A quick run explores long, curved tails badly. If the `watched` parameters show that,
        it is replaced by a longer one with smaller steps.
        """
        trace = self._run(target, stage, self.settings, _TARGET_ACCEPT)
        if watched is None or not _struggled(trace, trace.values[:, watched]):
            return trace
        draws, tune = self.settings.draws * _CAREFUL_LENGTH, self.settings.tune * _CAREFUL_LENGTH
        careful = replace(self.settings, draws=draws, tune=tune)
        return _thinned(self._run(target, stage, careful, _CAREFUL_ACCEPT), _CAREFUL_LENGTH)

    def _run(self, target: Target, stage: int, settings: Settings, accept: float) -> Trace:
        from bdtr.sampling import nuts

        seed = int(self.draws.generator(target.kind, stage).integers(2**62))
        model = nuts.compiled(target.kind, target.build, self.draws.progress)
        label = f"Stage {stage}: sampling the {target.title} model"
        root = np.linalg.cholesky(target.covariance)
        with self.draws.progress.bar(
            label, settings.chains * (settings.tune + settings.draws)
        ) as bar:
            return model.sample(
                target.data, target.sizes, target.mode, root, settings, accept, seed, bar.update
            )


def _struggled(trace: Trace, watched: Floats) -> bool:
    from arviz_stats.base import array_stats

    diverging = trace.stats["diverging"]
    sizes = (array_stats.ess(term.reshape(diverging.shape), method="bulk") for term in watched.T)
    return bool(diverging.any()) or any(ess < _LEAST_ESS_SHARE * diverging.size for ess in sizes)


def _thinned(trace: Trace, every: int) -> Trace:
    """Every so many draws. A divergence in a dropped draw is reported on the one that is kept."""
    stats = {name: values[:, ::every] for name, values in trace.stats.items()}
    diverging = trace.stats["diverging"]
    stats["diverging"] = diverging.reshape(len(diverging), -1, every).max(axis=2)
    return Trace(trace.values[::every].copy(), stats)
