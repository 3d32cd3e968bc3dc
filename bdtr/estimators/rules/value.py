"""The value V_{t,S_t} of each draw's rule, on the patients it was learned from."""

from dataclasses import dataclass

import numpy as np

from bdtr.estimators.rules.choices import arm_rankings
from bdtr.estimators.rules.rule import Rule
from bdtr.estimators.rules.scores import Scorer, Scores
from bdtr.estimators.rules.trees.tree import first_allowed
from bdtr.numerics.arms import at_arm
from bdtr.numerics.arrays import Floats, Indices, Mask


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
    # (patients,) how much too good each patient's Q at the rule looks.
    optimism: Floats
    # None for a rule without variables, and for a point method, whose optimism is unknown.
    tailoring: Tailoring | None


def rule_values(scorer: Scorer, rule: Rule) -> RuleValues:
    """A rule chosen on noisy gains looks better than it is, by the covariance of its decisions
    with the noise. A draw carries two doses of noise, the data's and its own, so twice the
    covariance over draws is subtracted. One draw has none, and a point estimate stays optimistic.
    """
    stage, draws = scorer.stage, scorer.weights.draws
    decide = rule.decider(stage.columns, stage.size, stage.allowed)
    rankings = arm_rankings(stage, scorer.centre.gain[0])
    for_all = first_allowed(rankings, stage.size, stage.allowed)
    given = (for_all[:, None] == np.arange(1, stage.arm_count)[:, None]).reshape(len(rankings), -1)
    base, won, anchor = np.empty((3, draws.count))
    singles = np.empty((draws.count, len(rankings)))
    choices = np.zeros((stage.arm_count - 1, stage.size))
    gains, contrasts, chosen = np.zeros_like(choices), np.zeros_like(choices), np.zeros(stage.size)
    advised = rule.decide(stage.columns, stage.size, stage.allowed)
    # Of each patient: Q at the advised arm, whether the draw agrees, and their product.
    moments = np.zeros((3, stage.size))
    for chunk in draws.chunks(stage.size, f"Stage {stage.number}: values"):
        scores, weight, choice = scorer.at(chunk), scorer.weights.population(chunk), decide(chunk)
        weight /= weight.sum(axis=1, keepdims=True)
        weighted = scores.gain * weight[:, None]
        base[chunk] = np.einsum("di,di->d", weight, scores.base)
        won[chunk] = at_arm(weighted, choice).sum(axis=1)
        singles[chunk] = weighted.reshape(len(weight), -1) @ given.T
        if stage.bounds:
            anchor[chunk] = _plug_in(scores, stage.arm, choice, weight, stage.bounds)
        gains += weighted.sum(axis=0)
        contrasts += scores.contrast.sum(axis=0)
        chosen += at_arm(scores.contrast, choice).sum(axis=0)
        at_advised = _q_at(scores, stage.arm, advised)
        agrees = choice == advised
        moments += at_advised.sum(axis=0), agrees.sum(axis=0), (at_advised * agrees).sum(axis=0)
        choices += [(choice == arm).sum(axis=0) for arm in range(1, stage.arm_count)]
    own = 2 * (won.mean() - (gains * choices).sum() / draws.count**2)
    # The draw's dose, then the data's. The two are equal if the arms are equally well known; if
    # not, the data's is in the advised arm's Q alone, and a thin rival's noise must not count.
    passed_on = (chosen - (contrasts * choices).sum(axis=0) / draws.count) / draws.count
    passed_on += 2 * (moments[2] - moments[0] * moments[1] / draws.count) / draws.count
    values = base + won - own
    if not rule.variables:
        # Some draws tailor to noise. The value shown is that of the one treatment that is advised.
        single = (for_all == advised).sum(axis=1).argmax()
        values = _given_its_choice(base + singles[:, single], singles.argmax(axis=1) == single)
    if stage.bounds:
        values = within_bounds(anchor, values - anchor, stage.bounds)

    tailoring = None
    if draws.count > 1 and rule.variables:
        best, means = singles.max(axis=1), singles.mean(axis=0)
        best -= 2 * (best - means[singles.argmax(axis=1)]).mean()
        ranking = tuple(rankings[means.argmax()].tolist())
        tailoring = Tailoring(ranking, (won - own - best) * abs(stage.scale.unit))
    return RuleValues(values, passed_on, tailoring)


def _given_its_choice(values: Floats, is_best: Mask) -> Floats:
    """One arm's values less their own optimism, which a thin rival's noise must not inflate."""
    covariance = ((values - values.mean()) * is_best).mean()
    return values - 2 * covariance / max(is_best.mean(), 0.5)


def within_bounds(start: Floats, step: Floats, bounds: tuple[float, float]) -> Floats:
    """A step from inside the bounds that cannot leave them. It is exact to the second order."""
    room = np.where(step < 0, start - min(bounds), max(bounds) - start)
    return start + room * np.tanh(step / room)


def _q_at(scores: Scores, received: Indices, arm: Indices) -> Floats:
    return scores.base - (received == 0) * scores.correction + at_arm(scores.contrast, arm)


def _plug_in(
    scores: Scores, received: Indices, choice: Indices, weight: Floats, bounds: tuple[float, float]
) -> Floats:
    """(draws,) Q's own value of the rule, with half a patient at each bound to keep it inside.

    It is only where the correction starts from, so a linear Q may be held to the bounds here.
    """
    fitted = np.clip(_q_at(scores, received, choice), min(bounds), max(bounds))
    count = len(received)
    return (count * np.einsum("di,di->d", weight, fitted) + np.mean(bounds)) / (count + 1)
