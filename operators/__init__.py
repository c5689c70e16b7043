"""Linear operators: torch modules with an adjoint, whose rows can be partitioned into minibatches."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .adapters import as_operator
    from .base import Operator
    from .block_diagonal import BlockDiagonal
    from .blur.space_varying import SpaceVaryingBlur
    from .checks import check_operator
    from .convolution import Convolution, Downsample
    from .diagonal import Diagonal, Mask
    from .differences import FiniteDifferences
    from .fourier import FFT, Sense
    from .matrix import Matrix
    from .nufft import NUFFT
    from .random_matrices import random_matrix
    from .stacking import Stack
    from .tomography.cone import ConeBeam
    from .tomography.projector import FanBeam, ParallelBeam
    from .wavelets import Haar

# These are loaded on first use, so that a command loads only the operators that it needs.
_HOMES = {
    "as_operator": "adapters",
    "Operator": "base",
    "BlockDiagonal": "block_diagonal",
    "SpaceVaryingBlur": "blur.space_varying",
    "check_operator": "checks",
    "Convolution": "convolution",
    "Downsample": "convolution",
    "Diagonal": "diagonal",
    "Mask": "diagonal",
    "FiniteDifferences": "differences",
    "FFT": "fourier",
    "Sense": "fourier",
    "Matrix": "matrix",
    "NUFFT": "nufft",
    "random_matrix": "random_matrices",
    "Stack": "stacking",
    "ConeBeam": "tomography.cone",
    "FanBeam": "tomography.projector",
    "ParallelBeam": "tomography.projector",
    "Haar": "wavelets",
}
__all__ = [
    "FFT",
    "NUFFT",
    "BlockDiagonal",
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


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(importlib.import_module(f".{_HOMES[name]}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
