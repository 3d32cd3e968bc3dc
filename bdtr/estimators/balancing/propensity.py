"""Treatment propensities: inverse weights for OWL and EARL, and a check of overlap."""

import numpy as np
from scipy.special import expit

from bdtr.cohort.stages import StageData
from bdtr.estimators.formulas import formula_design
from bdtr.numerics.arrays import Floats, spread_rows, standardised, take_rows
from bdtr.numerics.kernels.anova import AnovaBasis, Term, additive_terms, shared_rank
from bdtr.numerics.logistic import logistic_regression

_LEAST_PROPENSITY = 0.01


def logistic_propensity(stage: StageData) -> Floats:
    design = standardised(formula_design(stage, "propensity", stage.varying())[1])[0]
    return expit(design @ logistic_regression(design, stage.arm == 1, ridge=1e-3))


def inverse_weights(stage: StageData, propensity: Floats) -> Floats:
    received = np.where(stage.arm == 1, propensity, 1 - propensity)
    return 1 / np.maximum(received, _LEAST_PROPENSITY)


def lopsided_share(stage: StageData) -> float:
    """Share of patients with under a 5% chance of one arm, by an additive logistic model."""
    rows, features = spread_rows(stage.size, 20_000), stage.varying()
    terms = additive_terms(features, stage.columns, shared_rank(features, budget=24, most=3))
    design = AnovaBasis((Term(), *terms)).evaluate(take_rows(stage.columns, rows), len(rows))
    propensity = expit(design @ logistic_regression(design, stage.arm[rows] == 1, ridge=1.0))
    return float(np.mean(np.abs(propensity - 0.5) > 0.45))
