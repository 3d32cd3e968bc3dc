"""What a summary says of a study's outcome, and of its events and censoring."""

from collections.abc import Iterator

from bdtr.cohort import StageFlow
from bdtr.study import Study


def goal_text(study: Study) -> str:
    outcome = study.survival.description if study.survival else "outcome"
    return f"the goal is to {study.goal} the {outcome}"


def survival_lines(study: Study) -> Iterator[str]:
    if (spec := study.survival) is None:
        return
    units = "Values are chances, and an effect is a difference in that chance."
    if spec.measure == "mean":
        units = f"Values are times in the units of {spec.time!r}, and an effect is the time gained."
    yield f"The event is {spec.event!r}. {units}"


def follow_up_rows(flow: StageFlow) -> Iterator[tuple[str, str]]:
    """Those before the next decision and the horizon."""
    for label, counts in (("Events", flow.events_by_arm), ("Censored", flow.censored_by_arm)):
        if counts:
            by_arm = ", ".join(f"{count} on {arm}" for arm, count in counts.items())
            yield label, f"{sum(counts.values())} in this stage ({by_arm})"
