"""Forward differences with a zero last difference."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..base.arguments import Shape, ShapeLike, as_shape
from .base import Operator


def differences(x: Tensor, axes: int, spacing: Sequence[float] | None = None) -> Tensor:
    """Return the differences along each of the last `axes` axes, over their `spacing`, on a new axis just
    before those.
    """
    parts = [torch.diff(x, dim=axis, append=x.narrow(axis, -1, 1)) for axis in range(-axes, 0)]
    return torch.stack(
        parts if spacing is None else [part * (1 / step) for part, step in zip(parts, spacing, strict=True)],
        dim=-axes - 1,
    )


def differences_adjoint(y: Tensor, axes: int, spacing: Sequence[float] | None = None) -> Tensor:
    total = torch.zeros_like(y.select(-axes - 1, 0))
    for axis in range(-axes, 0):
        inner, step = y.shape[axis] - 1, 1 if spacing is None else spacing[axis]
        part = y.select(-axes - 1, axis).narrow(axis, 0, inner)
        total.narrow(axis, 0, inner).sub_(part, alpha=1 / step)
        total.narrow(axis, y.shape[axis] - inner, inner).add_(part, alpha=1 / step)
    return total


def differences_norm(shape: Shape, spacing: Sequence[float] | None = None) -> float:
    steps = spacing or [1] * len(shape)
    return math.hypot(
        *(
            2 * math.sin(math.pi * (size - 1) / (2 * size)) / step
            for size, step in zip(shape, steps, strict=True)
        )
    )


class FiniteDifferences(Operator):
    """The discrete gradient: x(n + 1) − x(n) along each axis, and zero at the last pixel.

    Args:
        shape: The image's shape. The result has one more axis, before those.

    Examples:
        >>> import numpy as np
        >>> from imsolve.operators import FiniteDifferences
        >>> FiniteDifferences((3,))(np.array([1.0, 4, 9])).tolist()
        [[3.0, 5.0, 0.0]]
    """

    batched = True

    def __init__(self, shape: ShapeLike) -> None:
        shape = as_shape(shape, "shape")
        super().__init__(shape, (len(shape), *shape), torch.float32)

    def forward(self, x: Tensor) -> Tensor:
        return differences(x, len(self.in_shape))

    def adjoint(self, y: Tensor) -> Tensor:
        return differences_adjoint(y, len(self.in_shape))

    def norm(self) -> float:
        return differences_norm(self.in_shape)

    def norm_bound(self) -> float:
        return self.norm()
