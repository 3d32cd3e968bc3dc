"""Q-functions by weighted least squares on the study's formulas."""

from scipy.linalg import block_diag

from bdtr.cohort.stages import StageData
from bdtr.estimators.formulas import formula_design
from bdtr.estimators.qfunction.fitted import FittedQ, joint_design
from bdtr.numerics.arrays import Floats, ridge_coefficients, standardised


def parametric_q(stage: StageData, outcome: Floats, weight: Floats) -> FittedQ:
    main_basis, main = formula_design(stage, "q_main", stage.varying())
    effect_basis, effect = formula_design(stage, "q_contrast", stage.rule_features)
    (main_unit, main_back), (effect_unit, effect_back) = standardised(main), standardised(effect)
    design, target = joint_design(stage, main_unit, effect_unit), outcome - stage.banked[stage.seen]
    # The ridge only shares a coefficient among collinear columns.
    fitted = ridge_coefficients(design[stage.seen], target, weight, 1e-9 * weight.sum())
    coefficients = fitted @ block_diag(main_back, *[effect_back] * (stage.arm_count - 1))
    return FittedQ(
        stage,
        joint_design(stage, main, effect),
        effect,
        coefficients[None],
        (main_basis, effect_basis),
    )
