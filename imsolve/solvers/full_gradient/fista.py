from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import torch
from numpy.random import Generator
from torch import Tensor

from ...operators.arguments import finite_number, whole_number
from ...operators.spectrum import dot
from ...priors.regulariser import Duals, next_momentum
from ...problem import Problem, step_for
from ..base import Solver


class State(NamedTuple):
    x: Tensor
    ahead: Tensor
    t: float
    duals: Duals
    tau: float


@dataclass(frozen=True)
class FISTA(Solver):
    """Accelerated proximal gradient descent for f(x) + g(x), with f smooth.

    Beck and Teboulle (2009), with the gradient restart of O'Donoghue and Candès (2015); thesis §2.3.
    Where g has no exact proximal map, `prox_iterations` dual steps go on from the last ones.
    `step_scale` is the step in units of 1/L.

    With a denoiser this is PnP-FISTA: after the gradient step the image moves a share τ · weight of
    the way to its denoised self, and all the way where the weight is L or more.
    """

    name = "fista"
    takes_denoiser = True
    restart: bool = True
    prox_iterations: int = 10
    step_scale: float = 1.0

    def __post_init__(self) -> None:
        whole_number(self.prox_iterations, "prox_iterations")
        finite_number(self.step_scale, "step_scale", above=0)

    def init(self, problem: Problem, x: Tensor) -> State:
        tau = self.step_scale * step_for(
            max(problem.data.smoothness, problem.denoiser.smoothness if problem.denoiser else 0)
        )
        return State(x, x, 1.0, problem.regulariser.zero_duals(x), tau)

    def step(self, problem: Problem, state: State, random: Generator) -> State:
        previous, ahead, t, duals, tau = state
        descended = torch.sub(ahead, problem.data.gradient(ahead), alpha=tau)
        if problem.denoiser is not None:
            descended = descended - tau * problem.denoiser.gradient(descended)
        x, duals = problem.regulariser.prox(descended, tau, duals, self.prox_iterations)
        move = x - previous
        if self.restart and dot(ahead - x, move) > 0:
            t = 1.0
        t, momentum = next_momentum(t)
        return State(x, torch.add(x, move, alpha=momentum), t, duals, tau)
