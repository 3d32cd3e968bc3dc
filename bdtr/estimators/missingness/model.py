"""The PyMC model of η and γ."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad

from bdtr.estimators.missingness.quasi import GAMMA_FREEDOM, QuasiPosterior
from bdtr.sampling.nuts import placeholder


def missingness_model() -> pm.Model:
    """The GMM quasi-posterior of η and γ."""
    with pm.Model(check_bounds=False) as model:
        eta, tilt = placeholder("eta", 2), placeholder("tilt", 2)
        level = pm.Normal("level", mu=placeholder("level_mean", 0), shape=(1,))
        beta = pm.Normal("beta", shape=(eta.shape[0],))
        scale = placeholder("gamma_scale", 0)
        gamma = pm.StudentT("gamma", nu=GAMMA_FREEDOM, sigma=scale, shape=(tilt.shape[0],))
        exponent = placeholder("offset", 1) + beta @ eta + gamma @ tilt
        # The softmax does not depend on what is subtracted, which only prevents overflow.
        shares = pt.exp(exponent - disconnected_grad(exponent.max()))
        mean = placeholder("functions", 2) @ shares / shares.sum()
        moments = pt.exp(level) * mean - placeholder("target", 1)
        pm.Potential("quasi_likelihood", -(moments**2).sum() / 2)
    return model


def missingness_data(posterior: QuasiPosterior) -> dict[str, Any]:
    """Respondents lie along the rows of each matrix, which makes its products much faster."""
    eta, tilt = np.split(posterior.design.T, [posterior.eta_size])
    return vars(posterior) | {"eta": eta, "tilt": tilt, "functions": posterior.functions.T}
