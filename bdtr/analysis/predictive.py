"""Posterior predictive draws and pointwise log-likelihood of the final-stage Q-function."""

import numpy as np
import xarray as xr
from scipy.linalg import cho_solve, solve_triangular

from bdtr.analysis.leave_one_out import with_weights
from bdtr.cohort.stages import stage_data
from bdtr.estimators.qfunction.evidence import ridge_penalty
from bdtr.estimators.qfunction.regression import QBasis, likelihood_weights
from bdtr.numerics.arrays import gram, spread_rows
from bdtr.numerics.draws import Draws
from bdtr.numerics.kernels.anova import AnovaBasis
from bdtr.results.inference_data import inference_data
from bdtr.results.state import State
from bdtr.runtime.errors import InputError

_MAX_PATIENTS = 2000


def predictive(state: State) -> xr.DataTree:
    """The fit's draws, with `observed_data`, `posterior_predictive` and `log_likelihood`.

    PSIS-LOO needs draws from the likelihood's own posterior, so the coefficients are drawn again
    here from their exact Gaussian given the sampled scales, without the bootstrap.
    """
    cohort, result = state.cohort, state.stages[-1]
    response_weight = state.patient_data.stages[-1].response_weight
    model, scales = result.q, result.scales
    if not (
        scales
        and model
        and isinstance(model.main, AnovaBasis)
        and isinstance(model.effect, AnovaBasis)
    ):
        raise InputError(f"A predictive check needs a bayes fit; this is {state.settings.method}.")
    stage, basis = stage_data(cohort)[-1], QBasis(model.main, model.effect)
    seen = stage.seen
    design, outcome = basis.design(stage)[seen], cohort.outcome[stage.rows[seen]]
    known = stage.banked[seen] * stage.scale.unit
    known += np.mean(outcome - known)
    weight = likelihood_weights(response_weight * stage.sampling[seen])
    matrix, cross = gram(design, weight), (weight * (outcome - known)) @ design

    generator = Draws(1, state.settings.seed).generator("predictive", stage.number)
    log_scales, term = scales.trace.values, basis.term_index(stage.arm_count)
    noise = np.exp(log_scales[:, -1:]) * scales.unit
    coefficients = np.empty((len(log_scales), len(cross)))
    for draw, log_scale in enumerate(log_scales):
        root = np.linalg.cholesky(matrix + np.diag(ridge_penalty(log_scale, term)))
        spread = solve_triangular(root.T, generator.normal(size=len(cross)))
        coefficients[draw] = cho_solve((root, True), cross) + noise[draw] * spread

    rows = spread_rows(len(outcome), _MAX_PATIENTS)
    mean = coefficients @ design[rows].T + known[rows]
    log_likelihood = -(((outcome[rows] - mean) / noise) ** 2) / 2 - np.log(
        noise * np.sqrt(2 * np.pi)
    )
    tree = inference_data(state)
    axes = {name: np.asarray(tree["posterior"][name]) for name in ("chain", "draw")}
    axes["patient"] = np.arange(len(rows))
    groups = {
        "posterior_predictive": mean + noise * generator.normal(size=mean.shape),
        "log_likelihood": log_likelihood,
    }
    for name, values in groups.items():
        shaped = values.reshape([len(axis) for axis in axes.values()])
        tree[name] = xr.Dataset({"outcome": (tuple(axes), shaped)}, coords=axes)
    tree["observed_data"] = xr.Dataset(
        {"outcome": ("patient", outcome[rows])}, {"patient": axes["patient"]}
    )
    return with_weights(tree, response_weight * stage.sampling[stage.seen], rows)
