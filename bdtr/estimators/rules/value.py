"""The value V_{t,S_t} of each draw's rule, on the patients it was learned from."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bdtr.estimators.rules.choices import arm_rankings
from bdtr.estimators.rules.optimism import (
    covariance,
    less_own_optimism,
    product_sums,
    pseudo_outcome_sums,
)
from bdtr.estimators.rules.rule import Rule
from bdtr.estimators.rules.scores import Scorer
from bdtr.estimators.rules.trees.tree import first_allowed
from bdtr.numerics.arrays import Floats, Indices


@dataclass(frozen=True)
class Tailoring:
    """What the rule gains over the best treatment for all, at its own stage."""

    # That treatment, and those that stand in for it where it is barred.
    ranking: tuple[int, ...]
    # (draws,) in the outcome's units, less the optimism of both. Above zero the rule is better.
    gains: Floats


@dataclass(frozen=True)
class RuleValues:
    # (draws,) on the inner scale.
    values: Floats
    # (patients,) how much too good each patient's Q at the rule looks. Zero at the first stage.
    optimism: Floats
    # (patients,) doubly robust outcomes under the regime from here on, less their own optimism.
    robust_outcome: Floats
    # None for a rule without variables, and for a point method, whose optimism is unknown.
    tailoring: Tailoring | None


class _Draws(NamedTuple):
    """(draws,) mean outcomes under arm 0, and what each draw's rule gains over that."""

    base: Floats
    won: Floats
    # Q's own value of the rule, for a binary outcome.
    anchor: Floats
    # (draws, rankings) the gains of the ways to treat everyone alike.
    singles: Floats


def rule_values(scorer: Scorer, rule: Rule, robust_outcome: Floats) -> RuleValues:
    """`robust_outcome` (respondents,) is that of the next decision, or else the final outcome."""
    stage, draws = scorer.stage, scorer.weights.draws
    rankings = arm_rankings(stage, scorer.centre.gain[0])
    for_all = first_allowed(rankings, stage.size, stage.allowed)
    advised = rule.decide(stage.columns, stage.size, stage.allowed)
    (base, won, anchor, singles), optimism, own = _each_draw(scorer, rule, for_all, advised)
    missed = stage.padded((robust_outcome - scorer.outcome.centre) * scorer.weights.inverse.centre)
    missed *= scorer.treatment_weight * (stage.arm == advised)
    if draws.count > 1:
        # Shrinkage makes later Q-functions understate what their rules gain. The robust outcomes
        # do not, but are noisier. So the value goes half way, and is unsure by the whole gap.
        share = draws.generator("value", stage.number).normal(0.5, 1, draws.count)
        base = base + share * np.average(missed, weights=stage.sampling)
    values = base + won
    if not rule.variables:
        # Some draws tailor to noise. The value shown is that of the one treatment that is advised.
        single = (for_all == advised).sum(axis=1).argmax()
        values = less_own_optimism(base + singles[:, single], singles.argmax(axis=1) == single)
    if stage.bounds:
        values = within_bounds(anchor, values - anchor, stage.bounds)
    is_tailored = len(won) > 1 and rule.variables
    tailoring = _tailoring(won, singles, rankings, stage.scale.unit) if is_tailored else None
    return RuleValues(values, optimism, own + missed, tailoring)


def _each_draw(
    scorer: Scorer, rule: Rule, for_all: Indices, advised: Indices
) -> tuple[_Draws, Floats, Floats]:
    """Less optimism; then each patient's optimism of Q, and their Ω at the rule less its own."""
    stage, draws = scorer.stage, scorer.weights.draws
    decide = rule.decider(stage.columns, stage.size, stage.allowed)
    alike = _given(for_all, stage.arm_count).reshape(len(for_all), -1)
    received_first = (stage.arm == 0).astype(float)
    is_read_earlier = stage.number > 1 and draws.count > 1

    def measure(chunk: slice) -> tuple[_Draws, list[Floats]]:
        scores, weight, choice = scorer.at(chunk), scorer.weights.population(chunk), decide(chunk)
        weight /= weight.sum(axis=1, keepdims=True)
        weighted, given = scores.gain * weight[:, None], _given(choice, stage.arm_count)
        first = scores.correction * received_first
        first += scores.first
        first *= weight
        base = first.sum(axis=1)
        anchor = _plug_in(scores.q_at(choice), weight, stage.bounds) if stage.bounds else base
        won = np.einsum("dki,dki->d", weighted, given)
        found = _Draws(base, won, anchor, weighted.reshape(len(weight), -1) @ alike.T)
        of_q = np.zeros((3, 1, stage.size))
        if is_read_earlier:
            of_q = pseudo_outcome_sums(scores, given, choice == advised, advised)
        return found, [first.sum(axis=0), product_sums(weighted, given), of_q]

    chunks, totals = [], [np.zeros(1)] * 3
    for found, sums in draws.each(measure, stage.size, f"Stage {stage.number}: values"):
        chunks.append(found)
        totals = [total + more for total, more in zip(totals, sums, strict=True)]
    whole, (first, of_gains, of_q) = _Draws(*map(np.concatenate, zip(*chunks, strict=True))), totals
    too_good = 2 * covariance(of_gains, draws.count).sum(axis=0)
    shares = (first + of_gains[2].sum(axis=0)) / draws.count - too_good
    return (
        whole._replace(won=whole.won - too_good.sum()),
        covariance(of_q, draws.count).sum(axis=0),
        shares * stage.size / stage.sampling,
    )


def _given(arms: Indices, count: int) -> Floats:
    """(…, arms − 1, patients) one at each later arm that is given."""
    return (arms[:, None] == np.arange(1, count, dtype=arms.dtype)[:, None]).astype(float)


def _tailoring(won: Floats, singles: Floats, rankings: Indices, unit: float) -> Tailoring:
    best, means = singles.max(axis=1), singles.mean(axis=0)
    best -= 2 * (best - means[singles.argmax(axis=1)]).mean()
    return Tailoring(tuple(rankings[means.argmax()].tolist()), (won - best) * abs(unit))


def within_bounds(start: Floats, step: Floats, bounds: tuple[float, float]) -> Floats:
    """A step from inside the bounds that cannot leave them. It is exact to the second order."""
    room = np.where(step < 0, start - min(bounds), max(bounds) - start)
    # A nearly certain risk rounds to its bound, or just past it.
    room = np.maximum(room, 1e-100)
    return start + room * np.tanh(step / room)


def _plug_in(fitted: Floats, weight: Floats, bounds: tuple[float, float]) -> Floats:
    """(draws,) the mean of Q, with half a patient at each bound to keep it inside.

    It is only where the correction starts from, so a linear Q may be held to the bounds here.
    """
    count, fitted = fitted.shape[1], np.clip(fitted, min(bounds), max(bounds))
    return (count * np.einsum("di,di->d", weight, fitted) + np.mean(bounds)) / (count + 1)
