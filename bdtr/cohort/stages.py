"""One stage's patients as plain arrays: what every part of a method works on."""

from dataclasses import dataclass

import numpy as np

from bdtr.cohort import Cohort
from bdtr.numerics.arrays import Columns, Floats, Indices, Mask, snap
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
    """The patients of S_t. Respondents (R = 1) come first, so `[:respondents]` selects them."""

    study: Study
    number: int
    # Positions in the cohort.
    rows: Indices
    respondents: int
    columns: Columns
    features: dict[str, Feature]
    # +1 for the treated arm, −1 for the other.
    treatment: Floats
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

    @property
    def responded(self) -> Mask:
        return np.arange(self.size) < self.respondents

    def varying(self, names: tuple[str, ...] | None = None) -> list[Feature]:
        """The features of `names` (default: the history) that are not constant, in name order."""
        names = self.study.history(self.number) if names is None else names
        return [self.features[name] for name in sorted(names) if self.features[name].varies]

    def padded(self, values: Floats) -> Floats:
        """Respondents' values along the last axis, with zeros for everyone else."""
        full = np.zeros((*values.shape[:-1], self.size))
        full[..., : self.respondents] = values
        return full


def stage_data(cohort: Cohort) -> list[StageData]:
    """Every stage of a cohort. Stage t's respondents are stage t+1's patients, in order."""
    study, scale = cohort.study, outcome_scale(cohort)
    numbers = range(1, len(study.stages) + 1)
    order = _canonical_order(cohort, scale)
    stages = []
    for number in numbers:
        rows = order[: int(cohort.complete(number).sum())]
        treatment = study.stages[number - 1].treatment
        columns = {name: cohort.columns[name][rows] for name in (*study.history(number), treatment)}
        banked = banked_outcome(study, number, columns, len(rows))
        stages.append(
            StageData(
                study=study,
                number=number,
                rows=rows,
                respondents=int(cohort.responded(number).sum()),
                columns=columns,
                features={
                    name: learn_feature(
                        name, values, categorical=cohort.variables[name].levels is not None
                    )
                    for name, values in columns.items()
                },
                treatment=2 * columns[treatment] - 1,
                banked=snap((banked - banked.mean()) / scale.unit),
                banked_centre=float(banked.mean()),
                scale=scale,
            )
        )
    return stages


def _canonical_order(cohort: Cohort, scale: OutcomeScale) -> Indices:
    """Patients by how long they stay complete, then by their data.

    Each S_t is then a leading slice, and no result depends on the order of the table's rows.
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
