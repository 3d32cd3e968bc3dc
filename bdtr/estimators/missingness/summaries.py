"""What a fit keeps of its missingness models."""

from dataclasses import dataclass

from bdtr.numerics.arrays import Floats
from bdtr.numerics.per_draw import Trace


@dataclass(frozen=True)
class GammaEstimate:
    """γ in the user's units, one entry for each term of Γ."""

    estimate: Floats
    standard_error: Floats
    # Scale of the Student-t(3) prior in those units.
    prior_scale: Floats
    # Hansen's over-identification test; the p-value is None without spare moments.
    j_statistic: float
    j_freedom: int
    j_p_value: float | None
    # First-stage F of the instruments.
    strength: float


@dataclass(frozen=True)
class MissingnessPosterior:
    """NUTS draws of (level, β, γ), with γ moved to each draw's own pseudo-outcomes."""

    trace: Trace
    eta_labels: tuple[str, ...]
    # (draws, terms) in the user's units.
    gamma: Floats
