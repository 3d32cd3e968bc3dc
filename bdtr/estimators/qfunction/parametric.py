"""Q-functions by weighted least squares on the study's formulas."""

import numpy as np

from bdtr.cohort.stages import StageData
from bdtr.estimators.formulas import formula_design, standardised
from bdtr.estimators.qfunction.fitted import FittedQ
from bdtr.estimators.rules.classes import rule_features
from bdtr.numerics.arrays import Floats, ridge_coefficients


def parametric_q(stage: StageData, outcome: Floats, weight: Floats) -> FittedQ:
    main_basis, main = formula_design(stage, "q_main", stage.varying())
    effect_basis, effect = formula_design(stage, "q_contrast", rule_features(stage))
    (main_unit, main_back), (effect_unit, effect_back) = standardised(main), standardised(effect)
    seen, arm, split = stage.respondents, stage.treatment[:, None], main.shape[1]
    design = np.hstack([main_unit, arm * effect_unit])[:seen]
    # The ridge only shares a coefficient among collinear columns.
    fitted = ridge_coefficients(design, outcome - stage.banked[:seen], weight, 1e-9 * weight.sum())
    coefficients = np.concatenate([fitted[:split] @ main_back, fitted[split:] @ effect_back])
    return FittedQ(
        stage=stage,
        design=np.hstack([main, arm * effect]),
        main_width=split,
        coefficients=coefficients[None, :],
        bases=(main_basis, effect_basis),
    )
