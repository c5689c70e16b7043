"""Isotropic total variation."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from numba import prange
from torch import Tensor

from ..operators.arguments import Shape, as_tensor, finite_number, like_input
from ..operators.compiled.jit import host_array, kernels_apply, serial, threaded
from ..operators.differences import differences, differences_adjoint, differences_norm
from .base import CompositePrior, Weight, Weighted
from .regulariser import Regulariser


@dataclass(frozen=True)
class TV(Weighted, CompositePrior):
    """weight · Σ |∇x|, with forward differences, a zero last difference, and no pixel size.

    It acts on the last two axes, so on each channel or slice alone, or on a signal's only axis.
    `axes=3` also ties neighbouring slices together.
    """

    weight: Weight
    axes: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.axes not in (None, 1, 2, 3):
            raise ValueError(f"TV's axes must be 1, 2 or 3, not {self.axes!r}")

    def for_images(self, shape: Shape) -> Self:
        return replace(self, axes=self.axes or min(len(shape), 2))

    def _axes(self, available: int) -> int:
        if self.axes and self.axes > available:
            raise ValueError(
                f"TV has axes={self.axes}, but the image has only {available}; pass a stack of slices"
            )
        return self.axes or min(available, 2)

    def _value(self, x: Tensor) -> Tensor | float:
        if self._axes(x.ndim) == 2 and kernels_apply(x):
            return self.weight * _total_variation(host_array(x).reshape(-1, *x.shape[-2:]))
        return self.weight * self.transform(x).square().sum(-self._axes(x.ndim) - 1).sqrt().sum(
            dtype=torch.float64
        )

    def transform(self, x: Tensor) -> Tensor:
        return differences(x, self._axes(x.ndim))

    def transform_adjoint(self, y: Tensor) -> Tensor:
        return differences_adjoint(y, self._axes(y.ndim - 1))

    def transform_norm(self, shape: Shape) -> float:
        return differences_norm(shape[-self._axes(len(shape)) :])

    def dual_prox(self, y: Tensor, step: float) -> Tensor:
        if self.weight == 0:
            return y * self.weight
        # Clamping the square keeps the root's derivative finite in flat regions.
        excess = (y / self.weight).square().sum(-self._axes(y.ndim - 1) - 1, keepdim=True).clamp(min=1)
        return y * excess.rsqrt()

    def ascend(self, y: Tensor, x: Tensor, step: float) -> tuple[Tensor, Tensor]:
        if self._axes(x.ndim) != 2 or self.weight == 0 or not kernels_apply(x, y, self.weight):
            return super().ascend(y, x, step)
        images = host_array(x).reshape(-1, *x.shape[-2:])
        duals = host_array(y).reshape(-1, 2, *x.shape[-2:])
        new, adjoint, number = np.empty_like(duals), np.empty_like(images), images.dtype.type
        _ascend(
            duals, images, number(step), number(1 / float(self.weight)), torch.get_num_threads(), new, adjoint
        )
        return torch.from_numpy(new.reshape(y.shape)), torch.from_numpy(adjoint.reshape(x.shape))

    def prox(self, x: Any, step: float = 1.0, iterations: int = 300) -> Any:
        """TV denoising: the minimiser over u of ½‖u − x‖² + step · TV(u), by iterating on the dual."""
        image = as_tensor(x, "x")
        alone = Regulariser([self], tuple(image.shape))
        step = finite_number(step, "step", above=0)
        return like_input(alone.prox(image, step, alone.zero_duals(image), iterations)[0], x)


@serial
def _ascend_row(y: Any, x: Any, row: int, step: Any, inverse_weight: Any, down: Any, right: Any) -> None:
    one, last = x.dtype.type(1), x.shape[1] - 1
    here, below, old_down, old_right = x[row], x[min(row + 1, len(x) - 1)], y[0, row], y[1, row]
    for column in range(last):
        a = old_down[column] + step * (below[column] - here[column])
        b = old_right[column] + step * (here[column + 1] - here[column])
        p, q = a * inverse_weight, b * inverse_weight
        shrink = one / np.sqrt(max(p * p + q * q, one))
        down[column], right[column] = a * shrink, b * shrink
    a = old_down[last] + step * (below[last] - here[last])
    down[last], right[last] = a / max(abs(a * inverse_weight), one), 0


@serial
def _ascend_rows(
    y: Any, x: Any, first: int, end: int, step: Any, inverse_weight: Any, new: Any, adjoint: Any
) -> None:
    above = np.zeros(x.shape[1], x.dtype)
    if first > 0:  # Another thread owns the row above, so this one works it out again.
        _ascend_row(y, x, first - 1, step, inverse_weight, above, np.empty_like(above))
    for row in range(first, end):
        down, right, out = new[0, row], new[1, row], adjoint[row]
        _ascend_row(y, x, row, step, inverse_weight, down, right)
        out[0] = above[0] - down[0] - right[0]
        for column in range(len(out) - 1):
            out[column + 1] = above[column + 1] - down[column + 1] + right[column] - right[column + 1]
        above = down


@threaded
def _ascend(y: Any, x: Any, step: Any, inverse_weight: Any, parts: int, new: Any, adjoint: Any) -> None:
    """`CompositePrior.ascend` in one sweep. The dual of each zero last difference must be zero."""
    rows = x.shape[1]
    for task in prange(len(x) * parts):
        item, part = divmod(np.int64(task), parts)
        first, end = rows * part // parts, rows * (part + 1) // parts
        _ascend_rows(y[item], x[item], first, end, step, inverse_weight, new[item], adjoint[item])


@serial
def _total_variation(images: Any) -> float:
    total = 0.0
    for x in images:
        for row in range(len(x)):
            here, below = x[row], x[min(row + 1, len(x) - 1)]
            for column in range(len(here) - 1):
                a, b = below[column] - here[column], here[column + 1] - here[column]
                total += np.sqrt(a * a + b * b)
            total += abs(below[-1] - here[-1])
    return total
