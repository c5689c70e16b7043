"""The steps that gradient methods take for their priors, in plain torch and fused for TV."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from ...operators.compiled.jit import kernels_apply
from ...operators.wavelets import clip_haar
from ...priors import TV, HaarL1
from ...priors.base import Step, descend
from ...priors.kernels.tv_sweep import sweep
from ...priors.regulariser import Duals, Regulariser, next_momentum

#: τα‖D‖². With τ < 1.5/L this meets Condat's condition, 1/τ − α‖D‖² > L/2.
DUAL_SHARE = 0.25


class Steps:
    """The definitions. `tau` is the primal step, and `longest` the largest of its entries."""

    def __init__(self, priors: Regulariser) -> None:
        self._priors = priors

    def primal_dual(
        self,
        x: Tensor,
        z: Tensor,
        duals: Duals,
        gradient: Tensor,
        tau: Step,
        longest: float,
        theta: float = 1.0,
    ) -> tuple[Tensor, Tensor, Duals]:
        """Take the step of Condat (2013) and Vũ (2013), which PDHG, SPDTCM and Acc-PD-SGD share:

        y ← prox_αg*(y + αDz); x⁺ = prox_τh(x − τ(gradient + Dᵀy)); z ← x⁺ + θ(x⁺ − x).
        """
        duals, dual_adjoint = self._priors.dual_update(duals, z, DUAL_SHARE / longest)
        new = self._priors.prox_h(descend(x, gradient + dual_adjoint, tau), tau)
        return new, torch.lerp(new, x, -theta), duals

    def proximal(
        self, x: Tensor, gradient: Tensor, duals: Duals, tau: Step, longest: float, iterations: int
    ) -> tuple[Tensor, Duals]:
        """Return `Regulariser.prox` at x − τ gradient."""
        return self._priors.prox(descend(x, gradient, tau), tau, duals, iterations, longest)


class TVSteps(Steps):
    """Fused steps for TV on two axes, with or without a box of two numbers and Haar-ℓ1."""

    @staticmethod
    def applies(priors: Regulariser, x: Tensor) -> bool:
        tv, *others = (*priors.composites, priors.prox_term)
        haar = getattr(others[0], "function", others[0])
        return (
            isinstance(tv, TV)
            and tv.compiled_axes(x) == 2
            and not isinstance(tv.weight, tuple)
            and (priors.box is None or priors.box.takes_any_shape)
            and (
                haar is None
                or (
                    type(haar) is HaarL1
                    and haar._axes == 2
                    and getattr(others[0], "operator", None) is None
                    and kernels_apply(haar.weight)
                )
            )
        )

    def __init__(self, priors: Regulariser) -> None:
        super().__init__(priors)
        self._weight = float(priors.composites[0].weight)  # type: ignore[attr-defined]
        self._box = (-math.inf, math.inf) if priors.box is None else (priors.box.lower, priors.box.upper)

    def primal_dual(
        self,
        x: Tensor,
        z: Tensor,
        duals: Duals,
        gradient: Tensor,
        tau: Step,
        longest: float,
        theta: float = 1.0,
    ) -> tuple[Tensor, Tensor, Duals]:
        priors, (y, *others) = self._priors, duals
        alphas = [DUAL_SHARE / longest * scale for scale in priors.dual_scales]
        haar: Any = getattr(priors.composites[-1], "function", priors.prox_term)
        if others:  # Beside a box, Haar acts through its dual, which is projected on its ball.
            moved = torch.add(others[0], z, alpha=alphas[1]).contiguous()
            others = [clip_haar(moved, float(haar.weight), haar.levels)]
            gradient = gradient + moved
        extrapolation = theta if priors.prox_term is None else 0.0
        y, _, new, z = sweep(self._weight, self._box, (longest, alphas[0]), y, z, x, gradient, extrapolation)
        if priors.prox_term is not None:  # Soft thresholding takes away what clipping leaves.
            new.sub_(clip_haar(new.clone(), longest * float(haar.weight), haar.levels))
            z = torch.lerp(new, x, -theta)
        return new, z, (y, *others)

    def proximal(
        self, x: Tensor, gradient: Tensor, duals: Duals, tau: Step, longest: float, iterations: int
    ) -> tuple[Tensor, Duals]:
        if len(duals) > 1 or self._priors.prox_term is not None:
            return super().proximal(x, gradient, duals, tau, longest, iterations)
        steps, t = (longest, self._priors.dual_scales[0] / longest), 1.0
        now = sweep(self._weight, self._box, (longest, 0.0), duals[0], x, x, gradient)
        for left in reversed(range(iterations)):
            t, momentum = next_momentum(t)
            now = sweep(
                self._weight,
                self._box,
                steps,
                now.y_bar,
                now.x,
                x,
                gradient,
                0.0,
                now.y,
                momentum * (left > 0),
            )
        return now.x, (now.y,)
