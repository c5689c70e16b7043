"""Isotropic total variation."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from ..operators.arguments import Shape, as_tensor, finite_number, like_input
from ..operators.compiled.jit import host_array, kernels_apply
from ..operators.differences import differences, differences_adjoint, differences_norm
from . import tv_kernels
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
            return self.weight * tv_kernels.total_variation(host_array(x).reshape(-1, *x.shape[-2:]))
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

    def is_compiled(self, x: Tensor, y: Tensor) -> bool:
        return self._axes(x.ndim) == 2 and bool(self.weight != 0) and kernels_apply(x, y, self.weight)

    def ascend(self, y: Tensor, x: Tensor, step: float) -> tuple[Tensor, Tensor]:
        if not self.is_compiled(x, y):
            return super().ascend(y, x, step)
        images = host_array(x).reshape(-1, *x.shape[-2:])
        duals = host_array(y).reshape(-1, 2, *x.shape[-2:])
        new, adjoint, number = np.empty_like(duals), np.empty_like(images), images.dtype.type
        tv_kernels.ascend(
            duals,
            images,
            number(step),
            number(tv_kernels.inverse(self.weight)),
            torch.get_num_threads(),
            new,
            adjoint,
        )
        return torch.from_numpy(new.reshape(y.shape)), torch.from_numpy(adjoint.reshape(x.shape))

    def prox(self, x: Any, step: float = 1.0, iterations: int = 300) -> Any:
        """TV denoising: the minimiser over u of ½‖u − x‖² + step · TV(u), by iterating on the dual."""
        image = as_tensor(x, "x")
        alone = Regulariser([self], tuple(image.shape))
        step = finite_number(step, "step", above=0)
        return like_input(alone.prox(image, step, alone.zero_duals(image), iterations)[0], x)
