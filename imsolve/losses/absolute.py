"""The ℓ1 loss."""

from __future__ import annotations

from torch import Tensor

from .base import Loss


class Absolute(Loss):
    """|z − b|, under which an outlier pulls no harder than any other measurement. Its name is "absolute".

    It suits impulse noise and dead pixels. It has no curvature, so SPDHG is the solver that takes it.

    Examples:
        >>> import numpy as np, imsolve
        >>> median = imsolve.solve(np.ones((5, 1)), np.array([1.0, 2, 3, 4, 100]), loss="absolute").x
        >>> round(float(median[0]), 2)
        3.0
    """

    name = "absolute"
    takes_complex = True

    def value(self, z: Tensor, b: Tensor) -> Tensor:
        return (z - b).abs()

    def prox_conjugate(self, v: Tensor, step: float | Tensor, b: Tensor) -> Tensor:
        # φ*(y) = ⟨y, b⟩ within the unit ball, so this is a shift and a projection.
        shifted = v - step * b
        return shifted / shifted.abs().clamp(min=1)

    def conjugate(self, y: Tensor, b: Tensor) -> Tensor:
        return (y.conj() * b).real
