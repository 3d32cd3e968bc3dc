"""A patient's pseudo-outcome y: Q at their next decision, or else their own final outcome."""

from collections.abc import Callable

import numpy as np

from bdtr.cohort.stages import StageData
from bdtr.estimators.qfunction.fitted import FittedQ
from bdtr.estimators.rules.rule import Rule
from bdtr.estimators.rules.value import within_bounds
from bdtr.numerics.arms import at_arm
from bdtr.numerics.arrays import Floats, Indices, indexer
from bdtr.numerics.draws import Draws
from bdtr.numerics.per_draw import Known, PerDraw, Recomputed


class LaterStages:
    """The stages fitted so far, each kept while an earlier one still needs it."""

    def __init__(self, stages: list[StageData], draws: Draws) -> None:
        self._draws = draws
        self._first_reader = {
            int(n): s.number for s in stages[::-1] for n in np.unique(s.next_decision)
        }
        self._fitted: dict[int, tuple[Indices, Callable[[slice], Floats]]] = {}

    def add(self, q: FittedQ, rule: Rule, optimism: Floats) -> None:
        stage = q.stage
        decide = rule.decider(stage.columns, stage.size, stage.allowed)

        def at_rule(chunk: slice) -> Floats:
            """Q(h, d(h)), with each draw's own Q-function and rule, less the optimism of d.

            That is largest where the arms tie, so left in it would bias earlier effects.
            """
            best, gains = q.at(chunk)
            best += at_arm(gains, decide(chunk))
            if stage.bounds and optimism.any():
                return within_bounds(best, -optimism, stage.bounds)
            best -= optimism
            return best

        self._fitted[stage.number] = stage.rows, at_rule
        self._fitted = {
            n: v for n, v in self._fitted.items() if self._first_reader.get(n, n) < stage.number
        }

    def pseudo_outcome(self, stage: StageData) -> PerDraw:
        """The respondents' y."""
        own, following = stage.outcome[stage.seen], stage.next_decision[stage.seen]
        sources = []
        for number, (rows, at_rule) in self._fitted.items():
            here = np.flatnonzero(following == number)
            there = np.flatnonzero(np.isin(rows, stage.rows[stage.respondents[here]]))
            if len(here):
                sources.append((indexer(here), indexer(there), at_rule))
        if not sources:
            return Known(own)

        def at(chunk: slice) -> Floats:
            if len(sources) == 1 and (following == following[0]).all():
                _, there, at_rule = sources[0]
                return at_rule(chunk)[:, there]
            values = Known(own).at(chunk).copy()
            for here, there, at_rule in sources:
                values[:, here] = at_rule(chunk)[:, there]
            return values

        kept = self._draws.remembered(at, len(own))
        centre = self._draws.mean(kept, len(own), f"Stage {stage.number}: pseudo-outcomes")
        return Recomputed(centre, kept) if self._draws.count > 1 else Known(centre)
