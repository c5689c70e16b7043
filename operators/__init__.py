"""Linear operators: torch modules with an adjoint, whose rows can be partitioned into minibatches."""

from . import algebra as algebra
from .adapters import as_operator
from .base import Operator
from .blur.space_varying import SpaceVaryingBlur
from .checks import check_operator
from .convolution import Convolution, Downsample
from .diagonal import Diagonal, Mask
from .differences import FiniteDifferences
from .fourier import FFT, Sense
from .matrix import Matrix
from .random_matrices import random_matrix
from .stacking import Stack
from .tomography.cone import ConeBeam
from .tomography.projector import FanBeam, ParallelBeam
from .wavelets import Haar

__all__ = [
    "FFT",
    "ConeBeam",
    "Convolution",
    "Diagonal",
    "Downsample",
    "FanBeam",
    "FiniteDifferences",
    "Haar",
    "Mask",
    "Matrix",
    "Operator",
    "ParallelBeam",
    "Sense",
    "SpaceVaryingBlur",
    "Stack",
    "as_operator",
    "check_operator",
    "random_matrix",
]
