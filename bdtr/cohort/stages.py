"""One stage's patients as plain arrays: what every part of a method works on."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bdtr.cohort import Cohort
from bdtr.numerics.arms import arm_codes
from bdtr.numerics.arrays import Columns, Floats, Indices, Mask, indexer, snap
from bdtr.numerics.kernels.features import Feature, learn_feature
from bdtr.study import Stage, Study


@dataclass(frozen=True)
class OutcomeScale:
    """Inside a fit the outcome is standardised and larger is better: user = centre + unit·inner."""

    centre: float
    unit: float

    def inner(self, values: Floats) -> Floats:
        return snap((values - self.centre) / self.unit)

    def user(self, values: Floats) -> Floats:
        return self.centre + self.unit * values


def outcome_scale(cohort: Cohort) -> OutcomeScale:
    seen = np.sort(cohort.outcome[cohort.responded(len(cohort.study.stages))])
    sign = 1 if cohort.study.goal == "maximize" else -1
    return OutcomeScale(float(seen.mean()), sign * (float(seen.std()) or 1.0))


def banked_outcome(study: Study, number: int, columns: Columns, rows: int) -> Floats:
    """The part of a summed or averaged outcome that is already known at a stage (user's units)."""
    total = np.zeros(rows)
    if study.combine in ("sum", "mean"):
        for stage in study.stages[: number - 1]:
            if stage.outcome:
                total += columns[stage.outcome]
    if study.combine == "mean":
        total /= sum(stage.outcome is not None for stage in study.stages)
    return total


@dataclass(frozen=True)
class StageData:
    """The patients of S_t. Every array but `respondents` has one entry for each of them."""

    study: Study
    number: int
    # Positions in the cohort.
    rows: Indices
    # Positions here, ascending, of the patients who have a pseudo-outcome (R = 1).
    respondents: Indices
    # The stage whose Q-function gives that pseudo-outcome; 0 where it is the final outcome.
    next_decision: Indices
    # The final outcome on the inner scale; NaN where it is missing.
    outcome: Floats
    columns: Columns
    features: dict[str, Feature]
    arm: Indices
    arm_count: int
    # (arms, patients); None where anyone may have any arm.
    allowed: Mask | None
    # Sampling weights with a mean of one, and the independent unit that each patient is or is in.
    sampling: Floats
    units: Indices
    # `banked_outcome` on the inner scale, less `banked_centre` (user's units).
    banked: Floats
    banked_centre: float
    scale: OutcomeScale

    @property
    def spec(self) -> Stage:
        return self.study.stages[self.number - 1]

    @property
    def size(self) -> int:
        return len(self.rows)

    @cached_property
    def seen(self) -> Indices | slice:
        """Selects the respondents."""
        return indexer(self.respondents)

    @cached_property
    def responded(self) -> Mask:
        return self.padded(np.ones(len(self.respondents))) > 0

    @cached_property
    def is_clustered(self) -> bool:
        return len(np.unique(self.units)) < self.size

    @property
    def codes(self) -> Floats:
        """(patients, arms − 1) `arm_codes` of the arms received."""
        return arm_codes(self.arm_count)[self.arm]

    def varying(self, names: tuple[str, ...] | None = None) -> list[Feature]:
        """The features of `names` (default: the history) that are not constant, in name order."""
        names = self.study.history(self.number) if names is None else names
        return [self.features[name] for name in sorted(names) if self.features[name].varies]

    @property
    def rule_features(self) -> list[Feature]:
        names = self.study.rule_variables(self.number)
        return [self.features[name] for name in names if self.features[name].varies]

    def padded(self, values: Floats) -> Floats:
        """Respondents' values along the last axis, with zeros for everyone else."""
        full = np.zeros((*values.shape[:-1], self.size))
        full[..., self.seen] = values
        return full


def stage_data(cohort: Cohort) -> list[StageData]:
    """Every stage of a cohort, with the patients in one order throughout."""
    scale = outcome_scale(cohort)
    order = _canonical_order(cohort, scale)
    return [
        _one_stage(cohort, number, order, scale)
        for number in range(1, len(cohort.study.stages) + 1)
    ]


def _one_stage(cohort: Cohort, number: int, order: Indices, scale: OutcomeScale) -> StageData:
    study, places = cohort.study, np.flatnonzero(cohort.complete(number)[order])
    rows, treatment = order[places], study.stages[number - 1].treatment
    columns = {name: cohort.columns[name][rows] for name in (*study.history(number), treatment)}
    banked = banked_outcome(study, number, columns, len(rows))
    return StageData(
        study=study,
        number=number,
        rows=rows,
        respondents=np.flatnonzero(cohort.responded(number)[rows]),
        next_decision=np.full(len(rows), (number + 1) % (len(study.stages) + 1)),
        outcome=scale.inner(cohort.outcome[rows]),
        columns=columns,
        features={
            name: learn_feature(name, values, categorical=cohort.variables[name].levels is not None)
            for name, values in columns.items()
        },
        arm=columns[treatment].astype(np.int8),
        arm_count=len(cohort.variables[treatment].levels or ()),
        allowed=None,
        sampling=np.ones(len(rows)),
        units=places,
        banked=snap((banked - banked.mean()) / scale.unit),
        banked_centre=float(banked.mean()),
        scale=scale,
    )


def _canonical_order(cohort: Cohort, scale: OutcomeScale) -> Indices:
    """Patients by how long they stay complete, then by their data.

    No result then depends on the order of the table's rows.
    """
    last = len(cohort.study.stages)
    reach = sum(cohort.complete(number).astype(int) for number in range(1, last + 1))
    outcomes = {stage.outcome for stage in cohort.study.stages}
    # Labels and the outcomes' sign can be recoded, so those columns only break the last ties.
    names = sorted(
        cohort.columns,
        key=lambda name: (name in outcomes, cohort.variables[name].levels is not None, name),
    )
    keys = [
        -(reach + cohort.responded(last)),
        scale.inner(cohort.outcome),
        *(cohort.columns[name] for name in names),
    ]
    return np.lexsort(keys[::-1])
