"""Isotropic total variation."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from ..base.arguments import Array, Shape, finite_number, refuse_gradient, whole_number
from ..operators.arguments import (
    Values,
    as_tensor,
    as_values,
    like_input,
    require_finite,
    squared_modulus,
    wide_sum,
)
from ..operators.compiled.jit import host_array, kernels_apply
from ..operators.compiled.triton_use import passes_check, probe, triton_applies
from ..operators.differences import differences, differences_adjoint, differences_norm
from ..operators.large import zeros
from ..operators.linalg import inner
from ..operators.scalars import Scalar
from .base import CompositePrior, Weighted, checked_weight
from .kernels import tv as tv_kernels
from .kernels import tv_volume
from .regulariser import Regulariser


@dataclass(frozen=True)
class TV(Weighted, CompositePrior):
    """Total variation: weight · Σ scale · |∇x|, with forward differences and a zero last difference.

    It keeps edges, and flattens what lies between them. For complex values, |∇x| is the length over their
    real and imaginary parts.

    Args:
        weight: A number. For a stack, it may list one for each member along the first axis.
        axes: How many of the last axes are space; by default the operator's spatial axes. So `axes=3` also
            ties a stack's slices or frames together.
        spacing: The differences are divided by this number, or by one for each axis.
        joint: The axis before the image's holds colours, and |∇x| is the length over all of them, so that
            their edges coincide.
        along: Take differences along these spatial axes only, of which the first is 0.
        scale: A further weight for each pixel, as an array that broadcasts against the image.

    Examples:
        >>> import numpy as np
        >>> from imsolve.priors import TV
        >>> step = np.array([[0.0, 1.0], [0.0, 1.0]])
        >>> TV(3.0).value(step), TV(3.0, along=(0,)).value(step)
        (6.0, 0.0)
    """

    weight: Any
    axes: int | None = None
    spacing: float | Sequence[float] | None = None
    joint: bool = False
    along: Sequence[int] | None = field(default=None, kw_only=True)
    scale: Any = field(default=None, kw_only=True, compare=False)
    takes_any_shape = True

    def __post_init__(self) -> None:
        if np.ndim(self.weight) == 1 and len(self.weight) > 1:
            if getattr(self.weight, "requires_grad", False):
                raise ValueError("TV's weights for a stack cannot ask for gradients; solve each member alone")
            vars(self).update(weight=tuple(checked_weight(weight, "TV") for weight in self.weight))
        else:
            super().__post_init__()
        if self.axes is not None:
            whole_number(self.axes, "TV's axes")
        refuse_gradient(self.spacing, "TV's spacing")
        if self.spacing is not None and np.ndim(self.spacing):
            steps = tuple(finite_number(step, "TV's spacing", above=0) for step in np.ravel(self.spacing))
            if len(steps) != (self.axes or len(steps)) or not steps:
                raise ValueError(
                    f"TV has axes={self.axes}, so its spacing must be one number or that many, not "
                    f"{self.spacing!r}"
                )
            vars(self).update(spacing=steps, axes=len(steps))
        elif self.spacing is not None:
            vars(self).update(spacing=finite_number(self.spacing, "TV's spacing", above=0))
        if self.along is not None:
            along = np.atleast_1d(self.along)
            if along.dtype.kind not in "iu" or along.ndim != 1:
                raise ValueError(f"TV's along must list one or more axes, such as (0,), not {self.along!r}")
            vars(self).update(along=tuple(along.tolist()))
        if self.scale is not None:
            scale = as_tensor(self.scale, "TV's scale")
            require_finite(scale, "TV's scale")
            if scale.min() < 0:
                raise ValueError(
                    f"TV's scale falls to {float(scale.detach().min()):g}; it must not be negative"
                )
            vars(self).update(scale=scale, takes_any_shape=False)

    def members(self, x: Tensor) -> list[tuple[Any, TV]]:
        """Return the index of each part of x that has a weight of its own, and the TV with that weight."""
        if not isinstance(self.weight, tuple):
            return [(..., self)]
        if x.ndim <= self._axes(x.ndim) or len(x) != len(self.weight):
            raise ValueError(
                f"TV has {len(self.weight)} weights, so it needs a stack of so many, not {tuple(x.shape)}"
            )
        if self.scale is not None and self.scale.ndim == x.ndim:
            raise ValueError("TV has a weight for each member, so its scale must be that of one image")
        return [(index, replace(self, weight=weight)) for index, weight in enumerate(self.weight)]

    def steps(self, axes: int) -> tuple[float, ...] | None:
        """Return the spacing along each axis, if any is not one.

        An axis that is left out has an infinite one.
        """
        if self.along is None:
            return None if self.spacing is None else tuple(np.broadcast_to(self.spacing, axes).tolist())
        if not all(-axes <= axis < axes for axis in self.along):
            raise ValueError(
                f"TV has along={self.along}, but there are {axes} spatial axes, counted from 0; "
                "`axes=3` makes a stack's frames the first of them"
            )
        is_used = np.isin(range(axes), np.mod(self.along, axes))
        return tuple(np.where(is_used, self.spacing or 1.0, math.inf).tolist())

    def _radii(self, y: Tensor) -> Any:
        """Return each pixel's weight, in a shape that broadcasts against the differences y."""
        if self.scale is None:
            return self.weight
        axes = self._axes(y.ndim - 1)
        image = y.select(-axes - 1, 0)
        try:
            scale = self.scale.to(y.real).expand(image.shape)
        except RuntimeError:
            raise ValueError(
                f"TV's scale has the shape {tuple(self.scale.shape)}, but the image has {tuple(image.shape)}"
            ) from None
        if self.joint and self.scale.ndim > axes and self.scale.shape[-axes - 1] > 1:
            raise ValueError("TV with joint=True needs one scale for all colours")
        scale = scale.narrow(-axes - 1, 0, 1) if self.joint else scale
        # A pixel of weight zero gets one that is too small to matter, since the duals are divided by it.
        least = torch.finfo(scale.dtype).eps * (scale.detach().max() or 1.0)
        return self.weight * (scale + least).unsqueeze(-axes - 1)

    def for_images(self, shape: Shape) -> Self:
        return self.for_operator(shape, min(len(shape), 2))

    def for_operator(self, shape: Shape, spatial_axes: int) -> Self:
        return replace(self, axes=self.axes or spatial_axes)

    def keeps_members_apart(self, shape: Shape) -> bool:
        is_shared = not isinstance(self.weight, tuple) and np.ndim(self.scale) <= len(shape)
        return is_shared and (self.axes or 2) + self.joint <= len(shape)

    def _axes(self, available: int) -> int:
        if self.axes and self.axes > available:
            raise ValueError(
                f"TV has axes={self.axes}, but the image has only {available}; pass a stack of slices"
            )
        return self.axes or min(available, 2)

    def compiled_axes(self, x: Tensor, *others: Tensor) -> int | None:
        """Return the number of spatial axes, 2 or 3, where a kernel can stand for the torch form; or else
        None.
        """
        axes, values = (
            self._axes(x.ndim),
            (x, *others, None if isinstance(self.weight, tuple) else self.weight),
        )
        if axes not in (2, 3) or self.joint or x.is_complex() or self.weight == 0 or self.scale is not None:
            return None
        if x.is_cpu:
            return axes if kernels_apply(*values) and (axes == 3 or self.steps(axes) is None) else None
        return axes if triton_applies(*values) and has_triton_tv(str(x.device)) else None

    def is_compiled(self, x: Tensor, y: Tensor) -> bool:
        return self.compiled_axes(x, y) is not None

    def kernel_numbers(
        self, x: Tensor, dual_step: float, tau: float = 0, box: tuple[float, float] = (0, 0)
    ) -> Array:
        scales = 1 / np.array(self.steps(axes := self._axes(x.ndim)) or [1] * axes)
        return torch.tensor(
            [tau, 0, *box, dual_step, tv_kernels.inverse(self.weight), *scales], dtype=x.dtype, device="cpu"
        ).numpy()

    def _value(self, x: Tensor) -> Tensor | float:
        if isinstance(self.weight, tuple):
            return sum(tv._value(x[index]) for index, tv in self.members(x))
        axes = self.compiled_axes(x)
        if axes is not None and not x.is_cpu:
            return self._triton_value(x)
        if axes == 2:
            return self.weight * tv_kernels.total_variation(host_array(x).reshape(-1, *x.shape[-2:]))
        if axes == 3:
            sums = np.zeros(x.shape[-3])
            for volume in host_array(x).reshape(-1, *x.shape[-3:]):
                tv_volume.variation_by_slice(volume, self.kernel_numbers(x, 0)[6:], sums)
            return self.weight * float(sums.sum())
        return self._weighted_sum(y := self.transform(x), self._squared_lengths(y).sqrt())

    def _weighted_sum(self, y: Tensor, terms: Tensor) -> Tensor:
        return self.weight * wide_sum(terms) if self.scale is None else wide_sum(self._radii(y) * terms)

    def _squared_lengths(self, y: Tensor) -> Tensor:
        axes = self._axes(y.ndim - 1)
        if self.joint and y.ndim < axes + 2:
            raise ValueError("TV with joint=True needs an axis of channels before the image's")
        return squared_modulus(y).sum(tuple(range(-axes - 1 - self.joint, -axes)), keepdim=True)

    def transform(self, x: Tensor) -> Tensor:
        return differences(x, axes := self._axes(x.ndim), self.steps(axes))

    def transform_adjoint(self, y: Tensor) -> Tensor:
        return differences_adjoint(y, axes := self._axes(y.ndim - 1), self.steps(axes))

    def transform_norm(self, shape: Shape) -> float:
        axes = self._axes(len(shape))
        return differences_norm(shape[-axes:], self.steps(axes))

    def dual_prox(self, y: Tensor, step: float) -> Tensor:
        if isinstance(self.weight, tuple):
            return torch.stack([tv.dual_prox(y[index], step) for index, tv in self.members(y)])
        if self.weight == 0:
            return y * self.weight
        # Clamping the square keeps the root's derivative finite in flat regions.
        return y * self._squared_lengths(y / self._radii(y)).clamp(min=1).rsqrt()

    def zero_dual(self, x: Tensor) -> Tensor:
        axes = self._axes(x.ndim)
        return zeros(x, (*x.shape[:-axes], axes, *x.shape[-axes:]))

    def dual_update(self, y: Tensor, x: Tensor, step: float) -> tuple[Tensor, Tensor]:
        axes = self.compiled_axes(x, y)
        if axes is None or isinstance(self.weight, tuple):
            return super().dual_update(y, x, step)
        if not x.is_cpu:
            return self._triton_dual_update(y, x, step)
        if axes == 3:
            volumes = host_array(x).reshape(-1, *x.shape[-3:])
            new, adjoint = host_array(y).reshape(-1, 3, *x.shape[-3:]).copy(), np.empty_like(volumes)
            tv_volume.advance(
                new,
                volumes,
                volumes,
                volumes,
                adjoint,
                self.kernel_numbers(x, step),
                torch.get_num_threads(),
                False,
            )
            return torch.from_numpy(new.reshape(y.shape)), torch.from_numpy(adjoint.reshape(x.shape))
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

    def _triton_value(self, x: Tensor) -> Tensor:
        from .kernels.tv_triton import variation_by_block

        stack = x.detach().reshape(-1, *x.shape[-self._axes(x.ndim) :]).contiguous()
        return self.weight * wide_sum(variation_by_block(stack, self.kernel_numbers(x, 0)[6:].tolist()))

    def _triton_dual_update(self, y: Tensor, x: Tensor, step: float) -> tuple[Tensor, Tensor]:
        from .kernels.tv_triton import advance

        stack = x.detach().reshape(-1, *x.shape[-self._axes(x.ndim) :]).contiguous()
        new, adjoint = y.detach().clone(memory_format=torch.contiguous_format), torch.empty_like(stack)
        advance(new, stack, stack, stack, adjoint, self.kernel_numbers(x, step).tolist(), descends=False)
        return new, adjoint.reshape(x.shape)

    def prox(self, x: Values, step: float = 1.0, iterations: int = 300) -> Any:
        """Denoise by TV: return the minimiser over u of ½‖u − x‖² + step · TV(u),
        by iterating on the dual.
        """
        image = as_values(x, "x")
        alone = Regulariser([self], tuple(image.shape))
        step = finite_number(step, "step", above=0)
        return like_input(alone.prox(image, step, alone.zero_duals(image), iterations)[0], x)


