"""The least-squares loss."""

from __future__ import annotations

from torch import Tensor

from ..operators.arguments import squared_modulus
from .base import Loss


class LeastSquares(Loss):
    """The default loss, ½ |z − b|². Its name is "least-squares".

    It is the negative log-likelihood under Gaussian noise, with weights inverse to the variance.

    Examples:
        >>> import numpy as np
        >>> import imsolve
        >>> from imsolve.losses import LeastSquares
        >>> imsolve.solve(np.ones((2, 1)), np.array([1.0, 3.0]), loss=LeastSquares()).x.round(2).tolist()
        [2.0]
    """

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
