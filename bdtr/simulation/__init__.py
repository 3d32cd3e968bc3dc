"""Simulated cohorts whose best regimes are known."""

from bdtr.simulation.catalogue import SCENARIOS, get_scenario, simulate
from bdtr.simulation.scenario import Scenario, model_path

__all__ = ["SCENARIOS", "Scenario", "get_scenario", "model_path", "simulate"]
