"""What a fit can be asked for, checked once."""

import math
from dataclasses import dataclass, field, fields
from numbers import Integral, Real

from bdtr.errors import InputError

METHODS = ("bayes", "ee-acfbl", "cc-acfbl", "cfbl", "ee-ql", "cc-ql", "owl", "earl")
NUISANCES = ("parametric", "ml")
SURROGATES = ("centred", "paper")


def check_choice(name: str, value: object, allowed: tuple[str, ...]) -> None:
    if value not in allowed:
        raise InputError(f"{name} must be one of {', '.join(allowed)}; received {value!r}.")


def check_count(name: str, value: object, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}; received {value!r}.")
    return int(value)


@dataclass(frozen=True, kw_only=True)
class Priors:
    """Prior settings. All refer to standardised variables, so none depends on units.

    main_scale: median sd of a linear or categorical term of f(h), in outcome sds.
    effect_scale: the same for c(h), half the treatment contrast.
    curvature: median sd of a smooth term or an interaction, relative to a linear term.
    spread: sd of the logarithm of each of those scales.
    shared_spread: sd of a further log factor, common to all terms of a kind.
    eta_scale: sd of a linear term of η, in log-odds.
    gamma_scale: scale of γ's Student-t(3) prior, in log-odds per residual sd of the pseudo-outcome.
    """

    main_scale: float = 0.15
    effect_scale: float = 0.1
    curvature: float = 0.25
    spread: float = 1.5
    shared_spread: float = 1.0
    eta_scale: float = 1.5
    gamma_scale: float = 2.5

    def __post_init__(self) -> None:
        for name in (entry.name for entry in fields(self)):
            value = getattr(self, name)
            if not isinstance(value, Real) or not 0 < float(value) < math.inf:
                raise InputError(f"The prior {name} must be a positive number; received {value!r}.")
            object.__setattr__(self, name, float(value))


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The arguments of `bdtr.fit` that decide its result."""

    seed: int
    method: str = "bayes"
    draws: int = 400
    tune: int = 150
    chains: int = 4
    priors: Priors = field(default_factory=Priors)
    nuisance: str = "parametric"
    surrogate: str = "centred"
    bootstrap: int = 0

    def __post_init__(self) -> None:
        check_choice("method", self.method, METHODS)
        check_choice("nuisance", self.nuisance, NUISANCES)
        check_choice("surrogate", self.surrogate, SURROGATES)
        least = {"seed": 0, "draws": 10, "tune": 10, "chains": 1, "bootstrap": 0}
        for name, bound in least.items():
            object.__setattr__(self, name, check_count(name, getattr(self, name), bound))
        if not isinstance(self.priors, Priors):
            raise InputError(f"priors must be a bdtr.Priors or a dict; received {self.priors!r}.")
        if self.nuisance != "parametric" and self.method not in ("owl", "earl"):
            raise InputError(f"nuisance applies to owl and earl only, not to {self.method}.")
        if self.surrogate != "centred" and self.method in ("ee-ql", "cc-ql"):
            raise InputError(f"surrogate does not apply to {self.method}: it has no classifier.")
        if self.bootstrap and self.is_bayesian:
            raise InputError("bootstrap applies to point methods; bayes has its own intervals.")
        if 0 < self.bootstrap < 20:
            raise InputError(f"bootstrap must be 0 or at least 20; received {self.bootstrap}.")

    @property
    def is_bayesian(self) -> bool:
        return self.method == "bayes"

    @property
    def models_missingness(self) -> bool:
        return not self.method.startswith("cc-")
