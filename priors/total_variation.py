"""Isotropic total variation."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from ..operators.arguments import (
    Shape,
    Values,
    as_values,
    finite_number,
    like_input,
    squared_modulus,
    whole_number,
)
from ..operators.compiled.jit import host_array, kernels_apply
from ..operators.differences import differences, differences_adjoint, differences_norm
from .base import CompositePrior, Weight, Weighted
from .kernels import tv as tv_kernels
from .regulariser import Regulariser


@dataclass(frozen=True)
class TV(Weighted, CompositePrior):
    """weight · Σ |∇x|, with forward differences, a zero last difference, and no pixel size.

    It spans the operator's spatial axes, or the last `axes`: so `axes=3` also ties a stack's slices together.
    For complex values, |∇x| is the length over their real and imaginary parts.
    """

    weight: Weight
    axes: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.axes is not None:
            whole_number(self.axes, "TV's axes")

    def for_images(self, shape: Shape) -> Self:
        return self.for_operator(shape, min(len(shape), 2))

    def for_operator(self, shape: Shape, spatial_axes: int) -> Self:
        return replace(self, axes=self.axes or spatial_axes)

    def _axes(self, available: int) -> int:
        if self.axes and self.axes > available:
            raise ValueError(
                f"TV has axes={self.axes}, but the image has only {available}; pass a stack of slices"
            )
        return self.axes or min(available, 2)

    def _value(self, x: Tensor) -> Tensor | float:
        if self._axes(x.ndim) == 2 and not x.is_complex() and kernels_apply(x):
            return self.weight * tv_kernels.total_variation(host_array(x).reshape(-1, *x.shape[-2:]))
        return self.weight * squared_modulus(self.transform(x)).sum(-self._axes(x.ndim) - 1).sqrt().sum(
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
        squared_ratio = (
            squared_modulus(y / self.weight).sum(-self._axes(y.ndim - 1) - 1, keepdim=True).clamp(min=1)
        )
        return y * squared_ratio.rsqrt()

    def zero_dual(self, x: Tensor) -> Tensor:
        axes = self._axes(x.ndim)
        return x.new_zeros(*x.shape[:-axes], axes, *x.shape[-axes:])

    def is_compiled(self, x: Tensor, y: Tensor) -> bool:
        return (
            self._axes(x.ndim) == 2
            and not x.is_complex()
            and bool(self.weight != 0)
            and kernels_apply(x, y, self.weight)
        )

    def dual_update(self, y: Tensor, x: Tensor, step: float) -> tuple[Tensor, Tensor]:
        if not self.is_compiled(x, y):
            return super().dual_update(y, x, step)
        images = host_array(x).reshape(-1, *x.shape[-2:])
        duals = host_array(y).reshape(-1, 2, *x.shape[-2:])
        new, adjoint, number = np.empty_like(duals), np.empty_like(images), images.dtype.type
        tv_kernels.dual_update(
            duals,
            images,
            number(step),
            number(tv_kernels.inverse(self.weight)),
            torch.get_num_threads(),
            new,
            adjoint,
        )
        return torch.from_numpy(new.reshape(y.shape)), torch.from_numpy(adjoint.reshape(x.shape))

    def prox(self, x: Values, step: float = 1.0, iterations: int = 300) -> Any:
        """TV denoising: the minimiser over u of ½‖u − x‖² + step · TV(u), by iterating on the dual."""
        image = as_values(x, "x")
        alone = Regulariser([self], tuple(image.shape))
        step = finite_number(step, "step", above=0)
        return like_input(alone.prox(image, step, alone.zero_duals(image), iterations)[0], x)
