"""A random intercept for each cluster, integrated out of a Q-function's likelihood.

Without it a cluster's own effect would count once for each of its patients, and would be fitted
as a certain curve in whatever they share. It only weighs the evidence: Q stays the mean over
clusters, and its spread still comes from the bootstrap.
"""

import numpy as np
from scipy.sparse import csr_array

from bdtr.cohort.stages import StageData
from bdtr.numerics.arrays import Floats

# Smaller clusters overstate little, and with weights their own means would bias the fit.
_LEAST_RESPONDENTS = 5
# The intercepts' variance over the noise's: a cautious start, and a prior worth one cluster.
_FIRST_RATIO, _PRIOR_RATIO = 0.5, 0.05
_SETTLED = 0.05


class ClusterEffects:
    """With no clusters every array here is empty, and nothing changes."""

    def __init__(self, stage: StageData) -> None:
        sizes = np.bincount(stage.units[stage.seen], minlength=int(stage.units.max()) + 1)
        rows = np.flatnonzero(sizes[stage.units] >= _LEAST_RESPONDENTS)
        found, cluster = np.unique(stage.units[rows], return_inverse=True)
        self.count, self.ratio = len(found), _FIRST_RATIO if len(found) else 0.0
        # (clusters, patients) and (clusters, respondents).
        self._all = csr_array((np.ones(len(rows)), (cluster, rows)), (self.count, stage.size))
        self._seen = self._all[:, stage.respondents]

    def weigh(self, seen: Floats, weight: Floats, response: Floats) -> tuple[Floats, Floats, float]:
        """What the intercepts take from XᵀWX, XᵀWz and zᵀWz, given X, W and Wz."""
        self._sizes, self._totals = self._seen @ weight, self._seen @ response
        self._sums = (self._seen * weight) @ seen
        # Of each cluster's mean, the share that its intercept takes.
        self._taken = self.ratio * self._sizes / (1 + self.ratio * self._sizes)
        share = self._taken / self._sizes
        self._pulled = share[:, None] * self._sums
        return self._sums.T @ self._pulled, self._totals @ self._pulled, share @ self._totals**2

    def learn(self, coefficients: Floats, inverse: Floats, noise: float) -> bool:
        """One Fellner-Schall step for `ratio`; True if it has settled."""
        intercepts = self._taken * (self._totals - self._sums @ coefficients) / self._sizes
        leverage = np.einsum("gi,gi->g", self._sums @ inverse, self._sums) / self._sizes
        freedom = self._taken @ (1 - (1 - self._taken) * leverage)
        ratio = (intercepts @ intercepts / noise**2 + _PRIOR_RATIO) / (freedom + 1)
        size = self._sizes.mean()
        if abs(np.log((1 + ratio * size) / (1 + self.ratio * size))) < _SETTLED:
            return True
        self.ratio = float(ratio)
        return False

    def absorbed(self, scores: Floats) -> Floats:
        """(…, width) what the intercepts take from Xᵀs, for (…, patients) scores s."""
        return (self._all @ scores.T).T @ self._pulled

    def absorbed_rows(self, rows: slice) -> Floats:
        """(rows, width) what they take from these respondents' rows of X."""
        return self._seen[:, rows].T @ self._pulled

    @property
    def design_effect(self) -> float:
        """How much the clusters inflate the variance of a mean."""
        return 1 + self.ratio * float(self._sizes.mean()) if self.count else 1.0

    @property
    def taken(self) -> Floats:
        """(respondents,) the share of their cluster's mean that its intercept takes."""
        return self._taken @ self._seen
