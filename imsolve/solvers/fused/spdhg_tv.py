"""SPDHG's step for TV and a box, in one sweep through memory."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ...operators.compiled.jit import host_array
from ...priors import TV, Box
from ...priors.base import Step, largest
from ...priors.kernels import tv as tv_kernels
from ...priors.kernels import tv_volume
from ...priors.regulariser import Regulariser
from .stepper import Stepper, Variables


class TVStepper(Stepper):
    """It works on copies of the tensors that it starts from; or on those themselves, if told `in_place`."""

    @staticmethod
    def axes(priors: Regulariser, *tensors: Tensor) -> int | None:
        tv = priors.composites[0]
        return tv.compiled_axes(*tensors) if isinstance(tv, TV) else None

    def __init__(
        self,
        priors: Regulariser,
        start: Variables,
        tau: Step,
        alphas: Sequence[float],
        in_place: bool = False,
    ) -> None:
        x, z, y, dual_adjoint = (
            value.detach() if in_place else value.detach().clone(memory_format=torch.contiguous_format)
            for value in (*start[:2], *start[2], start[3])
        )
        super().__init__(priors, (x, z, (y,), dual_adjoint), tau, alphas)
        (tv,), box, axes = priors.composites, priors.box or Box(), self.axes(priors, x)
        assert isinstance(tv, TV) and axes is not None
        self._advance = self._kernel(axes)
        # The kernel clips to numbers. Bounds for each pixel are tighter, so clipping again meets them.
        self._bounds: Any
        self._bounds, hull = (
            (None, (box.lower, box.upper)) if box.takes_any_shape else (box.bounds_for(x), box.hull)
        )
        self._members: list[tuple[Any, ...]] = [
            (
                index,
                member.kernel_numbers(x, alphas[0] * priors.dual_scales[0], largest(tau), hull),
                self._argument(y[index].view(-1, axes, *x.shape[-axes:])),
                *(self._argument(value[index].view(-1, *x.shape[-axes:])) for value in (x, z, dual_adjoint)),
            )
            for index, member in tv.members(x)
        ]

    _argument = staticmethod(host_array)

    @staticmethod
    def _kernel(axes: int) -> Callable[..., None]:
        return functools.partial(
            tv_volume.advance if axes == 3 else tv_kernels.advance, threads=torch.get_num_threads()
        )

    def step(self, change: Any, extrapolation: float) -> None:
        changes = self._argument(change) if isinstance(change, Tensor) else change
        for index, numbers, y, x, z, dual_adjoint in self._members:
            numbers[1] = extrapolation
            self._advance(y, x, z, changes[index].reshape(x.shape), dual_adjoint, numbers)
        if self._bounds is not None:
            self.x.clamp_(*self._bounds)


class TritonTVStepper(TVStepper):
    @staticmethod
    def _argument(tensor: Tensor) -> Tensor:
        return tensor.detach().contiguous()

    @staticmethod
    def _kernel(axes: int) -> Callable[..., None]:
        from ...priors.kernels.tv_triton import advance

        return advance
