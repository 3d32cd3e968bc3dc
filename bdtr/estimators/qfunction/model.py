"""The PyMC model of a Q-function's scales."""

from typing import Any

import pymc as pm

from bdtr.estimators.qfunction.evidence_op import LogEvidence
from bdtr.sampling.nuts import placeholder


def q_model() -> pm.Model:
    """The log scales of a GP whose coefficients are integrated out. Data: `Evidence`."""
    with pm.Model(check_bounds=False) as model:
        # A multivariate normal prior, written out so that no step has to factorise it.
        prior_mean = placeholder("prior_mean", 1)
        log_scale = pm.Flat("log_scale", shape=(prior_mean.shape[0],))
        pm.Potential(
            "prior", -((placeholder("prior_root", 2) @ (log_scale - prior_mean)) ** 2).sum() / 2
        )
        statistics = placeholder("gram", 2), placeholder("cross", 1), placeholder("totals", 1)
        evidence: Any = LogEvidence()(log_scale, *statistics, placeholder("term", 1, "int32"))
        pm.Potential("evidence", evidence[0])
    return model
