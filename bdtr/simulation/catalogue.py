"""The scenarios by name."""

import math

import pandas as pd

from bdtr.runtime.errors import InputError
from bdtr.simulation.designs.calibration import Binary, Curved, Null, ThreeStage
from bdtr.simulation.designs.monitoring import Monitoring, UselessInstrument
from bdtr.simulation.designs.paper import Simulation1, Simulation2
from bdtr.simulation.designs.sepsis import Sepsis
from bdtr.simulation.presentation import Arms, Measure, Presentation
from bdtr.simulation.scenario import Scenario

_CLINIC = Presentation(
    {
        "x": Measure("age", 61, 20),
        "z": Measure("baseline_egfr", 70, 9),
        "a1": Arms("first_line", "drug", "usual care"),
        "v": Measure("followup_egfr", 70, 9),
        "m": Measure("systolic_bp", 140, 30),
        "a2": Arms("second_line", "intensify", "maintain"),
        "y": Measure("health_score", 50, 7),
    }
)
_FLUIDS = Presentation({name: Arms(name, "liberal", "restrictive") for name in Sepsis.treatments})


def _simulation_3(alpha: float) -> Scenario:
    # One name for each α, however it was spelt, since replicates are seeded and stored by name.
    name = f"sim3:{alpha}"
    title = f"Simulation 3 of Sun, Fu and Su, α = {alpha:g} (simulated data)"
    return Scenario(name, Simulation2(alpha=alpha), _title=title)


SCENARIOS = {
    scenario.family: scenario
    for scenario in (
        Scenario("sim1", Simulation1()),
        Scenario("sim2", Simulation2()),
        Scenario("sim2-printed", Simulation2(printed=True)),
        Scenario("sim2-tutorial", Simulation2(a2_intercept=1)),
        _simulation_3(0.4),
        Scenario("monitoring", Monitoring()),
        Scenario("three-stage", ThreeStage()),
        Scenario("curved", Curved()),
        Scenario("null", Null()),
        Scenario("binary", Binary()),
        Scenario("useless-instrument", UselessInstrument()),
        Scenario("sepsis", Sepsis(), _FLUIDS),
        Scenario("demo", Monitoring(), _CLINIC),
    )
}


def get_scenario(name: str) -> Scenario:
    """A scenario of `SCENARIOS`, or Simulation 3 with another α, as in "sim3:-0.2"."""
    if name in SCENARIOS:
        return SCENARIOS[name]
    family, _, parameter = str(name).partition(":")
    alpha = float(pd.to_numeric(parameter, errors="coerce"))
    if family == "sim3" and math.isfinite(alpha):
        return _simulation_3(alpha)
    raise InputError(
        f"There is no scenario {name!r}. Choose one of: {', '.join(SCENARIOS)}; "
        "or sim3 with another α, as in sim3:-0.2."
    )


def simulate(scenario: str, n: int, *, seed: int, complete: bool = False) -> pd.DataFrame:
    """A simulated table of `n` patients. `complete` gives the same ones with nothing missing."""
    return get_scenario(scenario).simulate(n, seed=seed, complete=complete)
