"""Variances when patients come in clusters."""

import numpy as np
from scipy.special import ndtri, stdtrit

from bdtr.numerics.arrays import Indices, effective_size

# Below this the t quantile explodes; such a fit carries a warning anyway.
_FEWEST = 4


def few_cluster_variance(cluster: Indices) -> float:
    """The factor on a cluster-summed variance that makes a normal 95% interval Student's.

    Clusters of unequal sizes count as fewer.
    """
    count = max(effective_size(np.bincount(cluster).astype(float)), _FEWEST)
    return float(count / (count - 1) * (stdtrit(count - 1, 0.975) / ndtri(0.975)) ** 2)
