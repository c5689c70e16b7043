"""Linear operators: torch modules with an adjoint, whose rows can be partitioned into minibatches."""

from . import algebra as algebra
from .adapters import as_operator
from .base import Operator
from .blur.space_varying import SpaceVaryingBlur
from .checks import check_operator
from .differences import FiniteDifferences
from .matrix import Matrix
from .random_matrices import random_matrix
from .tomography.cone import ConeBeam
from .tomography.projector import FanBeam, ParallelBeam
from .wavelets import Haar

__all__ = [
    "ConeBeam",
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
