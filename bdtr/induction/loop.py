"""Backward induction: the one loop that every method runs."""

from collections.abc import Iterator
from dataclasses import dataclass

from bdtr.cohort import Cohort
from bdtr.cohort.stages import StageData, stage_data
from bdtr.estimators.missingness.response import Response
from bdtr.estimators.qfunction.fitted import FittedQ
from bdtr.estimators.rules.rule import Rule
from bdtr.estimators.rules.scores import Scorer
from bdtr.estimators.rules.value import rule_values
from bdtr.induction.parts import Method
from bdtr.numerics.arrays import Floats
from bdtr.numerics.draws import Draws
from bdtr.numerics.per_draw import Known, PerDraw


@dataclass(frozen=True)
class Step:
    """All that was fitted at one stage."""

    stage: StageData
    outcome: PerDraw
    response: Response
    q: FittedQ
    treatment_weight: Floats
    rule: Rule
    # (draws,) on the inner scale.
    values: Floats


def backward_induction(cohort: Cohort, method: Method) -> Iterator[Step]:
    """Yield the stages, last first. The numbers are the paper's seven steps."""
    stages = stage_data(cohort)
    method.check(stages)
    last = stages[-1]
    outcome: PerDraw = Known(last.scale.inner(cohort.outcome[last.rows[: last.respondents]]))
    optimism = 0.0
    while stages:
        stage = stages.pop()
        response = method.response(stage, outcome)  # 3
        q = method.q_function(stage, outcome, response)  # 4
        # 1. It comes after Q because the residuals decide how tight the balance must be.
        treatment_weight = method.treatment_weights(stage, outcome, q)
        augmentation = q if method.is_augmented else None
        scorer = Scorer(stage, outcome, response.weight, treatment_weight, augmentation)  # 5
        rule = method.rule(scorer, q)  # 6, 7
        values, optimism = rule_values(scorer, rule, method.draws, optimism)
        yield Step(stage, outcome, response, q, treatment_weight, rule, values)
        if stages:
            outcome = pseudo_outcome(q, rule, method.draws)  # 2


class _PseudoOutcomeDraws:
    """Recomputed for each chunk from the coefficients, so it is never held whole."""

    def __init__(self, q: FittedQ, rule: Rule, draws: Draws) -> None:
        stage = q.stage
        self._q, self._rule = q, rule
        self._design = rule.basis.evaluate(stage.columns, stage.size)
        self.centre = draws.mean(self.at, stage.size, f"Stage {stage.number - 1}: pseudo-outcomes")

    def at(self, chunk: slice) -> Floats:
        fitted, contrast = self._q.at(chunk)
        treats = self._rule.draws[chunk] @ self._design.T >= 0
        contrast *= treats - (self._q.stage.treatment + 1) / 2
        return fitted + contrast


def pseudo_outcome(q: FittedQ, rule: Rule, draws: Draws) -> PerDraw:
    """Q(h, d(h)) with each draw's own Q-function and rule: the previous stage's y."""
    outcome = _PseudoOutcomeDraws(q, rule, draws)
    return outcome if draws.count > 1 else Known(outcome.centre)
