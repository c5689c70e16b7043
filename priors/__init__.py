"""What is known of the image beforehand. `imsolve.solve` takes one prior, or a list to add up."""

from .base import CompositePrior, ProxPrior, SmoothPrior
from .bm3d.prior import BM3D
from .composite import Composite
from .constraints import Box, L1Ball, NonNegative, NuclearBall
from .denoiser import Denoiser
from .sparsity import L1, GroupL1, HaarL1
from .total_variation import TV

__all__ = [
    "BM3D",
    "L1",
    "TV",
    "Box",
    "Composite",
    "CompositePrior",
    "Denoiser",
    "GroupL1",
    "HaarL1",
    "L1Ball",
    "NonNegative",
    "NuclearBall",
    "ProxPrior",
    "SmoothPrior",
]
