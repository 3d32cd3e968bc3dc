"""Where a stage's rule treats, and how sure that is."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from bdtr.cohort.cohort import Cohort, decode
from bdtr.estimators.rules.rule import arm_shares
from bdtr.numerics.arrays import Columns, Floats, spread_rows
from bdtr.plots import _inputs as inputs
from bdtr.plots._canvas import (
    BLUE,
    FAINT,
    INK,
    ORANGE,
    PALE_BLUE,
    SAND,
    canvas,
    legend,
    short,
    styled,
)
from bdtr.plots._inputs import Span
from bdtr.results.fitted import Fitted
from bdtr.results.new_patients import NewPatients
from bdtr.runtime.errors import InputError

_CURVE_POINTS, _MAP_POINTS = 600, 90
_SHADES = LinearSegmentedColormap.from_list("share", [SAND, "#fbfaf7", "#5b9bcb"])


@dataclass(frozen=True)
class _Boundary:
    label: str
    score: Floats
    colour: str
    dashes: str


@styled
def rule(
    fit: Fitted,
    *,
    stage: int = 1,
    variables: str | Sequence[str] | None = None,
    compare_with: Fitted | None = None,
) -> Figure:
    """The share of posterior (or bootstrap) rules that treat, against one or two variables.

    variables: by default the two that move the rule most. The rest are held at typical values.
    compare_with: another fit, whose boundary is drawn over the share.
    """
    result = inputs.stage_of(fit, stage)
    names = _variables(fit, stage, variables)
    spans = inputs.spans(fit, stage, _CURVE_POINTS if len(names) == 1 else _MAP_POINTS)
    shown = [spans[name] for name in names]
    grid = _grid(spans, shown)
    size, spread = inputs.row_count(grid), result.rule_spread
    share = arm_shares(spread or result.rule, grid, size)[1]
    boundaries = [
        _Boundary(
            f"{fit.method} rule", inputs.scored(result.rule).score(grid, size)[0], INK, "solid"
        )
    ]
    used = set(result.rule.variables)
    if compare_with is not None:
        boundaries.append(_compared(fit, compare_with, stage, grid))
        used |= set(compare_with.state.stage(stage).rule.variables)

    other, treated = inputs.arm_labels(fit, stage)
    figure, (axes,) = canvas(
        fit,
        f"Stage {stage}: who gets {treated} rather than {other}",
        height=2.7 if len(names) == 1 else 3.6,
        left=1.5 if len(names) == 2 and shown[1].labels else 0.85,
        right=0.25 if len(names) == 1 else 1.15,
        note=_held_note(fit, [span for name, span in spans.items() if name in used - set(names)]),
    )
    kind = "posterior" if fit.settings.is_bayesian else "bootstrap"
    meaning = "the rule treats" if spread is None else f"{kind} rules that treat"
    patients = inputs.stage_columns(fit, stage, 5000) if inputs.has_patients(fit) else {}
    seen = [_places(span, patients[span.name]) for span in shown if patients]
    (_curve if len(names) == 1 else _map)(axes, shown, share, boundaries, seen, meaning)
    axes.set_xlim(*_axis(shown[0])[0][[0, -1]])
    axes.set_xlabel(short(names[0], 80))
    if shown[0].labels:
        axes.set_xticks(*inputs.level_ticks(shown[0], 90))
    legend(figure)
    return figure


def _variables(fit: Fitted, stage: int, variables: str | Sequence[str] | None) -> list[str]:
    if variables is not None:
        names = inputs.chosen_variables(fit, stage, variables)
        if len(names) > 2:
            raise InputError(f"variables must name one or two columns; received {names}.")
        return names
    fitted, spans = fit.state.stage(stage).rule, inputs.spans(fit, stage, 20)
    if not fitted.variables:
        raise InputError(
            f"Stage {stage}: the rule uses no variable, so it has no boundary. See `coefficients`."
        )

    def reach(name: str) -> float:
        grid = _grid(spans, [spans[name]])
        return float(np.nanstd(inputs.scored(fitted).score(grid, inputs.row_count(grid))))

    strongest = sorted(fitted.variables, key=reach, reverse=True)[:2]
    return sorted(strongest, key=lambda name: bool(spans[name].labels))


def _axis(span: Span) -> tuple[Floats, Floats]:
    """Places along the axis, and the values there. A level fills one unit, from edge to edge."""
    if not span.labels:
        return span.values, span.values
    places = np.arange(len(span.values))[:, None] + np.array([-0.499, 0.499])
    return places.ravel(), np.repeat(span.values, 2)


def _places(span: Span, values: Floats) -> Floats:
    """Where patients go on the axis; those of one level are spread out across it."""
    if not span.labels:
        return values
    return np.searchsorted(span.values, values) + (np.arange(len(values)) * 0.618 % 1 - 0.5) * 0.8


def _grid(spans: dict[str, Span], shown: list[Span]) -> Columns:
    mesh = np.meshgrid(*(_axis(span)[1] for span in shown))
    grid = {name: np.full(mesh[0].size, span.typical) for name, span in spans.items()}
    return grid | {span.name: values.ravel() for span, values in zip(shown, mesh, strict=True)}


def _compared(fit: Fitted, other: Fitted, stage: int, grid: Columns) -> _Boundary:
    """By way of the user's labels, because the other fit may code its categories differently."""
    inputs.check_comparable(fit, other)
    size, result = inputs.row_count(grid), other.state.stage(stage)
    table = decode(Cohort(fit.study, fit.state.variables, grid, np.zeros(size)))
    score = inputs.scored(result.rule).score(
        NewPatients.read(other.state, stage, table).columns, size
    )[0]
    label = f"{inputs.comparison_name(fit, other)} rule"
    return _Boundary(label, inputs.orientation(fit, other, stage) * score, ORANGE, "dashed")


