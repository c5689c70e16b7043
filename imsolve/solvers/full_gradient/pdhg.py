from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

from numpy.random import Generator
from torch import Tensor

from ...losses import LOSSES
from ...operators.arguments import finite_number
from ...priors.regulariser import Duals
from ...problem import Problem, step_for
from ..base import Solver
from ..primal_dual import primal_dual_step


class State(NamedTuple):
    x: Tensor
    z: Tensor
    duals: Duals
    tau: float


@dataclass(frozen=True)
class PDHG(Solver):
    """The primal-dual hybrid gradient method for f(x) + g(Dx) + h(x), with f smooth.

    The three-operator form of Condat and Vũ (2013); thesis §2.5.2. `step_scale` is the primal step
    in units of 1/L; it converges below 1.5.
    """

    name = "pdhg"
    losses = tuple(LOSSES)
    step_scale: float = 1.4

    def __post_init__(self) -> None:
        finite_number(self.step_scale, "step_scale", above=0)

    def init(self, problem: Problem, x: Tensor) -> State:
        return State(
            x, x, problem.regulariser.zero_duals(x), self.step_scale * step_for(problem.data.smoothness)
        )

    def step(self, problem: Problem, state: State, random: Generator) -> State:
        x, z, duals, tau = state
        return State(*primal_dual_step(problem.regulariser, x, z, duals, problem.data.gradient(x), tau), tau)
