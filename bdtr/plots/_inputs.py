"""What figures read from a fit: its patients, its variables' ranges, and a fit to compare with."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bdtr.estimators.rules.rule import Rule, ScoreRule
from bdtr.numerics.arrays import Columns, Floats, spread_rows
from bdtr.numerics.kernels.features import Categorical
from bdtr.plots._canvas import short
from bdtr.results.fitted import Fitted
from bdtr.results.state import StageResult
from bdtr.runtime.errors import InputError


def stage_of(fit: Fitted, stage: int) -> StageResult:
    return checked(fit).state.stage(stage)


def scored(rule: Rule) -> ScoreRule:
    if not isinstance(rule, ScoreRule):
        raise InputError("This plot needs a linear or spline rule, and this one is a tree.")
    return rule


def checked(fit: Fitted) -> Fitted:
    if not isinstance(fit, Fitted):
        raise InputError(
            f"Expected a fit from bdtr.fit or bdtr.load; received {type(fit).__name__}."
        )
    return fit


def has_patients(fit: Fitted) -> bool:
    return fit.state.patients is not None


def stage_columns(fit: Fitted, stage: int, most: int | None = None) -> Columns:
    """The history and treatment of the stage's patients, or of `most` evenly spread ones."""
    rows = fit.state.patient_data.stages[stage - 1].rows
    rows = rows[spread_rows(len(rows), most or len(rows))]
    return {
        name: fit.state.patient_data.columns[name][rows] for name in fit.state.stage(stage).features
    }


def row_count(columns: Columns) -> int:
    return len(next(iter(columns.values())))


def arm_labels(fit: Fitted, stage: int) -> tuple[str, str]:
    """(other, treated), as the summary writes them."""
    other, treated = fit.state.variables[fit.study.stages[stage - 1].treatment].levels or ()
    return short(repr(other), 24), short(repr(treated), 24)


def varying_history(fit: Fitted, stage: int) -> list[str]:
    features = fit.state.stage(stage).features
    return [name for name in fit.study.history(stage) if features[name].varies]


def chosen_variables(fit: Fitted, stage: int, variables: str | Sequence[str]) -> list[str]:
    names, allowed = as_names(variables), varying_history(fit, stage)
    if not names or any(name not in allowed for name in names):
        raise InputError(
            f"Stage {stage}: variables must be among {allowed}; received {variables!r}."
        )
    return list(dict.fromkeys(names))


def as_names(names: str | Sequence[str]) -> list[str]:
    return list(names) if np.iterable(names) and not isinstance(names, str) else [str(names)]


def check_comparable(fit: Fitted, other: Fitted) -> None:
    if not isinstance(other, Fitted) or not fit.state.has_same_arms(other.state):
        raise InputError("compare_with must be a fit with the same stages and treatment labels.")


def comparison_name(fit: Fitted, other: Fitted) -> str:
    return other.method if other.method != fit.method else f"other {other.method}"


def orientation(fit: Fitted, other: Fitted, stage: int) -> int:
    """−1 if `other` calls the opposite arm treated."""
    return 1 if arm_labels(fit, stage) == arm_labels(other, stage) else -1


@dataclass(frozen=True)
class Span:
    """The values of one variable that a figure covers. Only a discrete variable has `labels`."""

    name: str
    values: Floats
    labels: tuple[str, ...]
    # The median or the commonest level; without patients, the middle of the range.
    typical: float


def spans(fit: Fitted, stage: int, points: int) -> dict[str, Span]:
    """Each variable's levels, or `points` values over the central 99% of patients."""
    columns = stage_columns(fit, stage, 20_000) if has_patients(fit) else {}
    return {
        name: _span(fit, stage, name, columns.get(name), points)
        for name in fit.state.stage(stage).features
    }


def _span(fit: Fitted, stage: int, name: str, seen: Floats | None, points: int) -> Span:
    feature, levels = fit.state.stage(stage).features[name], fit.state.variables[name].levels
    if isinstance(feature, Categorical):
        values = np.array(feature.codes, dtype=float)
    elif feature.distinct <= 2:
        values = np.unique([feature.low, feature.high])
    else:
        ends = np.array([feature.lower_fence, feature.upper_fence])
        if seen is not None and np.ptp(central := np.quantile(seen, [0.005, 0.995])) > 0:
            ends = central
        typical = ends.mean() if seen is None else np.median(seen)
        return Span(name, np.linspace(ends[0], ends[1], points), (), float(typical))
    labels = tuple(str(levels[int(value)]) if levels else f"{value:g}" for value in values)
    commonest = 0 if seen is None else np.argmax([np.sum(seen == value) for value in values])
    return Span(name, values, labels, float(values[commonest]))


def level_ticks(span: Span, characters: int) -> tuple[list[int], list[str]]:
    """Places and labels of the levels that fit in this width, on two lines if they need them."""
    places = spread_rows(len(span.labels), max(2, characters // 4)).tolist()
    room, labels = characters // len(places), [span.labels[place] for place in places]
    if len(places) < 3 or max(map(len, labels)) <= room:
        return places, [short(label, room) for label in labels]
    return places, ["\n" * (i % 2) + short(label, 2 * room - 1) for i, label in enumerate(labels)]
