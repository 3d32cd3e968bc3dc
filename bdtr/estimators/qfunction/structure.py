"""Which terms a Q-function has: every variable simply, and the leading ones in more detail."""

from itertools import combinations

import numpy as np

from bdtr.cohort.stages import StageData
from bdtr.estimators.qfunction.basis import PLAIN_RANK, QBasis
from bdtr.estimators.qfunction.interactions import MAX_INTERACTION_WIDTH, interactions
from bdtr.estimators.qfunction.link import Bounds
from bdtr.estimators.qfunction.regression import Regression
from bdtr.estimators.qfunction.steps import find_step
from bdtr.numerics.arrays import Floats
from bdtr.numerics.kernels.anova import AnovaBasis, Term, additive_terms, make_factor, shared_rank
from bdtr.runtime.errors import InputError
from bdtr.study.settings import Priors

MAX_WIDTH = 3000
# Beyond this many coefficients, c bends only in the variables that are found to matter.
_ROOMY_WIDTH = 600
_MAX_CARRIED, _MAX_CARRIED_CURVES = 400, 48
_MAIN_RANK, _EFFECT_RANK = 8, 6
# With no more variables than this, every pair has its product.
_FEW = 3
# A term leads if its shrunk fit is this many squared standard errors long. Noise seldom is.
_LEADING_SIGNAL = 5.0
_MAX_DETAILED = 6


def fit_regression(
    stage: StageData, outcome: Floats, weight: Floats, priors: Priors, bounds: Bounds | None = None
) -> Regression:
    """Fit the standing terms, then add those that the fit and its residuals call for.

    Curves come first: where one is missing, products of its variable with others would echo it.
    """
    regression = Regression(stage, standing_basis(stage), outcome, weight, priors, bounds)
    for searches in (False, True, True):
        basis, start = _grown(regression, searches), regression.start
        if basis != regression.basis:
            del regression  # frees its design before the next is built
            regression = Regression(stage, basis, outcome, weight, priors, bounds, start)
        elif searches:
            break
    return regression


def standing_basis(stage: StageData) -> QBasis:
    features, columns = stage.varying(), stage.columns
    main = additive_terms(
        features, columns, shared_rank(features, budget=80, most=_MAIN_RANK), detrend=True
    )
    effect = additive_terms(
        features, columns, shared_rank(features, budget=16, most=_EFFECT_RANK), detrend=True
    )
    if len(features) <= _FEW:
        products = _products([term for term in main if not term.is_smooth])
        main, effect = main + products, effect + products
    empty = AnovaBasis((Term(),))
    basis = QBasis(_joined(empty, main + _carried_effects(stage)), _joined(empty, effect))
    if basis.width(stage.arm_count) > _ROOMY_WIDTH:
        basis = QBasis(basis.main, _joined(empty, [t for t in effect if not t.is_smooth]))
    if (width := basis.width(stage.arm_count)) > MAX_WIDTH:
        raise InputError(
            f"Stage {stage.number}: the Q-function would have {width} coefficients, and the limit "
            f"is {MAX_WIDTH}. Merge category levels or use fewer covariates."
        )
    return basis


def _joined(basis: AnovaBasis, terms: list[Term]) -> AnovaBasis:
    """With these terms too. One replaces a narrower one of the same form."""
    kept: dict[tuple[frozenset[str], bool, bool], Term] = {}
    for term in (*basis.terms, *terms):
        if term.form not in kept or term.width > kept[term.form].width:
            kept[term.form] = term
    return AnovaBasis(tuple(kept.values()))


def _products(terms: list[Term]) -> list[Term]:
    products = (Term(one.factors + other.factors) for one, other in combinations(terms, 2))
    return [term for term in products if term.width <= MAX_INTERACTION_WIDTH]


