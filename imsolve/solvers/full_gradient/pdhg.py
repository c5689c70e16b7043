"""The primal-dual hybrid gradient method."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

from numpy.random import Generator
from torch import Tensor

from ...base.arguments import finite_number
from ...core.problem import Problem, step_for
from ...priors.regulariser import Duals
from ..base import Preconditioned
from ..fused.registry import primal_dual_step


class State(NamedTuple):
    x: Tensor
    z: Tensor
    duals: Duals
    tau: float


@dataclass(frozen=True)
class PDHG(Preconditioned):
    """The primal-dual hybrid gradient method for f(x) + g(Dx) + h(x), with f smooth.

    The three-operator form of Condat (2013) and Vũ (2013). `step_scale` is the primal step in units of 1/L;
    it converges below 1.5.

    Args:
        step_scale: A multiple of the step that the operator's norms give.
        preconditioner: A `Preconditioner`, for steps that differ between pixels.

    Examples:
        >>> import numpy as np
        >>> import imsolve
        >>> from imsolve.priors import L1
        >>> from imsolve.solvers import PDHG
        >>> A = np.tile(np.eye(2), (20, 1))
        >>> imsolve.solve(A, A @ [3, 1], L1(10.0), PDHG(), epochs=300).x.round(1).tolist()
        [2.5, 0.5]
    """

    name = "pdhg"
    takes_complex = takes_smooth_priors = takes_one_sided_curvature = True
    step_scale: float = 1.4

    def __post_init__(self) -> None:
        finite_number(self.step_scale, "step_scale", above=0)

    def init(self, problem: Problem, x: Tensor) -> State:
        tau = self.step_scale * step_for(problem.smoothness(self.metric(problem)))
        return State(x, x, problem.regulariser.zero_duals(x), tau)

    def step(self, problem: Problem, state: State, random: Generator) -> State:
        x, z, duals, tau = state
        return State(
            *primal_dual_step(
                problem.regulariser, x, z, duals, problem.gradient(x), self.steps(problem, tau), tau
            ),
            tau,
        )
