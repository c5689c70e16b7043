"""Duality gaps, which bound how far the objective is above its minimum."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .losses import LeastSquares, Logistic
from .operators.spectrum import dot
from .priors.regulariser import Duals
from .problem import Problem

_DUAL_ITERATIONS = 200  # To find the priors' duals, for a solver that keeps none.


class DualPoint(NamedTuple):
    """A solver's own dual variables, of the loss and of the composite priors. Either may be missing."""

    y: Tensor | None = None
    duals: Duals | None = None


@torch.no_grad()
def restricted_gap(problem: Problem, x: Tensor, point: DualPoint, allowance: float) -> float:
    """A bound on F(x) − F(u) over all u within R = ‖x‖ of x, for F = f(A·) + Σ gᵢ(Dᵢ·) + h.

    For any duals y and pᵢ, with r = Aᵀy + Σ Dᵢᵀpᵢ, any step t and x⁺ = prox_th(x − t r),

        F(x) − F(u) ≤ [Fenchel gaps of f and the gᵢ] + [h(x) − h(x⁺) + ⟨r, x − x⁺⟩ − ‖x − x⁺‖²/2t] + R²/2t.

    The second bracket is the primal-dual residual. t = R² / `allowance` spends half of that on the last term.
    It costs a back projection, which is not counted as passes.
    """
    loss, priors, z = problem.data.loss, problem.regulariser, problem.predictions(x)
    y = loss.derivative(z) if point.y is None else point.y
    gap = 0.0 if point.y is None else float(loss.fenchel_gaps(z, y).sum(dtype=torch.float64))
    # Far steps would lose x in float32's rounding.
    residual, x = problem.operator.adjoint(y).double(), x.double()
    step = dot(x, x) / allowance
    if priors.composites:
        duals = tuple(dual.double() for dual in point.duals or ())
        if not duals and step:
            duals = priors.prox(x - step * residual, step, priors.zero_duals(x), _DUAL_ITERATIONS)[1]
        if duals:
            gap, residual = gap + priors.fenchel_gap(x, duals), residual + priors.adjoint(duals)
    if step == 0:
        return gap
    moved = priors.simple_prox(x - step * residual, step)
    descent = priors.simple_value(x) - priors.simple_value(moved) + dot(residual, x - moved)
    gap += descent - dot(x - moved, x - moved) / (2 * step) + allowance / 2
    return gap if math.isfinite(gap) else math.inf


def has_gap(problem: Problem) -> bool:
    is_known = isinstance(problem.data.loss, LeastSquares | Logistic)
    return is_known and problem.denoiser is None and problem.regulariser.lone_norm is not None


@torch.no_grad()
def relative_gap(problem: Problem, x: Tensor) -> float:
    """The gap over the objective; of a stack, the largest. It is not counted as passes.

    The dual point is the loss's derivative, shrunk until it is feasible. Each term below is
    non-negative, so nothing large cancels.
    """
    A, loss, norm = problem.operator, problem.data.loss, problem.regulariser.lone_norm
    assert norm is not None

    def sums(values: Tensor, shape: tuple[int, ...]) -> Tensor:
        return values.reshape(-1, *shape).flatten(1).sum(1, dtype=torch.float64)

    z, members = problem.predictions(x), x.reshape(-1, *A.in_shape)
    gradient = A.adjoint(loss.derivative(z))
    shrink = (float(norm.weight) / norm.dual_norms(gradient.reshape(members.shape)).double()).clamp(max=1)
    penalty = torch.tensor([norm.value(member) for member in members], dtype=torch.float64, device=x.device)
    misfit = sums(loss.weighted(loss.terms(z)), A.out_shape)
    if isinstance(loss, LeastSquares):
        excess = (1 - shrink) ** 2 * misfit
    else:
        factors = shrink.reshape(z.shape[: z.ndim - len(A.out_shape)] + (1,) * len(A.out_shape))
        excess = sums(loss.fenchel_gaps(z, factors * loss.derivative(z.double())), A.out_shape)
    gap = excess + penalty + shrink * sums(gradient * x, A.in_shape)
    return max(float((gap / (misfit + penalty).clamp(min=1e-300)).max()), 0.0)
