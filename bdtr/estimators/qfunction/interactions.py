"""The search for products of two variables, by score tests that allow for how many are tried."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc

from bdtr.cohort.stages import StageData
from bdtr.estimators.qfunction.regression import Regression
from bdtr.numerics.arrays import Floats, Indices, gram, spread_rows, take_rows
from bdtr.numerics.kernels.anova import Factor, Term, make_factor

MAX_INTERACTION_WIDTH = 24
_MOST_A_ROUND, _SHORTLIST = 6, 40
_MOST_ROWS, _MOST_ELEMENTS = 50_000, 15_000_000
# Each variable enters a product straight, or with this many curves.
_RANKS = (0, 2)
# Products of pure noise that a round may be expected to admit: once among the pairs of leading
# variables, which are few and likely, and once among all the rest.
_FALSE_ADMISSIONS = 0.1


@dataclass(frozen=True)
class _Host:
    """Where a product may go: in f, in c, or in f times an earlier treatment."""

    in_effect: bool
    prefix: tuple[Factor, ...]
    # (rows, directions) the coordinates of the treatment concerned; ones for f alone.
    codes: Floats


@dataclass(frozen=True)
class _Candidate:
    host: _Host
    term: Term
    # The whitened columns of its two variables, and the p-value that it must be under.
    blocks: tuple[Floats, Floats]
    limit: float

    def design(self) -> Floats:
        codes = self.host.codes
        return np.einsum("ia,ib,ic->iabc", *self.blocks, codes).reshape(len(codes), -1)


def interactions(regression: Regression, leading: frozenset[str]) -> tuple[list[Term], list[Term]]:
    """The products that the residuals call for: new terms of f, and of c."""
    stage, count = regression.stage, len(regression.stage.varying())
    chosen: tuple[list[Term], list[Term]] = [], []
    if count < 2:
        return chosen
    rows = spread_rows(len(stage.respondents), min(_MOST_ROWS, _MOST_ELEMENTS // (3 * count)))
    places, score = stage.respondents[rows], (regression.weight * regression.residual)[rows]
    working = (regression.weight * regression.slope)[rows]
    units = stage.units[places] if stage.is_clustered else None
    present = {(in_effect, term.form) for in_effect, term in regression.basis.scaled_terms}
    for candidate in _shortlist(stage, places, score, leading):
        key, design = (candidate.host.in_effect, candidate.term.form), candidate.design()
        if key not in present and _p_value(design * score[:, None], units) < candidate.limit:
            chosen[key[0]].append(candidate.term)
            present.add(key)
            # What it explains is taken out, or its echoes in correlated variables would follow.
            fit = np.linalg.lstsq(gram(design, working), score @ design, rcond=None)[0]
            score = score - working * (design @ fit)
        if sum(map(len, chosen)) == _MOST_A_ROUND:
            break
    return chosen


def _shortlist(
    stage: StageData, places: Indices, score: Floats, leading: frozenset[str]
) -> list[_Candidate]:
    """The products that pass a rough test of all pairs at once, strongest first."""
    features, columns = stage.varying(), take_rows(stage.columns, places)
    hosts = [_Host(False, (), np.ones((len(places), 1))), _Host(True, (), stage.codes[places])]
    earlier = stage.varying(tuple(s.treatment for s in stage.study.stages[: stage.number - 1]))
    for switch in (make_factor(feature, stage.columns) for feature in earlier):
        hosts.append(_Host(False, (switch,), _whitened(switch.evaluate(columns))))

    leads = np.array([feature.name in leading for feature in features])
    is_likely, is_pair = np.outer(leads, leads), ~np.tri(len(features), dtype=bool)
    tried = np.where(is_likely, (is_pair & is_likely).sum(), (is_pair & ~is_likely).sum())
    limit = _FALSE_ADMISSIONS / np.maximum(tried * len(hosts) * len(_RANKS), 1)
    found = []
    for rank in _RANKS:
        factors = [make_factor(f, stage.columns, rank=rank, detrend=True) for f in features]
        blocks = [_whitened(factor.evaluate(columns)) for factor in factors]
        for host in hosts:
            statistic, freedom = _pair_statistics(blocks, host.codes * score[:, None])
            strength = (statistic - freedom) / np.sqrt(freedom)
            for one, other in np.argwhere(is_pair & (chdtrc(freedom, statistic) < limit)):
                term = Term((*host.prefix, factors[one], factors[other]))
                if len(term.variables) == len(term.factors) and term.width <= MAX_INTERACTION_WIDTH:
                    candidate = _Candidate(
                        host, term, (blocks[one], blocks[other]), limit[one, other]
                    )
                    found.append((strength[one, other], candidate))
    return [candidate for _, candidate in sorted(found, key=lambda pair: -pair[0])[:_SHORTLIST]]


def _whitened(block: Floats) -> Floats:
    """Uncorrelated columns with the same span, so that their statistics add up to a χ²."""
    values, vectors = np.linalg.eigh(block.T @ block / len(block))
    kept = values >= 1e-9 * values[-1]
    return block @ (vectors[:, kept] / np.sqrt(values[kept] + 1e-300))


def _pair_statistics(blocks: list[Floats], score: Floats) -> tuple[Floats, Floats]:
    """For each pair of blocks, the score statistic of their products and its degrees of freedom.

    The directions of `score` share one variance, so that the order of the arms does not matter.
    """
    stacked = np.hstack(blocks)
    widths = np.array([block.shape[1] for block in blocks])
    starts = np.cumsum(widths) - widths
    squares = sum(((stacked * direction[:, None]).T @ stacked) ** 2 for direction in score.T)
    weighted = stacked**2 * np.sqrt(np.mean(score**2, axis=1))[:, None]
    statistic = squares / (weighted.T @ weighted + 1e-12)
    summed = np.add.reduceat(np.add.reduceat(statistic, starts, axis=0), starts, axis=1)
    return summed, np.outer(widths, widths) * score.shape[1]


def _p_value(terms: Floats, units: Indices | None) -> float:
    """Of the robust score test that (rows, columns) `terms` have a mean of zero."""
    total, covariance = terms.sum(axis=0), terms.T @ terms
    solution, _, freedom, _ = np.linalg.lstsq(covariance, total, rcond=1e-9)
    statistic = total @ solution
    if units is not None:
        # There may be too few clusters for a whole covariance, but not for one design effect.
        clustered = sum((np.bincount(units, column) ** 2).sum() for column in terms.T)
        statistic /= max(1.0, clustered / np.trace(covariance))
    return float(chdtrc(freedom, statistic))
