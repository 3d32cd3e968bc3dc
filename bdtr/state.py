"""A fit as plain data. These classes and their field names are the saved format."""

from dataclasses import dataclass

from bdtr.arrays import Columns, Floats, Indices
from bdtr.data import StageFlow, Variable
from bdtr.errors import Notice
from bdtr.kernels.features import Feature
from bdtr.missingness.summaries import GammaEstimate, MissingnessPosterior
from bdtr.qfunction.fitted import QModel, ScalePosterior
from bdtr.rules.rule import Rule
from bdtr.settings import Settings
from bdtr.study import Study


@dataclass(frozen=True)
class WeightSummary:
    count: int
    effective_size: float
    largest: float
    # The share of the total weight above one that the heaviest 5% carry.
    top_share: float
    # The tail's shape: above 0.7 weighted means are unreliable. None if there is too little tail.
    pareto_k: float | None


@dataclass(frozen=True)
class Bootstrap:
    """Refits of a point method to resampled patients."""

    # (resamples, terms) and (resamples,), as `Rule.draws` and `StageResult.values`.
    rules: Floats
    values: Floats


@dataclass(frozen=True)
class StagePatients:
    """One entry for each patient of S_t. Respondents come first."""

    rows: Indices
    treatment_weight: Floats
    # Respondents only: means over draws of 1/π, and of y in the user's units.
    response_weight: Floats
    pseudo_outcome: Floats


@dataclass(frozen=True)
class StageResult:
    number: int
    flow: StageFlow
    # Patients used: `flow.complete`, or fewer for the complete-case methods.
    analysed: int
    # The history and the treatment, with their fitted ranges and levels.
    features: dict[str, Feature]
    rule: Rule
    # Of the analysed patients: the share that the rule gives the treated arm, and the share whose
    # agreement exceeds 0.975 (None for point methods).
    treated_share: float
    confident_share: float | None
    q: QModel | None
    # (draws,) in the user's units.
    values: Floats
    # (draws, terms) in the user's units; None where nothing is missing.
    gamma: Floats | None
    gamma_ee: GammaEstimate | None
    # Width of γ's posterior (or EE interval) over its prior's, for the least informed term.
    gamma_narrowing: float | None
    # Treated arm, then other; None for Q-learning.
    treatment_weights: tuple[WeightSummary, WeightSummary] | None
    response_weights: WeightSummary | None
    lopsided_share: float
    scales: ScalePosterior | None
    missingness: MissingnessPosterior | None
    bootstrap: Bootstrap | None = None


@dataclass(frozen=True)
class Convergence:
    divergences: int
    # Over everything sampled; None with one chain.
    max_rhat: float | None
    # Bulk ESS, over γ and the rule coefficients.
    min_ess: float


@dataclass(frozen=True)
class Patients:
    """The analysed table without identifiers: everything in a fit that is patient-level."""

    columns: Columns
    outcome: Floats
    stages: tuple[StagePatients, ...]


@dataclass(frozen=True)
class State:
    study: Study
    settings: Settings
    versions: dict[str, str]
    variables: dict[str, Variable]
    stages: tuple[StageResult, ...]
    notices: tuple[Notice, ...]
    convergence: Convergence | None
    patients: Patients | None
