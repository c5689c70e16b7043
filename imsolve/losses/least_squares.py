from __future__ import annotations

from torch import Tensor

from ..operators.arguments import squared_modulus
from .base import Loss


class LeastSquares(Loss):
    """½ |z − b|²: the negative log-likelihood under Gaussian noise, with weights inverse to its variance."""

    name = "least-squares"
    takes_complex = True
    form = "squares"

    def value(self, z: Tensor, b: Tensor) -> Tensor:
        return 0.5 * squared_modulus(z - b)

    def gradient(self, z: Tensor, b: Tensor) -> Tensor:
        return z - b

    def curvature(self, b: Tensor) -> float:
        return 1.0

    def prox_conjugate(self, v: Tensor, step: float | Tensor, b: Tensor) -> Tensor:
        return (v - step * b) / (1 + step)

    def conjugate(self, y: Tensor, b: Tensor) -> Tensor:
        return 0.5 * squared_modulus(y) + (y.conj() * b).real
