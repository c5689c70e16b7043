"""The step that PDHG, SPDTCM and Acc-PD-SGD share (thesis §2.5.2 and Algorithm 11)."""

from __future__ import annotations

import torch
from torch import Tensor

from ..priors.regulariser import Duals, Regulariser

#: τα‖D‖². With τ < 1.5/L this meets Condat's condition, 1/τ − α‖D‖² > L/2.
DUAL_SHARE = 0.25


def primal_dual_step(
    priors: Regulariser, x: Tensor, z: Tensor, duals: Duals, gradient: Tensor, tau: float, theta: float = 1.0
) -> tuple[Tensor, Tensor, Duals]:
    duals, pull = priors.ascend(duals, z, DUAL_SHARE / tau)
    new = priors.simple_prox(torch.sub(x, gradient + pull, alpha=tau), tau)
    return new, torch.lerp(new, x, -theta), duals
