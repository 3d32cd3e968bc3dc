"""The value V_{t,S_t} of each draw's rule, on the patients it was learned from."""

import numpy as np

from bdtr.estimators.rules.rule import Rule
from bdtr.estimators.rules.scores import Scorer
from bdtr.numerics.arrays import Floats
from bdtr.numerics.draws import Draws


def rule_values(
    scorer: Scorer, rule: Rule, draws: Draws, later_optimism: float
) -> tuple[Floats, float]:
    """(draws,) values, and the optimism that this and later stages pass to the pseudo-outcome.

    A rule chosen on noisy gains looks better than it is, by the covariance of its decisions with
    the noise. A draw carries two doses of noise, the data's and its own, so twice the covariance
    over draws is subtracted. One draw has no covariance, and a point estimate stays optimistic.
    """
    stage = scorer.stage
    design = rule.basis.evaluate(stage.columns, stage.size)
    values = np.empty(draws.count)
    # Row 0 is for Δ, row 1 for the Q contrast.
    gains, products = np.zeros((2, stage.size)), np.zeros(2)
    choices = np.zeros(stage.size)
    for chunk in draws.chunks(stage.size, f"Stage {stage.number}: values"):
        scores, bootstrap = scorer.at(chunk), draws.bootstrap(chunk, stage.size)
        bootstrap /= bootstrap.sum(axis=1, keepdims=True)
        choice = (rule.draws[chunk] @ design.T >= 0) - 0.5
        weighted = bootstrap * scores.gain
        won = np.einsum("di,di->d", weighted, choice)
        values[chunk] = np.einsum("di,di->d", bootstrap, scores.middle) + won
        gains += weighted.sum(axis=0), scores.contrast.sum(axis=0) / stage.size
        products += won.sum(), np.vdot(scores.contrast, choice) / stage.size
        choices += choice.sum(axis=0)
    own, passed_on = 2 * (products - gains @ choices / draws.count) / draws.count
    return values - own - later_optimism, later_optimism + float(passed_on)
