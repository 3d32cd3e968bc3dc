"""From a stage's scores to its rule, of the class and size that the study asks for."""

import numpy as np

from bdtr.estimators.rules.classes import candidates, rule_basis, rule_class
from bdtr.estimators.rules.classifier import Classifier
from bdtr.estimators.rules.rule import Rule, ScoreRule, normalised_rule
from bdtr.estimators.rules.scores import Scorer


def classify(scorer: Scorer, surrogate: str) -> Rule:
    """One rule for each draw, from that draw's scores and bootstrap weights."""
    stage = scorer.stage
    is_curved = stage.spec.rule_class == "spline"
    rules = rule_class(stage, rule_basis(stage, candidates(stage), is_curved=is_curved))
    classifier = Classifier(scorer, rules, surrogate)
    chunks = scorer.weights.draws.chunks(stage.size, f"Stage {stage.number}: learning rules")
    coefficients = np.concatenate([classifier(chunk, scorer.at(chunk)) for chunk in chunks])
    standard = normalised_rule(rules.basis, rules.design, coefficients)
    return ScoreRule(rules.basis, standard.draws @ rules.to_user)