def _carried_effects(stage: StageData) -> list[Term]:
    """Each earlier treatment times its own history, rule variables first.

    Earlier stages see the outcome only through this Q-function. A modifier left out here would
    reach them as a certain zero.
    """
    in_rule: list[Term] = []
    others: list[Term] = []
    curves: list[Term] = []
    for number in range(stage.number - 1, 0, -1):
        ruling = set(stage.study.rule_variables(number))
        history = additive_terms(
            stage.varying(stage.study.history(number)), stage.columns, 3, detrend=True
        )
        for treatment in stage.varying((stage.study.stages[number - 1].treatment,)):
            switch = make_factor(treatment, stage.columns)
            for term in history:
                product = Term((switch, *term.factors))
                if not term.is_smooth:
                    (in_rule if term.variables <= ruling else others).append(product)
                elif term.variables <= ruling:
                    curves.append(product)
    # Too many curves wait until their variables are found to matter.
    has_room = sum(term.width for term in curves) <= _MAX_CARRIED_CURVES
    ranked = in_rule + curves * has_room + others
    widths = np.cumsum([term.width for term in ranked])
    return [term for term, width in zip(ranked, widths, strict=True) if width <= _MAX_CARRIED]


def _grown(regression: Regression, searches: bool) -> QBasis:
    stage, basis = regression.stage, regression.basis
    main, effect, carried = _leading(regression)
    names = frozenset().union(*(term.variables for term in main + effect + carried))
    new_main, new_effect = interactions(regression, names) if searches else ([], [])
    # A variable that changes the effect changes the mean over the arms in the same shape.
    new_main += _curves(stage, main + effect, _MAIN_RANK)
    new_main += _curves(stage, carried, PLAIN_RANK + 1)
    new_effect += _curves(stage, effect, _EFFECT_RANK) + _products(effect[:_FEW])
    steps = _steps(regression, True, effect[:_FEW])
    new_main += steps + _steps(regression, False, carried)
    new_effect += steps
    return QBasis(_joined(basis.main, new_main), _joined(basis.effect, new_effect))


def _leading(regression: Regression) -> tuple[list[Term], list[Term], list[Term]]:
    """The linear terms of the variables that most move f, c and the earlier treatments' effects."""
    stage, terms = regression.stage, regression.basis.scaled_terms
    treatments = {spec.treatment for spec in stage.study.stages}
    signal: dict[tuple[bool, frozenset[str]], float] = {}
    for (in_effect, term), own in zip(terms, regression.beliefs.signal, strict=True):
        signal[in_effect, term.variables] = signal.get((in_effect, term.variables), 0) + own
    found: tuple[list[Term], list[Term], list[Term]] = [], [], []
    for in_effect, term in sorted(terms, key=lambda pair: -signal[pair[0], pair[1].variables]):
        if term.is_smooth or term.has_step or signal[in_effect, term.variables] < _LEADING_SIGNAL:
            continue
        if len(term.factors) == 1:
            found[in_effect].append(term)
        elif not in_effect and len(term.factors) == 2 and term.factors[0].label in treatments:
            found[2].append(term)
    return found[0][:_MAX_DETAILED], found[1][:_MAX_DETAILED], found[2][:_FEW]


def _curves(stage: StageData, terms: list[Term], rank: int) -> list[Term]:
    """Each term with its last variable as a curve, where that can bend."""
    curves = [
        Term(
            (
                *term.factors[:-1],
                make_factor(feature, stage.columns, linear=False, rank=rank, detrend=True),
            )
        )
        for term in terms
        if (feature := term.factors[-1].feature).max_rank
    ]
    return [term for term in curves if term.width <= MAX_INTERACTION_WIDTH]


def _steps(regression: Regression, in_effect: bool, slopes: list[Term]) -> list[Term]:
    """The jumps in these slopes' variables, and their products with each other and with groups."""
    present = {
        t.variables: t for e, t in regression.basis.scaled_terms if e == in_effect and t.has_step
    }
    found = [present.get(s.variables) or find_step(regression, in_effect, s) for s in slopes]
    steps = [step for step in found if step]
    groups = [slope for slope in slopes if not slope.factors[-1].feature.max_rank]
    products = [
        Term((*one.factors, other.factors[-1]))
        for one, other in combinations(steps + groups, 2)
        if one.has_step and one.factors[:-1] == other.factors[:-1]
    ]
    return steps + [term for term in products if term.width <= MAX_INTERACTION_WIDTH]