@functools.cache
def has_triton_tv(device: str) -> bool:
    """Return whether TV's value, its dual step and SPDHG's step are right on this device."""

    def pairs() -> Iterator[tuple[Tensor, Tensor]]:
        from .kernels.tv_triton import advance

        for tv in (TV(0.5, 2), TV(0.5, 3, 2.0)):
            x, z, change, adjoint = probe(device, 4, 3, 4, 5)
            y = tv.transform(x)
            yield tv._triton_value(x), tv.weight * wide_sum(tv._squared_lengths(y).sqrt())
            new_y, new_adjoint = CompositePrior.dual_update(tv, y, x, 0.3)
            yield from zip(tv._triton_dual_update(y, x, 0.3), (new_y, new_adjoint), strict=True)

            numbers = tv.kernel_numbers(x, 0.3, 0.2, (-0.5, 0.7))
            numbers[1] = 2  # The extrapolation.
            new_z = z + change
            new_x = (x - 0.2 * (new_z + 2 * change + 2 * new_adjoint - adjoint)).clamp(-0.5, 0.7)
            shape = -1, *x.shape[-tv._axes(3) :]
            advance(
                y, x.view(shape), z.view(shape), change.view(shape), adjoint.view(shape), numbers.tolist()
            )
            yield from ((x, new_x), (z, new_z), (y, new_y), (adjoint, new_adjoint))

    return passes_check("TV step", pairs)


