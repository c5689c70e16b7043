"""The functions of `imsolve.scans` that need a solver. They live with the survey, and are only named here."""

from ..ct.survey.extent import field_size, padded
from ..ct.survey.weight import choose_tv_weight

__all__ = ["choose_tv_weight", "field_size", "padded"]
