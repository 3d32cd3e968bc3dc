"""The PyMC model of η and γ."""

import pymc as pm
import pytensor.tensor as pt

from bdtr.estimators.missingness.quasi import GAMMA_FREEDOM
from bdtr.sampling.nuts import placeholder


def missingness_model() -> pm.Model:
    """The GMM quasi-posterior of η and γ. Data: `QuasiPosterior`."""
    with pm.Model(check_bounds=False) as model:
        design, eta_size = placeholder("design", 2), placeholder("eta_size", 0, "int32")
        level = pm.Normal("level", mu=placeholder("level_mean", 0), shape=(1,))
        beta = pm.Normal("beta", shape=(eta_size,))
        gamma = pm.StudentT(
            "gamma",
            nu=GAMMA_FREEDOM,
            sigma=placeholder("gamma_scale", 0),
            shape=(design.shape[1] - eta_size,),
        )
        shares = pt.special.softmax(
            placeholder("offset", 1) + design @ pt.concatenate([beta, gamma]), 0
        )
        moments = pt.exp(level[0]) * (shares @ placeholder("functions", 2)) - placeholder(
            "target", 1
        )
        pm.Potential("quasi_likelihood", -(moments**2).sum() / 2)
    return model
