"""Huber's loss."""

from __future__ import annotations

import torch
from torch import Tensor

from ..base.arguments import finite_number
from ..operators.arguments import squared_modulus
from .base import Loss


class Huber(Loss):
    """A loss under which outliers pull little: ½ |z − b|² up to a residual of δ, and δ (|z − b| − δ / 2)
    beyond.

    Args:
        delta: δ, in the unit of b.

    Examples:
        >>> import numpy as np
        >>> import imsolve
        >>> from imsolve.losses import Huber
        >>> imsolve.solve(np.ones((3, 1)), np.array([1.0, 1, 100]), loss=Huber(1.0)).x.round(1).tolist()
        [1.5]
    """

    name = "huber"
    takes_complex = True

    def __init__(self, delta: float = 1.0) -> None:
        self.delta = finite_number(delta, "delta", above=0)

    def _clipped(self, values: Tensor) -> Tensor:
        return values / (values.abs() / self.delta).clamp(min=1)

    def value(self, z: Tensor, b: Tensor) -> Tensor:
        size = (z - b).abs()
        return torch.where(size <= self.delta, size.square() / 2, self.delta * (size - self.delta / 2))

    def gradient(self, z: Tensor, b: Tensor) -> Tensor:
        return self._clipped(z - b)

    def curvature(self, b: Tensor) -> float:
        return 1.0

    def prox_conjugate(self, v: Tensor, step: float | Tensor, b: Tensor) -> Tensor:
        return self._clipped((v - step * b) / (1 + step))

    def conjugate(self, y: Tensor, b: Tensor) -> Tensor:
        return 0.5 * squared_modulus(y) + (y.conj() * b).real

    def __repr__(self) -> str:
        return f"Huber({self.delta})"
