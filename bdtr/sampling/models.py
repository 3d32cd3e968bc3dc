"""The two PyMC models. Every size comes from `pm.Data`, so each is compiled once for all data."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bdtr.missingness.quasi import GAMMA_FREEDOM
from bdtr.sampling.evidence_op import LogEvidence


def _data(name: str, dimensions: int, dtype: str = "float64") -> Any:
    # Length 2, because PyTensor would take a length of 1 as broadcastable.
    return pm.Data(name, np.ones((2,) * dimensions, dtype=dtype))


def q_model() -> pm.Model:
    """The log scales of a GP whose coefficients are integrated out. Data: `Evidence`."""
    with pm.Model(check_bounds=False) as model:
        # A multivariate normal prior, written out so that no step has to factorise it.
        prior_mean = _data("prior_mean", 1)
        log_scale = pm.Flat("log_scale", shape=(prior_mean.shape[0],))
        pm.Potential("prior", -((_data("prior_root", 2) @ (log_scale - prior_mean)) ** 2).sum() / 2)
        statistics = _data("gram", 2), _data("cross", 1), _data("totals", 1)
        evidence: Any = LogEvidence()(log_scale, *statistics, _data("term", 1, "int32"))
        pm.Potential("evidence", evidence[0])
    return model


def missingness_model() -> pm.Model:
    """The GMM quasi-posterior of η and γ. Data: `QuasiPosterior`."""
    with pm.Model(check_bounds=False) as model:
        design, eta_size = _data("design", 2), _data("eta_size", 0, "int32")
        level = pm.Normal("level", shape=(1,))
        beta = pm.Normal("beta", shape=(eta_size,))
        gamma = pm.StudentT(
            "gamma",
            nu=GAMMA_FREEDOM,
            sigma=_data("gamma_scale", 0),
            shape=(design.shape[1] - eta_size,),
        )
        shares = pt.special.softmax(_data("offset", 1) + design @ pt.concatenate([beta, gamma]), 0)
        moments = pt.exp(level[0]) * (shares @ _data("functions", 2)) - _data("target", 1)
        pm.Potential("quasi_likelihood", -(moments**2).sum() / 2)
    return model


MODELS = {"q": q_model, "missingness": missingness_model}
