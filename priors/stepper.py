"""The priors' part of an SPDHG step: their dual step, then the primal one."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..operators.compiled.jit import host_array, kernels_apply
from . import tv_kernels
from .constraints import Box
from .regulariser import Duals, Regulariser
from .total_variation import TV


class Stepper:
    """Holds x, z = Aᵀy, the priors' duals and their `pull` Σ Dᵢᵀdualsᵢ through an epoch.

    `tau` is the primal step, and `alpha` is α‖D‖². The tensors that it starts from are left as they were.
    """

    def __init__(
        self, priors: Regulariser, x: Tensor, z: Tensor, duals: Duals, pull: Tensor, tau: float, alpha: float
    ) -> None:
        self.x, self.z, self.duals, self.pull = x, z, duals, pull
        self._priors, self._tau, self._alpha = priors, tau, alpha
        self._arrays: list[Any] = []

    def step(self, change: Tensor, lead: float) -> None:
        """Take the `change` of z, and `lead` times as much again to look ahead."""
        if kernels_apply(change) and (self._arrays or self._prepare_kernel()):
            y, x, z, pull, numbers = self._arrays
            numbers[1], threads = lead, torch.get_num_threads()
            tv_kernels.advance(y, x, z, host_array(change).reshape(x.shape), pull, numbers, threads)
        else:
            self.plain_step(change, lead)

    def plain_step(self, change: Tensor, lead: float) -> None:
        """The definition of `step`, for any priors, device or gradient."""
        self.z = self.z + change
        direction = torch.add(self.z, change, alpha=lead)
        if self.duals:
            old_pull = self.pull
            self.duals, self.pull = self._priors.ascend(self.duals, self.x, self._alpha)
            direction.add_(self.pull, alpha=2).sub_(old_pull)
        self.x = self._priors.simple_prox(torch.sub(self.x, direction, alpha=self._tau), self._tau)
        self._arrays = []

    def _prepare_kernel(self) -> bool:
        """For TV and a box, make the copies that the kernel works on in place."""
        priors, box = self._priors, self._priors.box or Box()
        tv = priors.composites[0] if len(priors.composites) == 1 and priors.simple is None else None
        if type(tv) is not TV or not (
            tv.is_compiled(self.x, *self.duals) and kernels_apply(self.z, self.pull)
        ):
            return False
        y, self.x, self.z, self.pull = (
            value.detach().clone(memory_format=torch.contiguous_format)
            for value in (*self.duals, self.x, self.z, self.pull)
        )
        self.duals, plane = (y,), self.x.shape[-2:]
        images = [value.numpy().reshape(-1, *plane) for value in (self.x, self.z, self.pull)]
        dual = self._alpha * priors.dual_scales[0], tv_kernels.inverse(tv.weight)
        numbers = np.array([self._tau, 0, box.lower, box.upper, *dual], images[0].dtype)
        self._arrays = [y.numpy().reshape(-1, 2, *plane), *images, numbers]
        return True
