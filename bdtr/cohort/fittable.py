"""Refusals and notices that depend on who is complete."""

from collections.abc import Iterator

import numpy as np

from bdtr.cohort.cohort import Cohort, StageFlow
from bdtr.cohort.covariate_notices import covariate_notices, outcome_notices
from bdtr.runtime.errors import InputError, Notice
from bdtr.study.names import counted, listing

MIN_RESPONDENTS = 20
MIN_ARM = 5
TINY_ARM, TINY_ARM_SHARE = 20, 0.02
FEW_MISSING = 20
FEW_SWITCH_SHARE = 0.1


def check_fittable(cohort: Cohort, *, models_missingness: bool) -> list[Notice]:
    """Raise InputError if no sound fit is possible. The result leaves out `cohort.notices`.

    A method that does not model missingness is judged on the patients with nothing missing.
    """
    notices, flows = [], cohort.flow()
    gaps = _gaps(flows)
    if models_missingness:
        for flow in flows:
            _check_missingness_is_declared(cohort, flow, flows)
    kept = cohort.complete(1) if models_missingness else cohort.responded(len(flows))
    if not kept.all():
        notices.append(_left_out(cohort.size, int(kept.sum()), flows, models_missingness))
        cohort = cohort.take(kept)
        flows = cohort.flow()
    for flow in flows:
        notices += _check_arms(cohort, flow.stage, gaps)
    _check_outcome_varies(cohort)
    for flow in flows:
        notices += _check_missingness_model(cohort, flow)
        notices += _switch_notices(cohort, flow)
    return [*notices, *covariate_notices(cohort), *outcome_notices(cohort)]


def _gaps(flows: list[StageFlow]) -> str:
    """The columns with most missing cells, for a message."""
    counts = [item for flow in flows for item in flow.missing_by_column.items()]
    counts.sort(key=lambda item: -item[1])
    return ", ".join(f"{name!r} for {count:,}" for name, count in counts[:5])


def _check_missingness_is_declared(cohort: Cohort, flow: StageFlow, flows: list[StageFlow]) -> None:
    stage, missing = cohort.study.stages[flow.stage - 1], flow.complete - flow.respondents
    if not missing or stage.instruments or stage.gamma is not None:
        return
    if flow.stage == len(flows):
        lack = f"no final outcome ({stage.outcome!r} is missing)"
    else:
        following = flows[flow.stage]
        last_outcome = cohort.study.stages[-1].outcome
        names = [name for name in following.missing_by_column if name != last_outcome]
        lack = (
            f"no pseudo-outcome, because they are incomplete at stage {following.stage} "
            f"(missing: {listing(names)})"
        )
    raise InputError(
        f"Stage {flow.stage}: {missing:,} of {flow.complete:,} patients have {lack}, and the study "
        f"does not say how to allow for that. Choose one option for stage {flow.stage}:\n"
        "  - instruments = [...]: variables of this stage's history, or its treatment, that "
        "predict the outcome but, given it and the other variables, not whether it is missing. "
        "γ is then estimated.\n"
        "  - gamma = 0: assume missing at random. Another number fixes how much the chance of "
        "being missing depends on the outcome.\n"
        "  - the method 'cc-acfbl', which drops the incomplete patients and can be biased."
    )


def _left_out(size: int, kept: int, flows: list[StageFlow], models_missingness: bool) -> Notice:
    if models_missingness:
        reason = f"are incomplete at stage 1 and are left out (missing: {_gaps(flows[:1])})"
    else:
        reason = f"have a missing value and are left out by this method (missing: {_gaps(flows)})"
    return Notice(
        "left_out",
        f"{size - kept:,} of {size:,} patients {reason}.",
        "The results describe the others, who may differ from them.",
        is_warning=kept < 0.95 * size,
    )


def _check_arms(cohort: Cohort, stage: int, gaps: str) -> Iterator[Notice]:
    name = cohort.study.stages[stage - 1].treatment
    given = cohort.columns[name][cohort.responded(stage)]
    cause = f" Values are missing in {gaps}; consider leaving such columns out." if gaps else ""
    if len(given) < MIN_RESPONDENTS:
        raise InputError(
            f"Stage {stage}: too few patients. The fit needs at least {MIN_RESPONDENTS} with a "
            f"complete history and outcome, and has {len(given)}.{cause}"
        )
    for code, label in enumerate(cohort.variables[name].levels or ()):
        count = int((given == code).sum())
        found = f"{name!r} is {label!r} for only {count:,} of {len(given):,} respondents"
        if count < MIN_ARM:
            raise InputError(
                f"Stage {stage}: {found}; each arm needs at least {MIN_ARM}. Add patients, or "
                f"leave this decision out of the study.{cause}"
            )
        if count < max(TINY_ARM, TINY_ARM_SHARE * len(given)):
            advice = "The rule rests on those few patients; keep it simple and read it with care."
            yield Notice("tiny_arm", f"{found}.", advice, stage)


def _check_outcome_varies(cohort: Cohort) -> None:
    outcome = cohort.outcome[cohort.responded(len(cohort.study.stages))]
    # A sum of stage outcomes can be constant but for rounding.
    if np.ptp(outcome) <= 1e-14 * np.abs(outcome).max():
        raise InputError(
            f"The final outcome is {outcome[0]:g} for every complete patient, so no treatment is "
            "better than another. Check the study's outcome columns and combine."
        )


def _check_missingness_model(cohort: Cohort, flow: StageFlow) -> Iterator[Notice]:
    missing = flow.complete - flow.respondents
    instruments = cohort.study.stages[flow.stage - 1].instruments
    found = f"The outcome of this stage is unknown for {missing:,} of {flow.complete:,} patients"
    if missing and instruments:
        responded = cohort.responded(flow.stage)
        if all(np.ptp(cohort.columns[name][responded]) == 0 for name in instruments):
            raise InputError(
                f"Stage {flow.stage}: the instruments ({listing(instruments)}) are constant among "
                "respondents, so they say nothing about γ. Choose others, or fix gamma."
            )
        if missing < FEW_MISSING:
            advice = "With so few, fixing gamma = 0 in place of instruments changes little."
            message = f"{found}, too few to learn much about γ."
            yield Notice("few_missing", message, advice, flow.stage, is_warning=False)
    if missing > flow.respondents:
        advice = "The result leans heavily on the missingness model. Run a sensitivity analysis."
        message = f"{found} ({missing / flow.complete:.0%})."
        yield Notice("mostly_missing", message, advice, flow.stage)


def _switch_notices(cohort: Cohort, flow: StageFlow) -> Iterator[Notice]:
    if flow.stage == 1:
        return
    before, now = (stage.treatment for stage in cohort.study.stages[flow.stage - 2 : flow.stage])
    differs = (cohort.columns[before] != cohort.columns[now])[cohort.complete(flow.stage)]
    # Either pairing of the arms counts, since which label is "treated" is a convention.
    exceptions = int(min(differs.sum(), (~differs).sum()))
    if exceptions >= FEW_SWITCH_SHARE * flow.complete:
        return
    keeps_arm = exceptions == differs.sum()
    if cohort.variables[before].levels == (cohort.variables[now].levels or ())[::-1]:
        keeps_arm = not keeps_arm
    yield Notice(
        "few_switch",
        f"Only {exceptions:,} of {counted(flow.complete, 'patient')} "
        f"{'switch arm' if keeps_arm else 'stay in their arm'} between {before!r} and {now!r}.",
        "The separate effects of the two treatments rest on those patients, who may be unusual.",
        flow.stage,
    )
