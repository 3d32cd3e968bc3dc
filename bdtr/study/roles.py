"""The part that each column plays, and the checks that no column is used before it is known."""

import re
from collections.abc import Iterable

from bdtr.runtime.errors import InputError
from bdtr.study.keys import StudyKeys
from bdtr.study.names import Label, listing, suggestion
from bdtr.study.stage import Stage, own_columns


def column_stages(study: StudyKeys) -> dict[str, int]:
    """Every column but the id, in order of time, with the stage that brings it."""
    return {
        name: number
        for number, stage in enumerate(study.stages, start=1)
        for name in own_columns(stage)
    }


def outcome_columns(study: StudyKeys) -> list[str]:
    return [stage.outcome for stage in study.stages if stage.outcome]


def long_name(name: str) -> str:
    """The column of a long table that a wide column comes from: sofa for sofa_2."""
    return re.sub(r"_\d+$", "", name)


def declared_names(stages: Iterable[Stage], *, is_long: bool) -> list[str]:
    """The names that `categorical` and `missing` may use."""
    names = [name for stage in stages for name in own_columns(stage)]
    return [*names, *map(long_name, names)] if is_long else names


def is_categorical(study: StudyKeys, name: str) -> bool:
    return any(alias in study.categorical for alias in _aliases(study, name))


def missing_codes(study: StudyKeys, name: str) -> tuple[Label, ...]:
    return tuple(code for alias in _aliases(study, name) for code in study.missing.get(alias, ()))


def check_roles(study: StudyKeys) -> None:
    if study.stages[-1].outcome is None:
        raise InputError(
            f"Stage {len(study.stages)} is the last and needs an outcome, such as outcome = "
            '"score".'
        )
    if study.stage_column and not study.id:
        raise InputError("stage_column needs id too, to tell which rows belong to one patient.")
    _check_single_use(study)
    for number, stage in enumerate(study.stages, start=1):
        history = study.history(number)
        _check_known(study, number, "rule", stage.rule or (), history)
        _check_known(study, number, "instruments", stage.instruments, (*history, stage.treatment))
    _check_declarations(study)


def _aliases(study: StudyKeys, name: str) -> list[str]:
    return [name, long_name(name)] if study.stage_column else [name]


def _check_single_use(study: StudyKeys) -> None:
    uses = [(study.id, "the id"), (study.stage_column, "the stage_column")]
    for number, stage in enumerate(study.stages, start=1):
        uses += [(name, f"a covariate of stage {number}") for name in stage.covariates]
        uses += [(stage.treatment, f"the treatment of stage {number}")]
        uses += [(stage.outcome, f"the outcome of stage {number}")]
    first_use: dict[str, str] = {}
    for name, use in uses:
        if name in first_use:
            raise InputError(
                f"Column {name!r} is both {first_use[name]} and {use}. Name each column once: "
                "earlier covariates, treatments and outcomes join the history by themselves."
            )
        if name is not None:
            first_use[name] = use


def _check_known(
    study: StudyKeys, number: int, key: str, names: tuple[str, ...], allowed: tuple[str, ...]
) -> None:
    stages = column_stages(study)
    for name in names:
        if name in allowed:
            continue
        if name in stages:
            fault = f"belongs to stage {stages[name]} and is not known before this treatment."
        else:
            fault = f"is not among the study's variables.{suggestion(name, allowed)}"
        remedy = f"Choose from {listing(allowed, 20)}." if allowed else "Add covariates first."
        raise InputError(f"Stage {number}: {key} names {name!r}, which {fault} {remedy}")


def _check_declarations(study: StudyKeys) -> None:
    allowed = declared_names(study.stages, is_long=study.stage_column is not None)
    for key, names in (("categorical", study.categorical), ("missing", tuple(study.missing))):
        for name in names:
            if name not in allowed:
                raise InputError(
                    f"{key} names {name!r}, which no stage uses.{suggestion(name, allowed)} "
                    "Correct the name or remove it."
                )
    for name in outcome_columns(study):
        if is_categorical(study, name):
            raise InputError(f"The outcome {name!r} must be numeric. Remove it from categorical.")
