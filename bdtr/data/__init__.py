"""From a DataFrame and a study to validated arrays."""

from bdtr.data.building import build_cohort
from bdtr.data.cohort import Cohort, StageFlow, Variable, decode
from bdtr.data.fittable import check_fittable
from bdtr.data.long_format import to_wide
from bdtr.data.patients import EncodedPatients, encode_patients
from bdtr.study import Label

__all__ = [
    "Cohort",
    "EncodedPatients",
    "Label",
    "StageFlow",
    "Variable",
    "build_cohort",
    "check_fittable",
    "decode",
    "encode_patients",
    "to_wide",
]
