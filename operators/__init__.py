"""Linear operators: torch modules with an adjoint, whose rows can be dealt into minibatches."""

from .adapters import as_operator
from .base import Operator
from .blur.space_varying import SpaceVaryingBlur
from .checks import check_operator
from .differences import FiniteDifferences
from .haar import Haar
from .matrix import Matrix
from .random_matrices import random_matrix
from .tomography.projector import FanBeam, ParallelBeam

__all__ = [
    "FanBeam",
    "FiniteDifferences",
    "Haar",
    "Matrix",
    "Operator",
    "ParallelBeam",
    "SpaceVaryingBlur",
    "as_operator",
    "check_operator",
    "random_matrix",
]
