"""The alternating direction method of multipliers."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import torch
from numpy.random import Generator
from torch import Tensor

from ...base.arguments import finite_number, whole_number
from ...core.problem import Problem, step_for
from ...operators.linalg import inner
from ...operators.scalars import Scalar, ratio
from ...priors.regulariser import Duals
from ..base import Solver
from .cgls import not_least_squares

_FIRST_RHO, _IMBALANCE, _ADAPTING_STEPS = 0.05, 5.0, 100


class State(NamedTuple):
    x: Tensor  # The copy of v that meets the constraints.
    v: Tensor
    gradient: Tensor  # The gradient at v of the loss and the quadratic priors.
    splits: tuple[Tensor, ...]  # zᵢ ≈ Dᵢv
    duals: Duals
    multiplier: Tensor  # The multiplier of the constraint x = v.
    rho: float
    steps: int = 0


@dataclass(frozen=True)
class ADMM(Solver):
    """The alternating direction method of multipliers (Boyd et al., 2011), for least squares with any priors.

    Each prior's argument is split off. The linear system takes `inner_iterations` of conjugate gradients from
    the last solution, a pass each. Left open, `rho` balances the two relative residuals for 100 steps.

    Args:
        rho: The penalty of the augmented Lagrangian.
        inner_iterations: The steps of conjugate gradients for each linear system.

    Examples:
        >>> import numpy as np
        >>> import imsolve
        >>> from imsolve.priors import L1
        >>> from imsolve.solvers import ADMM
        >>> A = np.tile(np.eye(2), (20, 1))
        >>> imsolve.solve(A, A @ [3, 1], L1(10.0), ADMM(), epochs=300).x.round(1).tolist()
        [2.5, 0.5]
    """

    name = "admm"
    takes_complex = takes_smooth_priors = True
    rho: float | None = None
    inner_iterations: int = 3

    def __post_init__(self) -> None:
        whole_number(self.inner_iterations, "inner_iterations")
        if self.rho is not None:
            finite_number(self.rho, "rho", above=0)

    def unsupported_reason(self, problem: Problem) -> str | None:
        return not_least_squares(problem) or super().unsupported_reason(problem)

    def cost(self, problem: Problem, state: State) -> float:
        return self.inner_iterations + (state.steps == 0)

    def init(self, problem: Problem, x: Tensor) -> State:
        priors, zero = problem.regulariser, torch.zeros_like(x)
        rho = self.rho or _FIRST_RHO / step_for(problem.smoothness())
        return State(
            x,
            x,
            zero,
            tuple(prior.transform(x) for prior in priors.composites),
            priors.zero_duals(x),
            zero,
            rho,
        )

    def step(self, problem: Problem, state: State, random: Generator) -> State:
        priors, rho = problem.regulariser, state.rho
        has_copy = priors.box is not None or priors.prox_term is not None or not priors.composites
        v, gradient = self._minimised(problem, state, has_copy)
        images = [prior.transform(v) for prior in priors.composites]
        duals = tuple(
            prior.dual_prox(y + rho * image, rho)
            for prior, y, image in zip(priors.composites, state.duals, images, strict=True)
        )
        # By Moreau's identity, this is the proximal map of g / ρ at Dv + y / ρ.
        splits = tuple(
            image + (old - y) / rho for image, old, y in zip(images, state.duals, duals, strict=True)
        )
        x = priors.prox_h(v + state.multiplier / rho, 1 / rho)
        multiplier = state.multiplier + rho * (v - x)
        if self.rho is None and state.steps < _ADAPTING_STEPS:
            new, old, fitted, ys = (
                [*parts, last][: len(parts) + has_copy]
                for parts, last in ((splits, x), (state.splits, state.x), (images, v), (duals, multiplier))
            )
            primal = _length([one - other for one, other in zip(fitted, new, strict=True)]) * _length(ys)
            moved = _length([one - other for one, other in zip(new, old, strict=True)])
            primal, moved, *sizes = problem.fetch(x, primal, moved, _length(new), _length(fitted))
            dual = rho * moved * max(sizes)
            rho *= 2 if primal > _IMBALANCE * dual else 0.5 if dual > _IMBALANCE * primal > 0 else 1
        return State(x, v, gradient, splits, duals, multiplier, rho, state.steps + 1)

    def _minimised(self, problem: Problem, state: State, has_copy: bool) -> tuple[Tensor, Tensor]:
        """Return the v that about minimises the augmented Lagrangian,
        and the smooth part's gradient there.
        """
        data, priors, rho, v = problem.data, problem.regulariser, state.rho, state.v
        gradient = state.gradient if state.steps else problem.gradient(v)
        pulls = (
            y + rho * (prior.transform(v) - z)
            for prior, y, z in zip(priors.composites, state.duals, state.splits, strict=True)
        )
        residual = (
            -gradient - priors.adjoint(tuple(pulls)) - has_copy * (state.multiplier + rho * (v - state.x))
        )
        direction, size = residual, inner(residual, residual)
        for _ in range(self.inner_iterations):
            smooth = priors.add_gradient(
                data.back_project(data.loss.weighted(data.project(direction))), direction
            )
            image = smooth + rho * (
                priors.adjoint(tuple(prior.transform(direction) for prior in priors.composites))
                + has_copy * direction
            )
            length = ratio(size, inner(direction, image))
            v, gradient, residual = (
                v + length * direction,
                gradient + length * smooth,
                residual - length * image,
            )
            last, size = size, inner(residual, residual)
            direction = residual + ratio(size, last) * direction
        return v, gradient


def _length(parts: list[Tensor]) -> Scalar:
    return sum(inner(part, part) for part in parts) ** 0.5
