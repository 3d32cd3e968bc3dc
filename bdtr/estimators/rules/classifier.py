"""The ACFBL classifier: a logistic surrogate for the value, with a cross-validated penalty."""

import numpy as np

from bdtr.estimators.rules.classes import RuleClass, rule_class
from bdtr.estimators.rules.refinement import CutRefiner
from bdtr.estimators.rules.rule import Rule, ScoreRule, normalised_rule
from bdtr.estimators.rules.scores import Scorer, Scores
from bdtr.numerics.arrays import Floats, spread_rows
from bdtr.numerics.logistic import LogisticSolver

# λ of λ·mean(g²), with the mean |Δ| scaled to one. A large λ approaches least squares of Δ, which
# is efficient when the contrast is linear; a small one attends to the boundary only.
_PENALTIES = (1.0, 0.03, 0.003)
# Of a spline's bends, in patients.
_ROUGHNESS = (100.0, 10.0, 1.0, 0.1)
_FOLDS = 5
_TUNING_ROWS = 20_000


def classify(scorer: Scorer, surrogate: str) -> Rule:
    """One rule for each draw, from that draw's scores and bootstrap weights."""
    stage, draws, rules = scorer.stage, scorer.weights.draws, rule_class(scorer.stage)

    def loss_weights(scores: Scores) -> tuple[Floats, Floats]:
        if surrogate == "paper":
            both = scorer.paper_scores(scores)
            return both[:, 1] - both[:, 0], np.abs(both).sum(axis=1)
        return scores.gain[:, 0], np.abs(scores.gain[:, 0])

    centre = scorer.centre
    signed, mass = loss_weights(centre)
    unit = max(float(mass.mean()), 1e-12)
    # The Q contrast is far less noisy than Δ, so it judges the penalties where there is one.
    gain = (centre.contrast if scorer.q else centre.gain)[0, 0]
    generator = draws.generator("folds", stage.number)
    # Half the value that noise alone costs a threshold, summed over patients.
    noise = (centre.gain[0, 0] - gain).var()
    tolerance = noise / (16 * np.abs(gain).mean() + 1e-12)
    level, penalty = _choose_penalty(
        rules, signed[0] / unit, mass[0] / unit, gain, tolerance, generator
    )

    solve = LogisticSolver(rules.design)
    start = solve(signed / unit, mass / unit, penalty)
    score, refine = rules.design @ start[0], None
    has_cut = stage.spec.rule_class == "linear" and any(f.max_rank for f in stage.rule_features)
    if has_cut and scorer.q and surrogate == "centred" and score.std() > 1e-9:
        refine = CutRefiner(rules.design, score, mass[0] / unit, level)

    coefficients = np.empty((draws.count, rules.design.shape[1]))
    for chunk in draws.chunks(stage.size, f"Stage {stage.number}: learning rules"):
        scores, bootstrap = scorer.at(chunk), scorer.weights.population(chunk) / unit
        signed, mass = loss_weights(scores)
        coefficients[chunk] = solve(signed * bootstrap, mass * bootstrap, penalty, start)
        if refine:
            change = refine(scores.contrast[:, 0] / unit)
            if draws.count == 1:
                # No draws will average its noise away, so a change within the intercept's own
                # sampling variance is damped.
                variance = noise / stage.size / (unit * (4 * level + 0.5)) ** 2
                change *= change**2 / (change**2 + variance + 1e-300)
            coefficients[chunk, 0] += change
    standard = normalised_rule(rules.basis, rules.design, coefficients[:, None])
    return ScoreRule(rules.basis, standard.draws @ rules.to_user)


def _choose_penalty(
    rules: RuleClass,
    signed: Floats,
    mass: Floats,
    gain: Floats,
    tolerance: float,
    generator: np.random.Generator,
) -> tuple[float, Floats]:
    """The λ and penalty matrix whose held-out decisions have the highest estimated value.

    Of those within `tolerance` of the best, the heaviest is taken.
    """
    size = len(signed)
    metric = rules.design.T @ rules.design
    candidates = [
        # The loss has curvature 1/4 a patient; the other penalties keep pace with the total.
        (
            level,
            2 * level * metric + (0.25 + 2 * level) * (rules.steadying + rough * rules.roughness),
        )
        for rough in (_ROUGHNESS if rules.roughness.any() else (0.0,))
        for level in _PENALTIES
    ]
    rows = spread_rows(size, _TUNING_ROWS)
    design = rules.design[rows]
    held_out = generator.permutation(len(rows)) % _FOLDS == np.arange(_FOLDS)[:, None]
    share = (1 - 1 / _FOLDS) * len(rows) / size
    solve = LogisticSolver(design)
    values = []
    for _, candidate in candidates:
        fitted = solve(signed[rows] * ~held_out, mass[rows] * ~held_out, candidate * share)
        values.append((((fitted @ design.T >= 0) & held_out) @ gain[rows]).sum())
    return candidates[int(np.argmax(np.array(values) >= max(values) - tolerance - 1e-9))]
