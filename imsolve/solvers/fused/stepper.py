"""The priors' part of an SPDHG step, in plain torch: their dual step, then the primal one."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ...operators.large import zeros
from ...priors.base import Step, descend
from ...priors.regulariser import Duals, Regulariser

#: x, z = Aᵀy, the priors' duals, and Σ Dᵢᵀdualsᵢ.
Variables = tuple[Tensor, Tensor, Duals, Tensor]


class Stepper:
    """Holds the variables through an epoch, and leaves the tensors that it starts from as they were.

    `tau` is the primal step, and `alphas` are each prior's αᵢ‖Dᵢ‖². This is the definition, for any priors,
    device or gradient.
    """

    def __init__(self, priors: Regulariser, start: Variables, tau: Step, alphas: Sequence[float]) -> None:
        self.x, self.z, self.duals, self.dual_adjoint = start
        self._priors, self._tau, self._alphas = priors, tau, alphas

    def step(self, change: Any, extrapolation: float) -> None:
        """Set z ← z + change; p⁺ = prox_αg*(p + αDx);
        x ← prox_τh(x − τ(z + θ change + Dᵀ(2p⁺ − p) + ∇s(x))).
        """
        self.z = self.z + change
        direction = self._priors.add_gradient(torch.add(self.z, change, alpha=extrapolation), self.x)
        if self.duals:
            old = self.dual_adjoint
            self.duals, self.dual_adjoint = self._priors.dual_update(self.duals, self.x, self._alphas)
            direction.add_(self.dual_adjoint, alpha=2).sub_(old)
        self.x = self._priors.prox_h(descend(self.x, direction, self._tau), self._tau)

    def step_priors_alone(self, count: int) -> None:
        """Take `count` steps in which no block's dual changes."""
        nothing = zeros(self.x, self.x.shape) if count else None
        for _ in range(count):
            self.step(nothing, 0.0)
