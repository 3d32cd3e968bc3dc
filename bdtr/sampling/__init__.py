"""The PyMC models and their NUTS runs. Importing this module alone does not load PyMC."""

from dataclasses import dataclass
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
        """(level, β, γ) of a missingness model."""
        sizes = [1, model.eta_size, len(mode) - 1 - model.eta_size]
        return self._run("missingness", model, sizes, mode, np.linalg.cholesky(covariance), stage)

    def _run(
        self, kind: str, data: object, sizes: list[int], centre: Floats, root: Floats, stage: int
    ) -> Trace:
        from bdtr.sampling import nuts

        seed = int(self.draws.generator(kind, stage).integers(2**62))
        model = nuts.compiled(kind, self.progress)
        label = f"Stage {stage}: sampling the {'Q-function' if kind == 'q' else kind} model"
        total = self.settings.chains * (self.settings.tune + self.settings.draws)
        with self.progress.bar(label, total) as bar:
            return model.sample(vars(data), sizes, centre, root, self.settings, seed, bar.update)
