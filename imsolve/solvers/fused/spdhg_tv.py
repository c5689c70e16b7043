"""SPDHG's step for TV and a box, in one sweep through memory."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from ...operators.compiled.jit import host_array
from ...priors import TV, Box
from ...priors.base import Step, largest
from ...priors.kernels import tv as tv_kernels
from ...priors.regulariser import Regulariser
from .stepper import Stepper, Variables


class TVStepper(Stepper):
    """It works in place, on copies of the tensors that it starts from."""

    @staticmethod
    def applies(priors: Regulariser, start: Variables) -> bool:
        tv = priors.composites[0]
        return isinstance(tv, TV) and tv.is_compiled(start[0], *start[2])

    def __init__(self, priors: Regulariser, start: Variables, tau: Step, alpha: float) -> None:
        x, z, y, dual_adjoint = (
            value.detach().clone(memory_format=torch.contiguous_format)
            for value in (*start[:2], *start[2], start[3])
        )
        super().__init__(priors, (x, z, (y,), dual_adjoint), tau, alpha)
        (tv,), box, plane = priors.composites, priors.box or Box(), x.shape[-2:]
        assert isinstance(tv, TV)
        images = [value.numpy().reshape(-1, *plane) for value in (x, z, dual_adjoint)]
        dual = alpha * priors.dual_scales[0], tv_kernels.inverse(tv.weight)
        self._numbers = np.array([largest(tau), 0, box.lower, box.upper, *dual], images[0].dtype)
        self._arrays = y.numpy().reshape(-1, 2, *plane), *images

    def step(self, change: Tensor, extrapolation: float) -> None:
        y, x, z, dual_adjoint = self._arrays
        self._numbers[1], threads = extrapolation, torch.get_num_threads()
        tv_kernels.advance(y, x, z, host_array(change).reshape(x.shape), dual_adjoint, self._numbers, threads)
