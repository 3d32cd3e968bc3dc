"""Divergences, R-hat and ESS over all of a Bayesian fit's models."""

import numpy as np

from bdtr.numerics.arrays import Floats
from bdtr.results.inference_data import posterior_variables, sampler_statistics
from bdtr.results.state import Convergence, State


def convergence(state: State) -> Convergence | None:
    if not state.settings.is_bayesian:
        return None
    from arviz_stats.base import array_stats

    variables = posterior_variables(state)

    def stacked(prefixes: tuple[str, ...]) -> Floats:
        """(parameter, chain, draw), without the constants: a fixed γ, or a unanimous rule."""
        arrays = [np.atleast_3d(v.values) for k, v in variables.items() if k.startswith(prefixes)]
        values = np.moveaxis(np.concatenate(arrays, axis=2), 2, 0)
        return values[np.ptp(values, axis=(1, 2)) > 1e-9 * np.abs(values).max(axis=(1, 2))]

    key = stacked(("rule", "gamma", "value"))
    ess = array_stats.ess(key, chain_axis=1, draw_axis=2, method="bulk")
    max_rhat = None
    if state.settings.chains > 1:
        max_rhat = float(np.nanmax(array_stats.rhat(stacked(("",)), chain_axis=1, draw_axis=2)))
    divergences = sum(int(stats["diverging"].sum()) for stats in sampler_statistics(state).values())
    return Convergence(divergences, max_rhat, float(np.nanmin(ess)))
