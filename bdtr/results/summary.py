"""A fit in words and numbers: `str` for people, `to_dict` for programs."""

import textwrap
from collections.abc import Iterator
from dataclasses import asdict, fields
from typing import Any

import numpy as np

from bdtr.cohort import StageFlow, Variable
from bdtr.estimators.rules.rule import ScoreRule
from bdtr.estimators.rules.trees.tree import TreeRule
from bdtr.estimators.rules.vocabulary import Vocabulary
from bdtr.estimators.rules.wording import describe, threshold
from bdtr.numerics.arms import all_arms
from bdtr.numerics.arrays import Floats
from bdtr.results.state import StageResult, State
from bdtr.results.survival_text import follow_up_rows, goal_text, survival_lines
from bdtr.runtime.errors import Notice
from bdtr.runtime.notebook import as_html
from bdtr.study.names import listing

NORMAL_95 = 1.959964
_WIDTH = 100


def vocabulary(state: State, stage: StageResult) -> Vocabulary:
    only_if = state.study.stages[stage.number - 1].only_if
    return Vocabulary(state.treatment(stage.number), stage.features, state.variables, only_if)


def rule_text(state: State, stage: StageResult) -> str:
    return describe(stage.rule, stage.rule_spread, vocabulary(state, stage), stage.arm_shares)


def tailoring_text(state: State, stage: StageResult) -> str | None:
    """Whether the rule beats one treatment for all. None where the fit cannot say."""
    if not stage.rule.variables:
        spec = state.study.stages[stage.number - 1]
        if state.study.rule_variables(stage.number) and spec.rule_size != 0:
            rule = f"{spec.rule_class} rule"
            return f"one treatment for all is as good as any {rule} that these data support"
        return None
    if stage.tailoring is None:
        return None
    gain = _with_interval(stage.tailoring.gains.mean(), stage.tailoring.gains)
    single = vocabulary(state, stage).first_allowed(stage.tailoring.ranking, " for all")
    if (gain["low"] or 0) > 0:
        return f"the rule is better than {single}, by {format_entry(gain)}"
    return (
        f"one treatment for all is as good as the rule, as far as these data show: its gain over "
        f"{single} is {format_entry(gain)}"
    )


def _entry(estimate: float, low: float = np.nan, high: float = np.nan) -> dict[str, float | None]:
    """JSON has no NaN or infinity, so a limit that does not exist is None."""
    numbers = {"estimate": estimate, "low": low, "high": high}
    return {key: float(value) if np.isfinite(value) else None for key, value in numbers.items()}


def _with_interval(estimate: float, spread: Floats | None) -> dict[str, float | None]:
    return _entry(estimate, *(() if spread is None else np.quantile(spread, [0.025, 0.975])))


def format_entry(entry: dict[str, Any]) -> str:
    """An estimate with its interval, to the digits that the interval supports."""
    if entry["low"] is None or entry["high"] is None or entry["low"] == entry["high"]:
        digits = 4 + (abs(entry["estimate"]) >= 100)
        return np.format_float_positional(entry["estimate"], digits, fractional=False, trim="-")
    decimals = max(0, 2 - int(np.floor(np.log10(entry["high"] - entry["low"]) + 0.5)))
    estimate, low, high = (f"{entry[key]:.{decimals}f}" for key in ("estimate", "low", "high"))
    return f"{estimate} (95% interval {low} to {high})"


def _arm_entries(treatment: Variable, stage: StageResult) -> dict[str, Any]:
    """Two arms go by their parts, treated and other; more go by their labels."""
    arms, shares = treatment.levels or (), stage.arm_shares
    described: dict[str, Any] = {"column": treatment.name}
    if len(arms) == 2:
        keys = {"treated": 1, "other": 0}
        described |= {key: arms[arm] for key, arm in keys.items()}
        found: dict[str, Any] = {"treated_share": shares[1]}
    else:
        keys = {str(label): arm for arm, label in enumerate(arms)}
        described["arms"] = list(arms)
        found = {
            "treated_share": 1 - shares[treatment.reference],
            "arm_shares": dict(zip(keys, shares, strict=True)),
        }
    if len(arms) > 2 or treatment.reference:
        described["reference"] = arms[treatment.reference]
    weights = stage.treatment_weights
    by_arm = weights and {key: asdict(weights[arm]) for key, arm in keys.items()}
    return {"treatment": described, **found, "treatment_weights": by_arm}


def _flow_entry(flow: StageFlow) -> dict[str, Any]:
    """The counts that only some studies have appear only there."""
    always = {field.name for field in fields(flow) if field.default is field.default_factory}
    return {key: value for key, value in asdict(flow).items() if value or key in always}


