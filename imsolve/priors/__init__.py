"""What is known of the image beforehand. `imsolve.solve` takes one prior, or a list to add up."""

from .base import CompositePrior, ProxPrior, SmoothPrior
from .bm3d.prior import BM3D
from .composite import Composite
from .constraints import Box, L1Ball, NonNegative, NuclearBall
from .denoiser import Denoiser
from .low_rank import LowRank
from .relative_difference import RelativeDifference
from .smooth import Tikhonov
from .sparsity import L1, GroupL1, HaarL1
from .tgv import TGV
from .total_variation import TV, HuberTV
from .wavelets import WaveletL1

__all__ = [
    "BM3D",
    "L1",
    "TGV",
    "TV",
    "Box",
    "Composite",
    "CompositePrior",
    "Denoiser",
    "GroupL1",
    "HaarL1",
    "HuberTV",
    "L1Ball",
    "LowRank",
    "NonNegative",
    "NuclearBall",
    "ProxPrior",
    "RelativeDifference",
    "SmoothPrior",
    "Tikhonov",
    "WaveletL1",
]
