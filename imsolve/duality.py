"""The duality gap of loss(Ax) + weight · ‖x‖, which bounds how far the objective is above its minimum."""

from __future__ import annotations

import torch
from torch import Tensor

from .losses import LeastSquares, Logistic
from .problem import Problem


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
        margin = (loss.b * z).double()
        wrong = torch.sigmoid(-margin) * shrink.reshape(
            z.shape[: z.ndim - len(A.out_shape)] + (1,) * len(A.out_shape)
        )
        entropy = torch.xlogy(wrong, wrong) + torch.xlogy(1 - wrong, 1 - wrong)
        excess = sums(loss.weighted(loss.terms(z) + entropy + wrong * margin), A.out_shape)
    gap = excess + penalty + shrink * sums(gradient * x, A.in_shape)
    return max(float((gap / (misfit + penalty).clamp(min=1e-300)).max()), 0.0)
