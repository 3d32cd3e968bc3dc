"""The value V_{t,S_t} of each draw's rule, on the patients it was learned from."""

import numpy as np

from bdtr.estimators.rules.rule import Rule
from bdtr.estimators.rules.scores import Scorer
from bdtr.numerics.arms import at_arm
from bdtr.numerics.arrays import Floats


def rule_values(scorer: Scorer, rule: Rule, later_optimism: float) -> tuple[Floats, float]:
    """(draws,) values, and the optimism that this and later stages pass to the pseudo-outcome.

    A rule chosen on noisy gains looks better than it is, by the covariance of its decisions with
    the noise. A draw carries two doses of noise, the data's and its own, so twice the covariance
    over draws is subtracted. One draw has no covariance, and a point estimate stays optimistic.
    """
    stage, draws = scorer.stage, scorer.weights.draws
    decide = rule.decider(stage.columns, stage.size, stage.allowed)
    values, share = np.empty(draws.count), stage.sampling / stage.sampling.sum()
    # Row 0 is for Δ, row 1 for the Q contrast.
    choices = np.zeros((stage.arm_count - 1, stage.size))
    gains, products = np.zeros((2, *choices.shape)), np.zeros(2)
    for chunk in draws.chunks(stage.size, f"Stage {stage.number}: values"):
        scores, weight, choice = scorer.at(chunk), scorer.weights.population(chunk), decide(chunk)
        weight /= weight.sum(axis=1, keepdims=True)
        won = np.einsum("di,di->d", weight, at_arm(scores.gain, choice))
        values[chunk] = np.einsum("di,di->d", weight, scores.base) + won
        gains += np.einsum("di,dki->ki", weight, scores.gain), scores.contrast.sum(axis=0) * share
        products += won.sum(), (at_arm(scores.contrast, choice) @ share).sum()
        choices += [(choice == arm).sum(axis=0) for arm in range(1, stage.arm_count)]
    own, passed_on = 2 * (products - (gains * choices).sum(axis=(1, 2)) / draws.count) / draws.count
    return values - own - later_optimism, later_optimism + float(passed_on)
