"""Coding a treatment column as arms."""

import numpy as np

from bdtr.cohort.encoding import Encoded, RawColumn, check_finite, checked_labels
from bdtr.cohort.labels import default_arms, label_key, read_label
from bdtr.cohort.suspect_codes import label_notices
from bdtr.study import Label
from bdtr.study.names import counted, listing, suggestion


def encode_treatment(column: RawColumn, treated: Label | None) -> Encoded:
    labelled = checked_labels(column)
    labels = labelled.labels
    if len(labels) != 2:
        counts = zip(labels[:6], labelled.counts().tolist(), strict=False)
        found = ", ".join(f"{label!r} ({counted(count, 'patient')})" for label, count in counts)
        remedy = (
            "A rule cannot be learnt unless both arms were given."
            if len(labels) == 1
            else "Correct misspelt labels, merge arms, or declare a missing code under missing."
        )
        raise column.fault(
            f"is a treatment and must have exactly two values, but has {len(labels):,}: {found}"
            f"{', …' if len(labels) > 6 else '.'} {remedy}"
        )
    check_finite(column, labelled.numbers())
    arms = default_arms(*labels) if treated is None else _declared_arms(column, labels, treated)
    values = labelled.per_row((arms.index(label) for label in labels), np.nan, float)
    return Encoded(values, arms, label_notices(column.name, column.stage, labelled))


def _declared_arms(
    column: RawColumn, labels: tuple[Label, ...], treated: Label
) -> tuple[Label, Label]:
    keys, wanted = [label_key(label) for label in labels], read_label(treated)
    if wanted is None or label_key(wanted) not in keys:
        raise column.fault(
            f"holds {listing(labels)}, but the study has treated = {treated!r}."
            f"{suggestion(treated, map(str, labels))} Set treated to one of the two."
        )
    place = keys.index(label_key(wanted))
    return labels[1 - place], labels[place]
