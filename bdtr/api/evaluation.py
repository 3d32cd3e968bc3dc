"""`bdtr.evaluate`: the held-out value of a method, or the value of a given regime."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from bdtr.analysis.regimes import GivenRule, fitted_choices, given_choices
from bdtr.analysis.valuation import Estimate, Valuation, Valuer
from bdtr.api.fit import Fit
from bdtr.cohort import Cohort, build_cohort
from bdtr.cohort.stages import StageData
from bdtr.numerics.arrays import Indices, Mask
from bdtr.numerics.draws import Draws
from bdtr.results.diagnostics.notices import stage_notices
from bdtr.results.diagnostics.stage import stage_result
from bdtr.results.fitting import fit_cohort
from bdtr.results.summary import labelled, notice_dicts, notice_lines
from bdtr.runtime.errors import InputError, Notice
from bdtr.runtime.notebook import as_html
from bdtr.runtime.parallel import run_in_order
from bdtr.study import Study
from bdtr.study.methods import POINT_TWIN
from bdtr.study.settings import Settings, check_count, make_settings

_MIN_HELD_OUT = 20


@dataclass(frozen=True, repr=False)
class Evaluation:
    """Values among the patients complete at stage 1. A positive improvement is always better."""

    subject: str
    seed: int
    patients: int
    value: Estimate
    observed_care: Estimate
    improvement: Estimate
    # One row for each split: value, observed_care, improvement.
    splits: pd.DataFrame
    # The fits learned on the training parts.
    regimes: tuple[Fit, ...]
    notices: tuple[Notice, ...]

    def to_dict(self) -> dict[str, Any]:
        return {
            "subject": self.subject,
            "seed": self.seed,
            "patients": self.patients,
            "value": asdict(self.value),
            "observed_care": asdict(self.observed_care),
            "improvement": asdict(self.improvement),
            "splits": self.splits.to_dict("records"),
            **notice_dicts(self.notices),
        }

    def _repr_html_(self) -> str:
        return as_html(str(self))

    def __repr__(self) -> str:
        verdict = "The data do not show an improvement over observed care."
        if self.improvement.low > 0:
            verdict = "The regime improves on observed care, if the study's assumptions hold."
        elif self.improvement.high < 0:
            verdict = "The regime does worse than observed care, if the study's assumptions hold."
        lines = [
            f"Value of {self.subject}, among the {self.patients} patients complete at stage 1",
            labelled("Regime", str(self.value)),
            labelled("Observed", str(self.observed_care)),
            labelled("Improvement", str(self.improvement)),
            verdict,
            *notice_lines(self.notices),
        ]
        return "\n".join(lines)


def evaluate(
    data: pd.DataFrame,
    study: Study,
    *,
    method: str | None = None,
    rule: Fit | Sequence[GivenRule] | Callable[[int, pd.DataFrame], Any] | None = None,
    splits: int = 20,
    train_share: float = 0.5,
    seed: int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = True,
    **options: Any,
) -> Evaluation:
    """Estimate what a regime would achieve, and its paired improvement over observed care.

    method: learned afresh on the training part of each random split (default ee-acfbl), and
        valued on the other patients. `options` go to `fit`.
    rule: in place of a method, a regime that was not learned from these data, valued on all of
        them. It is a `Fit`; a function of (stage, patients) that returns treatment labels; or one
        entry for each stage: a label, a condition for the treated arm such as "age > 60", or a
        function of the patients.
    """
    if rule is not None and method is not None:
        raise InputError("Give either `method` or `rule`, not both.")
    settings = make_settings(method=method or POINT_TWIN, seed=seed, **options)
    check_count("splits", splits, 1)
    if not isinstance(train_share, Real) or not 0.1 <= float(train_share) <= 0.9:
        raise InputError(f"train_share must be from 0.1 to 0.9; received {train_share!r}.")
    cohort = build_cohort(data, study)
    valuer = Valuer(cohort, settings)
    stages = [step.stage for step in valuer.steps]
    notices = [*cohort.notices, *valuer.notices]
    for step, flow in zip(valuer.steps, cohort.flow(), strict=True):
        notices += stage_notices(stage_result(step, flow), cohort.treatment(flow.stage))

    regimes: list[Fit] = []
    if rule is not None:
        subject = "the given regime"
        pairs = [
            (valuer.value(given_choices(rule, cohort, stages, notices)), valuer.observed_care())
        ]
    else:
        subject = f"{settings.method} on held-out patients ({splits} splits)"
        masks = list(
            _training_masks(cohort.size, stages, splits, float(train_share), settings.seed)
        )
        regimes = run_in_order(
            partial(_learn, cohort, settings),
            [np.flatnonzero(mask) for mask in masks],
            workers=workers,
            scheduler=scheduler,
            progress=progress,
            description="Splits",
        )
        pairs = [
            (valuer.value(fitted_choices(fit, cohort, stages), ~mask), valuer.observed_care(~mask))
            for fit, mask in zip(regimes, masks, strict=True)
        ]
    maximizes = study.goal == "maximize"
    columns = {
        "value": [value for value, _ in pairs],
        "observed_care": [observed for _, observed in pairs],
        "improvement": [value - seen if maximizes else seen - value for value, seen in pairs],
    }
    return Evaluation(
        subject=f"{subject} [{study.title}]" if study.title else subject,
        seed=settings.seed,
        patients=stages[0].size,
        splits=pd.DataFrame(
            {name: [part.value for part in parts] for name, parts in columns.items()}
        ),
        regimes=tuple(regimes),
        notices=tuple(notices),
        **{name: _pool(parts) for name, parts in columns.items()},
    )


def _training_masks(
    size: int, stages: list[StageData], splits: int, share: float, seed: int
) -> Iterator[Mask]:
    """Over the cohort. Every second split mirrors the one before, so all are held out evenly."""
    rows, last = stages[0].rows, stages[-1].rows[stages[-1].seen]
    for split in range(splits):
        rank = Draws(1, seed).generator("split", split // 2).permutation(len(rows))
        mask = np.zeros(size, dtype=bool)
        mask[rows] = (len(rows) - 1 - rank if split % 2 else rank) < round(share * len(rows))
        if (held_out := (~mask[last]).sum()) < _MIN_HELD_OUT:
            raise InputError(
                f"A held-out part has only {held_out} complete patients, and "
                f"{_MIN_HELD_OUT} are needed. Lower train_share, or use a larger cohort."
            )
        yield mask


def _learn(cohort: Cohort, settings: Settings, rows: Indices) -> Fit:
    try:
        fit = fit_cohort(cohort.take(rows), settings)
    except InputError as error:
        raise InputError(
            f"A training part cannot be fitted; try a larger train_share. {error}"
        ) from error
    return Fit(replace(fit, patients=None))


def _pool(parts: list[Valuation]) -> Estimate:
    """The mean over splits.

    Averaged influences miss that a patient held out in one split trains the rule in another, which
    matters when effects are weak. One split's variance, less the variance between splits, does not.
    """
    values = np.array([part.value for part in parts])
    variance = Valuation(0, np.mean([part.influence for part in parts], axis=0)).variance
    variance = max(variance, np.mean([part.variance for part in parts]) - values.var())
    return Estimate.normal(values.mean(), variance)