def _held_note(fit: Fitted, held: list[Span]) -> str:
    if len(held) > 5:
        where = "median or commonest level" if inputs.has_patients(fit) else "middle or first level"
        return f"The rule's other {len(held)} variables are held at their {where}."
    settings = [
        f"{short(span.name)} = "
        + (
            short(span.labels[int(np.searchsorted(span.values, span.typical))])
            if span.labels
            else f"{span.typical:.4g}"
        )
        for span in held
    ]
    return f"Held fixed: {', '.join(settings)}." if held else ""


def _curve(
    axes: Axes,
    shown: list[Span],
    share: Floats,
    boundaries: list[_Boundary],
    seen: list[Floats],
    meaning: str,
) -> None:
    places = _axis(shown[0])[0]
    axes.fill_between(places, share, color=PALE_BLUE, alpha=0.55, linewidth=0)
    axes.plot(places, share, color=BLUE, linewidth=2.4, label=meaning)
    for line in boundaries:
        treats = np.where(np.isnan(line.score), np.nan, line.score >= 0)
        axes.plot(
            places, treats, ds="steps-mid", color=line.colour, ls=line.dashes, label=line.label
        )
    if seen:
        counts, edges = np.histogram(seen[0], len(shown[0].labels) or 50, (places[0], places[-1]))
        heights = -0.18 + 0.13 * counts / counts.max()
        axes.stairs(heights, edges, baseline=-0.18, fill=True, color="#c9d0d7", label="patients")
    axes.set(ylim=(-0.18 if seen else -0.04, 1.04), yticks=np.linspace(0, 1, 5), ylabel=meaning)
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.grid(axis="y", color=FAINT, linewidth=0.6)
    axes.set_axisbelow(True)


def _map(
    axes: Axes,
    shown: list[Span],
    share: Floats,
    boundaries: list[_Boundary],
    seen: list[Floats],
    meaning: str,
) -> None:
    across, up = (_axis(span)[0] for span in shown)
    share = share.reshape(len(up), len(across))
    levels = [0, 0.025, 0.1, 0.25, 0.4, 0.6, 0.75, 0.9, 0.975, 1]
    shades = _SHADES(np.linspace(0, 1, len(levels) - 1))
    filled = axes.contourf(across, up, np.clip(share, 1e-6, 1 - 1e-6), levels, colors=shades)
    axes.figure.colorbar(
        filled,
        cax=axes.inset_axes((1.02, 0, 0.022, 1)),
        ticks=levels,
        format=lambda level, _: f"{100 * level:g}%",
        label=meaning,
    ).ax.tick_params(labelsize=8)
    if all(span.labels for span in shown) and share.size <= 4 * 60:
        for (row, column), cell in np.ndenumerate(share[::2, ::2]):
            axes.text(column, row, f"{cell:.0%}", ha="center", va="center", size=10)
    elif seen:
        step = max(1, len(seen[0]) // 600)
        axes.plot(
            seen[0][::step],
            seen[1][::step],
            ".",
            color=INK,
            alpha=0.5,
            ms=4,
            mew=0,
            label="patients",
        )
    for line in boundaries:
        label, treats = line.label, line.score[~np.isnan(line.score)] >= 0
        if treats.any() and not treats.all():
            score = line.score.reshape(share.shape)
            axes.contour(across, up, score, [0], colors=line.colour, linestyles=line.dashes)
        elif len(treats):
            label += ": treats everywhere" if treats.all() else ": treats nowhere"
        axes.plot([], [], color=line.colour, linestyle=line.dashes, label=label)
    axes.set(ylim=(up[0], up[-1]), ylabel=short(shown[1].name, 48))
    if shown[1].labels:
        places = spread_rows(len(shown[1].labels), 24).tolist()
        axes.set_yticks(places, [short(shown[1].labels[place], 14) for place in places])