@dataclass(frozen=True, init=False)
class HuberTV(TV):
    """TV that leaves no stairs in slopes: weight · Σ h(|∇x|), where h(t) is t² / 2δ up to δ, and then t − δ
    / 2.

    Args:
        weight: A number.
        delta: δ, the step between neighbouring pixels below which the penalty is quadratic.
        axes: This and the other arguments are those of `TV`.

    Examples:
        >>> from imsolve.priors import HuberTV
        >>> HuberTV(1.0, delta=0.5).value([[0.0, 0.5, 2.5]])
        2.0
    """

    delta: float = 1.0

    def __init__(
        self,
        weight: float,
        delta: float,
        axes: int | None = None,
        spacing: Any = None,
        joint: bool = False,
        *,
        along: Sequence[int] | None = None,
        scale: Any = None,
    ) -> None:
        vars(self).update(delta=finite_number(delta, "HuberTV's delta", above=0))
        super().__init__(checked_weight(weight, "HuberTV"), axes, spacing, joint, along=along, scale=scale)

    def compiled_axes(self, x: Tensor, *others: Tensor) -> int | None:
        return None

    def _value(self, x: Tensor) -> Tensor:
        lengths = self._squared_lengths(y := self.transform(x)).sqrt()
        within = lengths.clamp(max=self.delta)
        return self._weighted_sum(y, within.square() / (2 * self.delta) + lengths - within)

    def dual_prox(self, y: Tensor, step: float) -> Tensor:
        radii = self._radii(y)
        return super().dual_prox(y * (radii / (radii + step * self.delta)), step)

    @torch.no_grad()
    def conjugate_value(self, y: Tensor) -> Scalar:
        return self.delta / 2 * inner(y, y / self._radii(y))
