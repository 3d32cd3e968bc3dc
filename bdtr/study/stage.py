"""One treatment decision."""

from dataclasses import dataclass
from typing import Any

from bdtr.runtime.errors import InputError
from bdtr.study.fields import (
    as_choice,
    as_items,
    as_label,
    as_names,
    as_number,
    as_optional_text,
    as_text,
    friendly_keywords,
)
from bdtr.study.names import Label, counted, listing

RULE_CLASSES = ("linear", "spline")
TILT_TERMS = ("y", "y^2", "y^3", "log(y)")


@friendly_keywords
@dataclass(frozen=True, kw_only=True)
class Stage:
    """The columns and assumptions of one decision. Lists are stored as tuples.

    covariates: columns first known at this stage; the history accumulates by itself.
    treatment, treated: the column of the two arms, and the label of the active one.
    outcome: the column observed after this treatment; required at the last stage.
    rule, rule_class: what the rule may use (None: the whole history; empty: nothing), and its form.
    instruments, tilt, gamma: the nonresponse instruments, the terms of Γ, or a fixed γ.
    q_main, q_contrast, propensity: formulas for the parametric methods.
    """

    covariates: tuple[str, ...] = ()
    treatment: str
    treated: Label | None = None
    outcome: str | None = None
    rule: tuple[str, ...] | None = None
    rule_class: str = "linear"
    instruments: tuple[str, ...] = ()
    tilt: tuple[str, ...] = ("y",)
    gamma: tuple[float, ...] | None = None
    q_main: str | None = None
    q_contrast: str | None = None
    propensity: str | None = None

    def __post_init__(self) -> None:
        tilt = _as_tilt(self.tilt)
        normalised: dict[str, Any] = {
            "covariates": as_names("covariates", self.covariates),
            "treatment": as_text("treatment", self.treatment),
            "treated": None if self.treated is None else as_label("treated", self.treated),
            "rule": None if self.rule is None else as_names("rule", self.rule),
            "rule_class": as_choice("rule_class", self.rule_class, RULE_CLASSES),
            "instruments": as_names("instruments", self.instruments),
            "tilt": tilt,
            "gamma": None if self.gamma is None else _as_gamma(self.gamma, tilt),
        }
        for key in ("outcome", "q_main", "q_contrast", "propensity"):
            normalised[key] = as_optional_text(key, getattr(self, key))
        for key, value in normalised.items():
            object.__setattr__(self, key, value)
        if self.instruments and self.gamma is not None:
            raise InputError(
                "Both instruments and gamma are given. Keep instruments to estimate γ from the "
                "data, or gamma to fix it."
            )


def _as_tilt(value: Any) -> tuple[str, ...]:
    terms = as_names("tilt", value)
    if not terms:
        raise InputError(
            f"tilt needs at least one of {listing(TILT_TERMS)}. For missing at random, leave tilt "
            "out and set gamma = 0."
        )
    return tuple(as_choice("Each term of tilt", term, TILT_TERMS) for term in terms)


def _as_gamma(value: Any, tilt: tuple[str, ...]) -> tuple[float, ...]:
    gamma = tuple(as_number("gamma", item) for item in as_items("gamma", value))
    if gamma == (0.0,):
        return (0.0,) * len(tilt)
    if len(gamma) != len(tilt):
        raise InputError(
            f"gamma has {counted(len(gamma), 'number')}, but tilt has {counted(len(tilt), 'term')} "
            f"({listing(tilt)}). Give one number for each term, or a lone 0."
        )
    return gamma


def own_columns(stage: Stage) -> tuple[str, ...]:
    """The columns that a stage brings, in order of time."""
    return (*stage.covariates, stage.treatment, *([stage.outcome] if stage.outcome else []))
