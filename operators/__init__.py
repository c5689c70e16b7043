"""Linear operators: torch modules with an adjoint, whose rows can be dealt into minibatches."""

from .base import Operator
from .differences import FiniteDifferences
from .haar import Haar
from .matrix import Matrix
from .tomography.projector import FanBeam, ParallelBeam

__all__ = ["FanBeam", "FiniteDifferences", "Haar", "Matrix", "Operator", "ParallelBeam"]
