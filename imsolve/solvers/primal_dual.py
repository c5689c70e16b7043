"""The step of Condat (2013) and Vũ (2013), which PDHG, SPDTCM and Acc-PD-SGD share."""

from __future__ import annotations

import torch
from torch import Tensor

from ..priors.base import Step, descend
from ..priors.regulariser import Duals, Regulariser

#: τα‖D‖². With τ < 1.5/L this meets Condat's condition, 1/τ − α‖D‖² > L/2.
DUAL_SHARE = 0.25


def primal_dual_step(
    priors: Regulariser,
    x: Tensor,
    z: Tensor,
    duals: Duals,
    gradient: Tensor,
    tau: Step,
    longest: float,
    theta: float = 1.0,
) -> tuple[Tensor, Tensor, Duals]:
    """y ← prox_αg*(y + αDz);  x⁺ = prox_τh(x − τ(gradient + Dᵀy));  z ← x⁺ + θ(x⁺ − x)."""
    duals, dual_adjoint = priors.dual_update(duals, z, DUAL_SHARE / longest)
    new = priors.prox_h(descend(x, gradient + dual_adjoint, tau), tau)
    return new, torch.lerp(new, x, -theta), duals
