"""Which terms a Q-function has: all main effects, and a bounded set of interactions."""

from itertools import combinations

import numpy as np

from bdtr.cohort.stages import StageData
from bdtr.estimators.qfunction.regression import QBasis, Regression
from bdtr.numerics.arrays import Floats, spread_rows, take_rows
from bdtr.numerics.kernels.anova import (
    AnovaBasis,
    Factor,
    Term,
    additive_terms,
    make_factor,
    shared_rank,
)
from bdtr.runtime.errors import InputError
from bdtr.study.settings import Priors

MAX_WIDTH = 1500
_MAX_CARRIED = 48
_SCREENED_PER_ROUND = 6
_MAX_INTERACTION_WIDTH = 24
_SCREENING_ROWS = 50_000


def fit_regression(stage: StageData, outcome: Floats, weight: Floats, priors: Priors) -> Regression:
    """Fit the standing terms, then twice add the interactions that the residuals call for."""
    basis = standing_basis(stage)
    regression = Regression(stage, basis, outcome, weight, priors)
    for _ in range(2):
        main, effect = _screen(regression)
        if not main and not effect:
            break
        basis = QBasis(AnovaBasis(basis.main.terms + main), AnovaBasis(basis.effect.terms + effect))
        del regression  # frees its design before the next is built
        regression = Regression(stage, basis, outcome, weight, priors)
    return regression


def standing_basis(stage: StageData) -> QBasis:
    features, columns = stage.varying(), stage.columns
    main = additive_terms(features, columns, shared_rank(features, budget=80, most=8))
    effect = additive_terms(features, columns, shared_rank(features, budget=16, most=6))
    if len(features) <= 3:
        pairs = combinations([make_factor(feature, columns) for feature in features], 2)
        products = [term for term in map(Term, pairs) if term.width <= _MAX_INTERACTION_WIDTH]
        main, effect = main + products, effect + products
    main += [term for term in _carried_effects(stage) if _key(term) not in map(_key, main)]
    basis = QBasis(AnovaBasis((Term(), *main)), AnovaBasis((Term(), *effect)))
    width = basis.main.width + (stage.arm_count - 1) * basis.effect.width
    if width > MAX_WIDTH:
        raise InputError(
            f"Stage {stage.number}: the Q-function would have {width} coefficients, and the limit "
            f"is {MAX_WIDTH}. Merge category levels or use fewer covariates."
        )
    return basis


def _key(term: Term) -> tuple[frozenset[str], bool]:
    return term.variables, term.is_smooth


def _carried_effects(stage: StageData) -> list[Term]:
    """Each earlier treatment times its own history, rule variables first.

    Earlier stages see the outcome only through this Q-function. A modifier left out here would
    reach them as a certain zero.
    """
    in_rule, others = [], []
    for number in range(stage.number - 1, 0, -1):
        for treatment in stage.varying((stage.study.stages[number - 1].treatment,)):
            switch = make_factor(treatment, stage.columns)
            for term in additive_terms(
                stage.varying(stage.study.history(number)), stage.columns, 3
            ):
                product = Term((switch, *term.factors))
                if term.variables <= set(stage.study.rule_variables(number)):
                    in_rule.append(product)
                elif not term.is_smooth:
                    others.append(product)
    ranked = sorted(in_rule, key=lambda term: term.is_smooth) + others
    widths = np.cumsum([term.width for term in ranked])
    return [term for term, width in zip(ranked, widths, strict=True) if width <= _MAX_CARRIED]


def _screen(regression: Regression) -> tuple[tuple[Term, ...], tuple[Term, ...]]:
    """New terms of f and of c: pairs of variables, alone or times a treatment, by score test."""
    stage = regression.stage
    features = stage.varying()
    if len(features) < 2:
        return (), ()
    rows = spread_rows(len(stage.respondents), _SCREENING_ROWS)
    columns = take_rows(stage.columns, stage.respondents[rows])
    score = (regression.weight * regression.residual)[rows]
    earlier = stage.varying(tuple(s.treatment for s in stage.study.stages[: stage.number - 1]))
    hosts: list[tuple[bool, tuple[Factor, ...], Floats]] = [
        (False, (), score),
        *((True, (), score * code) for code in stage.codes[stage.respondents[rows]].T),
    ]
    for switch in (make_factor(feature, stage.columns) for feature in earlier):
        hosts.append((False, (switch,), score * switch.evaluate(columns)[:, 0]))

    present = {(False, _key(term)) for term in regression.basis.main.terms}
    present |= {(True, _key(term)) for term in regression.basis.effect.terms}
    found = []
    for rank in (0, 2):
        factors = [make_factor(feature, stage.columns, rank=rank) for feature in features]
        blocks = [factor.evaluate(columns) for factor in factors]
        for in_effect, prefix, host_score in hosts:
            strength = _pair_strength(blocks, host_score)
            for first, second in np.argwhere(np.triu(strength, 1) > 3):
                term = Term((*prefix, factors[first], factors[second]))
                is_distinct = len(term.variables) == len(term.factors)
                if is_distinct and term.width <= _MAX_INTERACTION_WIDTH:
                    found.append((strength[first, second], in_effect, term))
    chosen: list[tuple[bool, Term]] = []
    for _, in_effect, term in sorted(found, key=lambda entry: -entry[0]):
        is_new = (in_effect, _key(term)) not in present
        # A pair gets one term a round: a curved one may only echo the linear product.
        is_first = all((in_effect, term.variables) != (e, t.variables) for e, t in chosen)
        if is_new and is_first and len(chosen) < _SCREENED_PER_ROUND:
            chosen.append((in_effect, term))
    return tuple(t for e, t in chosen if not e), tuple(t for e, t in chosen if e)


def _pair_strength(blocks: list[Floats], score: Floats) -> Floats:
    """For each pair of blocks, the summed squared score statistics of their products, as a z."""
    stacked = np.hstack(blocks)
    widths = np.array([block.shape[1] for block in blocks])
    starts = np.cumsum(widths) - widths
    weighted = stacked * score[:, None]
    statistic = (weighted.T @ stacked) ** 2 / ((weighted**2).T @ stacked**2 + 1e-12)
    summed = np.add.reduceat(np.add.reduceat(statistic, starts, axis=0), starts, axis=1)
    freedom = np.outer(widths, widths)
    return (summed - freedom) / np.sqrt(2 * freedom)
