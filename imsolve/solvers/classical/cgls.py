"""Conjugate gradients for least squares."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import torch
from numpy.random import Generator
from torch import Tensor

from ...core.problem import Problem
from ...operators.linalg import inner
from ...operators.scalars import ratio
from ..base import Solver


class State(NamedTuple):
    x: Tensor
    prediction: Tensor
    direction: Tensor
    last_size: float  # ‖gradient‖², a step ago.


def not_least_squares(problem: Problem) -> str | None:
    if problem.data.loss.function.form != "squares":
        return f"needs least squares, not the {problem.data.loss.name} loss"
    if not all(prior.is_quadratic for prior in problem.regulariser.smooth):
        return "cannot take a smooth prior other than Tikhonov"
    return None


@dataclass(frozen=True)
class CGLS(Solver):
    """Conjugate gradients on the normal equations (Hestenes and Stiefel, 1952), with `Tikhonov` if given.

    Examples:
        >>> import numpy as np
        >>> import imsolve
        >>> from imsolve.solvers import CGLS
        >>> A = np.tile(np.eye(2), (20, 1))
        >>> imsolve.solve(A, A @ [3, 1], solver=CGLS(), epochs=300).x.round(1).tolist()
        [3.0, 1.0]
    """

    name = "cgls"
    takes_complex = takes_smooth_priors = True

    def unsupported_reason(self, problem: Problem) -> str | None:
        if len(problem.regulariser.priors) > len(problem.regulariser.smooth):
            return "takes no prior but Tikhonov"
        return not_least_squares(problem) or super().unsupported_reason(problem)

    def init(self, problem: Problem, x: Tensor) -> State:
        return State(x, problem.operator(x), torch.zeros_like(x), 0.0)

    def step(self, problem: Problem, state: State, random: Generator) -> State:
        data, priors = problem.data, problem.regulariser
        gradient = priors.add_gradient(data.back_project(data.loss.gradient(state.prediction)), state.x)
        size = inner(gradient, gradient)
        direction = -gradient + ratio(size, state.last_size) * state.direction
        projected = data.project(direction)
        curvature = inner(projected, data.loss.weighted(projected)) + inner(
            direction, priors.add_gradient(0 * direction, direction)
        )
        # In exact arithmetic the numerator is `size`. This form cannot climb once rounding has taken over.
        length = ratio(-inner(gradient, direction), curvature)
        x, prediction = state.x + length * direction, state.prediction + length * projected
        return State(x, prediction, direction, *problem.fetch(x, size))
