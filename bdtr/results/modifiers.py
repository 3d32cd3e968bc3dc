"""The table of which variables change a stage's effect."""

import numpy as np
import pandas as pd

from bdtr.estimators.qfunction.modifiers import find_modifiers
from bdtr.results.state import State
from bdtr.runtime.errors import InputError


def modifier_table(state: State, number: int) -> pd.DataFrame:
    stage = state.stage(number)
    if stage.q is None:
        raise InputError(
            f"This {state.settings.method} fit keeps no Q-function, so it has no effects. "
            "Use bayes or ee-acfbl."
        )
    # Fits of format 1 did not keep this, and had no sampling weights.
    found = stage.modifiers or find_modifiers(
        stage.q, state.study.history(number), state.stage_columns(number), np.ones(stage.analysed)
    )
    table = pd.DataFrame({"variable": pd.Series(found.names, dtype=object)})
    for name, values in (("share", found.share), ("effect_sd", found.spread)):
        table[[name, f"{name}_low", f"{name}_high"]] = values.T
    table["in_rule"] = table["variable"].isin(stage.rule.variables)
    return table.sort_values("share", ascending=False, kind="stable", ignore_index=True)
