"""The PyMC models and their NUTS runs. Importing this module alone does not load PyMC."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from bdtr.arrays import Floats
from bdtr.draws import Draws
from bdtr.parts import Trace
from bdtr.progress import Progress
from bdtr.settings import Settings

if TYPE_CHECKING:
    from bdtr.missingness.quasi import QuasiPosterior
    from bdtr.qfunction.evidence import Evidence

_TARGET_ACCEPT, _CAREFUL_ACCEPT = 0.85, 0.98
# A careful run is this many times as long, and is thinned back to the number of draws asked for.
_CAREFUL_LENGTH = 5
# Of the draws. A nearly Gaussian posterior gives more effective draws than there are draws.
_LEAST_ESS_SHARE = 0.3


@dataclass(frozen=True)
class Sampler:
    settings: Settings
    draws: Draws
    progress: Progress

    def scales(self, evidence: "Evidence", mode: Floats, stage: int) -> Trace:
        """The log scales of a Q-function."""
        root = np.linalg.cholesky(evidence.covariance(mode))
        return self._run("q", evidence, [len(mode)], mode, root, stage)

    def missingness(
        self, model: "QuasiPosterior", mode: Floats, covariance: Floats, stage: int
    ) -> Trace:
        """(level, β, γ) of a missingness model.

        Where the data say little about γ, the posterior has long, curved tails that a quick run
        explores badly. Such a run is replaced by a longer one with smaller steps.
        """
        sizes = [1, model.eta_size, len(mode) - 1 - model.eta_size]
        problem = ("missingness", model, sizes, mode, np.linalg.cholesky(covariance), stage)
        trace = self._run(*problem)
        if not _struggled(trace, gamma=trace.values[:, 1 + model.eta_size :]):
            return trace
        draws, tune = self.settings.draws * _CAREFUL_LENGTH, self.settings.tune * _CAREFUL_LENGTH
        careful = replace(self, settings=replace(self.settings, draws=draws, tune=tune))
        return _thinned(careful._run(*problem, _CAREFUL_ACCEPT), _CAREFUL_LENGTH)

    def _run(
        self,
        kind: str,
        data: object,
        sizes: list[int],
        centre: Floats,
        root: Floats,
        stage: int,
        target_accept: float = _TARGET_ACCEPT,
    ) -> Trace:
        from bdtr.sampling import nuts

        seed = int(self.draws.generator(kind, stage).integers(2**62))
        model = nuts.compiled(kind, self.progress)
        label = f"Stage {stage}: sampling the {'Q-function' if kind == 'q' else kind} model"
        total = self.settings.chains * (self.settings.tune + self.settings.draws)
        with self.progress.bar(label, total) as bar:
            return model.sample(
                vars(data), sizes, centre, root, self.settings, target_accept, seed, bar.update
            )


def _struggled(trace: Trace, gamma: Floats) -> bool:
    from arviz_stats.base import array_stats

    diverging = trace.stats["diverging"]
    sizes = (array_stats.ess(term.reshape(diverging.shape), method="bulk") for term in gamma.T)
    return bool(diverging.any()) or any(ess < _LEAST_ESS_SHARE * diverging.size for ess in sizes)


def _thinned(trace: Trace, every: int) -> Trace:
    """Every so many draws. A divergence in a dropped draw is reported on the one that is kept."""
    stats = {name: values[:, ::every] for name, values in trace.stats.items()}
    diverging = trace.stats["diverging"]
    stats["diverging"] = diverging.reshape(len(diverging), -1, every).max(axis=2)
    return Trace(trace.values[::every].copy(), stats)