def _coefficients(state: State, stage: StageResult) -> dict[str, Any]:
    """With more than two arms, each arm's score less the reference's."""
    treatment, spread = state.treatment(stage.number), stage.rule_spread
    if not isinstance(stage.rule, ScoreRule) or isinstance(spread, TreeRule):
        return {}
    arms, labels = treatment.levels or (), stage.rule.basis.labels(state.variables)
    base, found = treatment.reference if len(arms) > 2 else 0, {}
    estimate, draws = all_arms(stage.rule.coefficients), all_arms(spread.draws) if spread else None
    for arm in (arm for arm in range(len(arms)) if arm != base):
        for index, label in enumerate(labels):
            found[f"{arms[arm]}: {label}" if len(arms) > 2 else label] = _with_interval(
                estimate[arm, index] - estimate[base, index],
                None if draws is None else draws[:, arm, index] - draws[:, base, index],
            )
    return found


class Summary:
    def __init__(self, state: State) -> None:
        self.state = state

    def to_dict(self) -> dict[str, Any]:
        """Plain, JSON-ready data."""
        state = self.state
        return {
            "title": state.study.title,
            "method": state.settings.method,
            "seed": state.settings.seed,
            "goal": state.study.goal,
            "patients": state.stages[0].flow.entered,
            "stages": [self._stage(stage) for stage in state.stages],
            "sampler": asdict(state.convergence) if state.convergence else None,
            **notice_dicts(state.notices),
            "settings": asdict(state.settings),
            "study": state.study.to_dict(),
            "versions": dict(state.versions),
        }

    def _stage(self, stage: StageResult) -> dict[str, Any]:
        state, spread = self.state, stage.rule_spread
        treatment = state.treatment(stage.number)
        cut = threshold(stage.rule, spread)
        return {
            "stage": stage.number,
            **_arm_entries(treatment, stage),
            "flow": _flow_entry(stage.flow) | {"analysed": stage.analysed},
            "rule": rule_text(state, stage),
            "coefficients": _coefficients(state, stage),
            "threshold": cut
            and {"variable": cut.variable} | _entry(cut.estimate, cut.low, cut.high),
            "confident_share": stage.confident_share,
            "value": _with_interval(stage.values.mean(), stage.value_spread),
            "tailoring": stage.tailoring
            and _with_interval(stage.tailoring.gains.mean(), stage.tailoring.gains),
            "gamma": self._gamma(stage),
            "unsupported_share": stage.unsupported_share,
            "response_weights": stage.response_weights and asdict(stage.response_weights),
        } | ({"censoring_weights": asdict(kept)} if (kept := stage.censoring_weights) else {})

    def _gamma(self, stage: StageResult) -> dict[str, Any] | None:
        if stage.gamma is None:
            return None
        terms, ee = self.state.study.stages[stage.number - 1].tilt, stage.gamma_ee
        if ee is None:
            return {"fixed": dict(zip(terms, stage.gamma[0].tolist(), strict=True))}
        margins = NORMAL_95 * ee.standard_error
        return {
            "posterior": stage.missingness
            and {
                term: _with_interval(np.median(draws), draws)
                for term, draws in zip(terms, stage.gamma.T, strict=True)
            },
            "ee": {
                term: _entry(value, value - margin, value + margin)
                | {"standard_error": float(margin / NORMAL_95)}
                for term, value, margin in zip(terms, ee.estimate, margins, strict=True)
            },
            "first_stage_f": ee.strength,
            "width_over_prior": stage.gamma_narrowing,
            "overidentification_p": ee.j_p_value,
        }

    def __str__(self) -> str:
        return "\n".join(self._lines())

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return as_html(str(self))

    def _lines(self) -> Iterator[str]:
        state, content = self.state, self.to_dict()
        if state.study.title:
            yield state.study.title
        yield (
            f"Method {content['method']}, seed {content['seed']}: {content['patients']} patients; "
            f"{goal_text(state.study)}."
        )
        yield from survival_lines(state.study)
        for stage, entry in zip(state.stages, content["stages"], strict=True):
            yield from ("", stage_heading(stage.number, state.treatment(stage.number)))
            yield from (labelled(label, text) for label, text in self._rows(stage, entry))
        caveat = (
            "less their estimated optimism"
            if state.settings.is_bayesian
            else "so they are optimistic"
        )
        yield ""
        yield textwrap.fill(
            f"Values come from the training data, {caveat}. `evaluate` gives the held-out value.",
            _WIDTH,
        )
        if found := state.convergence:
            rhat = "" if found.max_rhat is None else f"largest R-hat {found.max_rhat:.3f}, "
            yield (
                f"Sampler: {state.settings.chains} × {state.settings.draws} draws, "
                f"{found.divergences} divergences, {rhat}smallest ESS {found.min_ess:.0f}."
            )
        yield from notice_lines(state.notices)

    def _rows(self, stage: StageResult, entry: dict[str, Any]) -> Iterator[tuple[str, str]]:
        yield "Rule", entry["rule"]
        labels = self.state.treatment(stage.number).levels or ()
        shares = list(zip(stage.arm_shares, labels, strict=True))[len(labels) == 2 :]
        reach = ", ".join(f"{share:.0%} {label!r}" for share, label in shares)
        reach = reach.replace("% ", "% of patients get ", 1)
        if stage.confident_share is not None:
            reach += f"; the choice is clear (agreement > 0.975) for {stage.confident_share:.0%}"
        yield "", reach
        who = f"among the {stage.analysed} patients complete at this stage"
        if stage.analysed < stage.flow.complete:
            who = f"among the {stage.analysed} patients complete at every stage"
        if stage.number > 1:
            who += ", with their earlier treatments as given and the regime from here on"
        yield "Value", f"{format_entry(entry['value'])}, {who}"
        if text := tailoring_text(self.state, stage):
            yield "Tailoring", text
        if share := stage.unsupported_share:
            shown = f"{share:.0%}" if share >= 0.005 else "Under 1%"
            yield "Support", f"{shown} are advised an arm that patients like them almost never got"
        yield "Patients", flow_text(stage.flow)
        yield from follow_up_rows(stage.flow)
        gamma = entry["gamma"] or {}
        for term, value in gamma.get("fixed", {}).items():
            yield f"γ of {term}", f"fixed at {value:g}"
        for term, estimate in gamma.get("ee", {}).items():
            if gamma["posterior"]:
                yield f"γ of {term}", f"posterior {format_entry(gamma['posterior'][term])}"
            yield (
                "" if gamma["posterior"] else f"γ of {term}",
                f"EE estimate {format_entry(estimate)}",
            )
        if "ee" in gamma:
            yield (
                "Instruments",
                (
                    f"first-stage F {gamma['first_stage_f']:.0f}; γ's interval is "
                    f"{gamma['width_over_prior']:.0%} as wide as its prior"
                ),
            )
        if weights := stage.response_weights:
            shape = "" if weights.pareto_k is None else f", Pareto k {weights.pareto_k:.2f}"
            yield (
                "Weights",
                (
                    f"missingness: effective size {weights.effective_size:.0f} of "
                    f"{weights.count}{shape}"
                ),
            )
        if arms := stage.treatment_weights:
            sizes = ", ".join(
                f"{arm.effective_size:.0f} of {arm.count} for {label!r}"
                for arm, label in zip(arms, labels, strict=True)
            )
            yield "" if stage.response_weights else "Weights", f"treatment: effective sizes {sizes}"
        if kept := stage.censoring_weights:
            yield (
                "" if stage.response_weights or stage.treatment_weights else "Weights",
                f"censoring: effective size {kept.effective_size:.0f} of {kept.count}, largest "
                f"{kept.largest:.1f}",
            )


