"""Forward differences with a zero last difference."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .arguments import Shape, ShapeLike, as_shape
from .base import Operator


def differences(x: Tensor, axes: int) -> Tensor:
    """The differences along each of the last `axes` axes, on a new axis just before those."""
    parts = [torch.diff(x, dim=axis, append=x.narrow(axis, -1, 1)) for axis in range(-axes, 0)]
    return torch.stack(parts, dim=-axes - 1)


def differences_adjoint(y: Tensor, axes: int) -> Tensor:
    total = torch.zeros_like(y.select(-axes - 1, 0))
    for axis, part in zip(range(-axes, 0), y.unbind(-axes - 1), strict=True):
        zero = torch.zeros_like(part.narrow(axis, 0, 1))
        total = total - torch.diff(
            part.narrow(axis, 0, part.shape[axis] - 1), dim=axis, prepend=zero, append=zero
        )
    return total


def differences_norm(shape: Shape) -> float:
    return math.sqrt(sum(4 * math.sin(math.pi * (size - 1) / (2 * size)) ** 2 for size in shape))


class FiniteDifferences(Operator):
    """The discrete gradient, from `shape` to `(len(shape), *shape)`."""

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
