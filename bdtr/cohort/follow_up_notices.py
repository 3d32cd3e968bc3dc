"""The warning for a horizon that few patients reach."""

from collections.abc import Iterator

import numpy as np

from bdtr.cohort.cohort import Cohort
from bdtr.runtime.errors import Notice

# The usual point at which to stop reading a Kaplan–Meier curve.
FEW_AT_RISK = 10


def follow_up_notices(cohort: Cohort) -> Iterator[Notice]:
    """An arm with no one censored is known to the end, however few are left."""
    if (follow_up := cohort.follow_up) is None:
        return
    horizon = follow_up.spec.horizon
    for number in cohort.numbers:
        treatment, found, reach = cohort.treatment(number), [], horizon
        for arm, label in enumerate(treatment.levels or ()):
            given = cohort.complete(number) & (cohort.columns[treatment.name] == arm)
            times = np.sort(follow_up.time[given & ~np.isnan(follow_up.time)])
            left = int((times >= horizon).sum())
            if left < FEW_AT_RISK and follow_up.censored[given].any():
                found.append(f"{left} of {given.sum():,} on {label!r}")
                reach = min(reach, times[-FEW_AT_RISK:][0])
        if found:
            rounded = np.format_float_positional(reach, 3, fractional=False, trim="-")
            yield Notice(
                "few_at_risk",
                f"Few patients remain at risk at the horizon of {horizon:g}: {', '.join(found)}.",
                "They stand for all who were censored, so late survival may be understated and "
                f"its interval too narrow. At {rounded}, each arm has about {FEW_AT_RISK}.",
                number,
            )