def notice_dicts(notices: tuple[Notice, ...]) -> dict[str, list[dict[str, Any]]]:
    found: dict[str, list[dict[str, Any]]] = {"warnings": [], "notes": []}
    for entry in map(asdict, notices):
        found["warnings" if entry.pop("is_warning") else "notes"].append(entry)
    return found


def stage_heading(number: int, treatment: Variable) -> str:
    arms = treatment.levels or ()
    named = listing(arms) if len(arms) > 2 else f"treated = {arms[1]!r}, other = {arms[0]!r}"
    if len(arms) > 2 or treatment.reference:
        named += f"; effects are from {arms[treatment.reference]!r}"
    return f"Stage {number}: treatment {treatment.name} ({named})"


def labelled(label: str, text: str) -> str:
    """The text beside its label. Its own line breaks and indents are kept."""
    lines: list[str] = []
    for line in text.split("\n"):
        start = f"  {'' if lines else label:<12} "
        hang = " " * (15 + len(line) - len(line.lstrip()) + 2 * ("\n" in text))
        lines.append(
            textwrap.fill(
                line, _WIDTH, initial_indent=start, subsequent_indent=hang, break_on_hyphens=False
            )
        )
    return "\n".join(lines)


def flow_text(flow: StageFlow) -> str:
    arms = ", ".join(f"{count} on {label}" for label, count in flow.by_arm.items())
    text = (
        f"{flow.entered} entered, "
        + f"{flow.ineligible} had no decision, " * bool(flow.ineligible)
        + f"{flow.complete} complete ({arms or f'{flow.treated} treated, {flow.other} other'}), "
        + f"{flow.respondents} respondents"
    )
    blanks = {"missing": flow.missing_by_column, "not measured": flow.unmeasured_by_column}
    for kind, counts in blanks.items():
        if counts:
            text += f"; {kind}: " + ", ".join(f"{name} {count}" for name, count in counts.items())
    return text


def notice_lines(notices: tuple[Notice, ...]) -> Iterator[str]:
    for heading, is_warning in (("Warnings", True), ("Notes", False)):
        if chosen := [notice for notice in notices if notice.is_warning == is_warning]:
            yield from ("", heading)
            for notice in chosen:
                yield textwrap.fill(
                    str(notice), _WIDTH, initial_indent="  - ", subsequent_indent="    "
                )
