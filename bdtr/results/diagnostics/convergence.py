"""Divergences, R-hat and ESS over all of a Bayesian fit's models, and over what they lead to."""

from collections.abc import Iterator

import numpy as np

from bdtr.numerics.mixing import moves, worst_mixing
from bdtr.results.inference_data import posterior_variables, sampler_traces
from bdtr.results.state import Convergence, State
from bdtr.runtime.errors import Notice


def convergence(state: State) -> Convergence | None:
    if not state.settings.is_bayesian:
        return None
    shape, traces = (state.settings.chains, state.settings.draws, -1), sampler_traces(state)
    variables = posterior_variables(state).values()
    reported = np.concatenate([variable.values.reshape(shape) for variable in variables], axis=2)
    # A fixed γ or a unanimous rule is rightly constant. Nothing that NUTS samples is.
    sampled = [trace.values.reshape(shape) for trace in traces.values()]
    found = [worst_mixing(np.dstack([reported[..., moves(reported, axis=(0, 1))], *sampled]))]
    # Moving each draw to its own pseudo-outcomes adds noise, which hides a slow chain.
    found += [(t.min_ess, t.max_rhat) for t in traces.values() if t.min_ess is not None]
    return Convergence(
        divergences=sum(int(trace.stats["diverging"].sum()) for trace in traces.values()),
        max_rhat=max((rhat for _, rhat in found if rhat is not None), default=None),
        min_ess=min(ess for ess, _ in found),
    )


def fallback_notices(state: State) -> Iterator[Notice]:
    for reason in [trace.fallback for trace in sampler_traces(state).values() if trace.fallback][
        :1
    ]:
        yield Notice(
            "sampler_fallback",
            f"The usual sampler failed ({reason}), so PyMC's own was used. It samples the same "
            "posterior, more slowly.",
            "Install the versions of PyTensor and nutpie in bdtr's constraints.txt.",
            is_warning=False,
        )
