"""Duality gaps, which bound how far the objective is above its minimum."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..operators.arguments import in_double, wide_sum
from ..operators.large import is_large, pieces
from ..operators.linalg import dot
from ..priors.regulariser import Duals
from .misfit import Misfit
from .problem import Problem

_SHORT_STEP = 1e-2
_DUAL_ITERATIONS = 200  # To find the priors' duals, for a solver that keeps none.


class DualPoint(NamedTuple):
    """A solver's own dual variables, of the loss and of the composite priors. Any may be missing."""

    y: Tensor | None = None
    duals: Duals | None = None
    dual_adjoint: Tensor | None = None  # Σ Dᵢᵀ dualsᵢ


@torch.no_grad()
def restricted_gap(problem: Problem, x: Tensor, point: DualPoint, allowance: float, radius: float) -> float:
    """Return a bound on F(x) − F(u) over all u within R = `radius` of x, for F = f(A·) + s + Σ gᵢ(Dᵢ·) + h.

    For any duals y and pᵢ, with r = Aᵀy + ∇s(x) + Σ Dᵢᵀpᵢ, any step t and x⁺ = prox_th(x − t r),

        F(x) − F(u) ≤ [Fenchel gaps of f and the gᵢ] + [h(x) − h(x⁺) + ⟨r, x − x⁺⟩ − ‖x − x⁺‖²/2t] + R²/2t.

    The second bracket is the primal-dual residual. t = R² / `allowance` spends half of that on the last term.
    It costs a back projection, which is not counted as passes.
    """
    loss, priors = problem.data.loss, problem.regulariser
    y, gap = _loss_gap(loss, problem.data.predict(x), point.y)
    if is_large(y.shape):
        problem.data.forget()  # Ax is projected again later, rather than held beside y and Aᵀy.
    residual, step = priors.add_gradient(problem.operator.adjoint(y), x), radius**2 / allowance
    del y
    duals, adjoint = point.duals or (), point.dual_adjoint
    if priors.composites and not duals and step:
        duals = priors.prox(x - step * residual, step, priors.zero_duals(x), _DUAL_ITERATIONS)[1]
    if duals:
        adjoint = priors.adjoint(duals) if adjoint is None else adjoint
        gap += priors.fenchel_gap(x, duals, adjoint)
    if step == 0:
        return gap
    for piece in (
        pieces(x.shape)
        if priors.prox_term is None and (priors.box is None or priors.box.takes_any_shape)
        else [()]
    ):
        here, direction = x[piece], residual[piece] + (adjoint[piece] if duals and adjoint is not None else 0)
        moved = priors.prox_h(torch.sub(here, direction, alpha=step), step)
        gap += (
            priors.value_h(here)
            - priors.value_h(moved)
            + dot(direction, here - moved)
            - dot(here - moved, here - moved) / (2 * step)
        )
    return gap + allowance / 2 if math.isfinite(gap) else math.inf


def _loss_gap(loss: Misfit, z: Tensor, y: Tensor | None) -> tuple[Tensor, float]:
    """Return a dual point of the loss, the solver's `y` if possible, and its Fenchel gap."""
    if y is not None and loss.function.can("conjugate"):
        return y, loss.total(Misfit.fenchel_gaps, z, y)
    if y is None or loss.function.can("curvature"):
        return loss.gradient(z), 0.0
    # After a short dual step, the new y is a subgradient at u. The gap is then a Bregman distance.
    step = _SHORT_STEP * math.sqrt(dot(y, y) / (dot(z, z) or 1.0)) or _SHORT_STEP
    z, y = in_double(z), in_double(y)
    new = loss.dual_update(y, z, step)
    u = z + (y - new) / step
    return new.to(loss.b.dtype), max(loss.value(z) - loss.value(u) - dot(new, z - u), 0.0)


def has_gap(problem: Problem) -> bool:
    is_known = problem.data.loss.function.form is not None
    return is_known and problem.denoiser is None and problem.regulariser.single_norm is not None


@torch.no_grad()
def relative_gap(problem: Problem, x: Tensor) -> float:
    """Return the gap over the objective; of a stack, the largest. It is not counted as passes.

    The dual point is the loss's gradient, shrunk until it is feasible. Each term below is non-negative, so
    nothing large cancels.
    """
    A, loss, norm = problem.operator, problem.data.loss, problem.regulariser.single_norm
    assert norm is not None

    def sums(values: Tensor, shape: tuple[int, ...]) -> Tensor:
        return wide_sum(values.reshape(-1, *shape).flatten(1), 1)

    z, members = problem.data.predict(x), x.reshape(-1, *A.in_shape)
    gradient = A.adjoint(loss.gradient(z))
    shrink = (float(norm.weight) / in_double(norm.dual_norms(gradient.reshape(members.shape)))).clamp(max=1)
    misfit = sums(loss.weighted(loss.terms(z)), A.out_shape)
    penalty = misfit.new_tensor([norm.value(member) for member in members])
    if loss.function.form == "squares":
        loss_gap = (1 - shrink) ** 2 * misfit
    else:
        factors = shrink.reshape(z.shape[: z.ndim - len(A.out_shape)] + (1,) * len(A.out_shape))
        loss_gap = sums(loss.fenchel_gaps(z, factors * loss.gradient(in_double(z))), A.out_shape)
    gap = loss_gap + penalty + shrink * sums((gradient.conj() * x).real, A.in_shape)
    return max(float((gap / (misfit + penalty).clamp(min=1e-300)).max()), 0.0)
