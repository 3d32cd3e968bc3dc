"""A fit's draws, labelled for ArviZ."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from bdtr.numerics.arrays import Floats
from bdtr.results.state import StageResult, State

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True)
class PosteriorVariable:
    """(chain, draw) values, or (chain, draw, term) with the terms' dimension name and labels."""

    values: Floats
    dimension: str | None = None
    labels: tuple[str, ...] = ()


def posterior_variables(state: State) -> dict[str, PosteriorVariable]:
    chains = state.settings.chains if state.settings.is_bayesian else 1
    variables = {}
    for stage in state.stages:
        for name, (values, labels) in _stage_variables(state, stage).items():
            by_chain = values.reshape(chains, -1, *values.shape[1:])
            dimension = f"{name}_{stage.number}_term" if labels else None
            variables[f"{name}_{stage.number}"] = PosteriorVariable(
                by_chain, dimension, tuple(labels)
            )
    return variables


def _stage_variables(state: State, stage: StageResult) -> dict[str, tuple[Floats, list[str]]]:
    found = {
        "rule": (stage.rule.draws[:, 0], stage.rule.basis.labels(state.variables)),
        "value": (stage.values, []),
    }
    if stage.gamma is not None:
        found["gamma"] = stage.gamma, list(state.study.stages[stage.number - 1].tilt)
    if stage.missingness:
        labels = ["level", *stage.missingness.eta_labels]
        found["eta"] = stage.missingness.trace.values[:, : len(labels)], labels
    if stage.scales:
        scales = np.exp(stage.scales.trace.values) * stage.scales.unit
        found["q_noise"] = scales[:, -1], []
        if stage.scales.labels:
            found["q_scale"] = scales[:, :-1], list(stage.scales.labels)
    return found


def sampler_statistics(state: State) -> dict[str, dict[str, Floats]]:
    """By model: q_1, missingness_1, q_2, …"""
    return {
        f"{name}_{stage.number}": model.trace.stats
        for stage in state.stages
        for name, model in (("q", stage.scales), ("missingness", stage.missingness))
        if model
    }


def inference_data(state: State) -> "xr.DataTree":
    """`posterior`, one `sample_stats_<model>` for each model, and `sample_stats`.

    The last is what ArviZ reads by default: the final Q-function's statistics, with a draw marked
    as diverging if any model diverged there.
    """
    import xarray as xr

    variables = posterior_variables(state)
    chains, draws = variables["value_1"].values.shape
    axes = {"chain": np.arange(chains), "draw": np.arange(draws)}
    groups = {
        "posterior": xr.Dataset(
            {
                name: ((*axes, *filter(None, [variable.dimension])), variable.values.copy())
                for name, variable in variables.items()
            },
            coords=axes | {v.dimension: list(v.labels) for v in variables.values() if v.dimension},
        )
    }
    statistics = {
        f"sample_stats_{name}": stats for name, stats in sampler_statistics(state).items()
    }
    if statistics:
        diverging = np.any([stats["diverging"] for stats in statistics.values()], axis=0)
        final = statistics[f"sample_stats_q_{len(state.stages)}"]
        statistics["sample_stats"] = final | {"diverging": diverging}
    for name, stats in statistics.items():
        groups[name] = xr.Dataset(
            {k: (tuple(axes), v.copy()) for k, v in stats.items()}, coords=axes
        )
    return xr.DataTree.from_dict(groups)
