"""What is known of the image beforehand. `imsolve.solve` takes one prior, or a list to add up."""

from .base import CompositePrior, ProxPrior
from .constraints import Box, NonNegative
from .sparsity import L1, HaarL1
from .total_variation import TV

__all__ = ["L1", "TV", "Box", "CompositePrior", "HaarL1", "NonNegative", "ProxPrior"]
