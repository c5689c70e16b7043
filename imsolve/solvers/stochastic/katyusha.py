from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from ...duality import DualPoint
from ...operators.arguments import finite_number, whole_number
from ...operators.spectrum import dot
from ...priors.regulariser import Duals
from ...problem import DataTerm, Problem, step_for
from ..direct.design import Design, as_unknown, as_vector
from ..direct.penalty import Penalty
from .base import Stochastic
from .orders import visits
from .single_rows import katyusha_epoch, row_sampling


class State(NamedTuple):
    x: Tensor  # The snapshot x̂.
    y: Tensor
    z: Tensor
    y_duals: Duals
    z_duals: Duals
    chances: Any
    smoothness: float
    s: int = 0  # Epochs since the last restart.
    mu: float = 0.0
    residual: float = 0.0  # ‖T(x) − x‖² at the last restart.


@dataclass(frozen=True)
class Katyusha(Stochastic):
    """Accelerated SVRG for f(x) + g(x), in its form for no strong convexity.

    Allen-Zhu (2017); thesis Algorithm 4. A step is a snapshot and two epochs: three passes. Where g
    has no exact proximal map, `prox_iterations` dual steps go on from the last ones.
    """

    name = "katyusha"
    compiles_single_rows = True
    order: str = "replacement"
    prox_iterations: int = 3

    def __post_init__(self) -> None:
        super().__post_init__()
        whole_number(self.prox_iterations, "prox_iterations")

    def cost(self, problem: Problem, state: State) -> float:
        return 3.0

    def init(self, problem: Problem, x: Tensor) -> State:
        chances, smoothness = (
            row_sampling(problem, self.order)
            if self.is_compiled(problem)
            else self.sampling(problem, [block.loss.curvature for block in self.blocks(problem)])
        )
        duals = problem.regulariser.zero_duals(x)
        return State(x, x, x, duals, duals, chances, 1 / step_for(smoothness))

    def dual_point(self, problem: Problem, state: State) -> DualPoint:
        return DualPoint(duals=state.y_duals)

    def restarted(self, problem: Problem, state: State, gradient: Tensor) -> State:
        return state

    def step(self, problem: Problem, state: State, random: Generator) -> State:
        order = visits(self.order, state.chances, random) + visits(self.order, state.chances, random)
        tau = self.step_scale / (3 * state.smoothness)
        if self.is_compiled(problem):
            return self._compiled_epoch(problem, state, order, tau)
        return self._epoch(problem, state, order, tau)

    def _epoch(self, problem: Problem, state: State, order: list[int], tau: float) -> State:
        blocks, prox, iterations = self.blocks(problem), problem.regulariser.prox, self.prox_iterations
        memory = [block.loss.derivative(block.project(state.x)) for block in blocks]
        gradient = sum(map(DataTerm.back_project, blocks, memory), torch.zeros_like(state.x))
        state = self.restarted(problem, state, gradient)
        snapshot, y, z, y_duals, z_duals = state[:5]
        theta, mean = 2 / (state.s + 4), torch.zeros_like(y)
        for k in order:
            x = theta * z + snapshot / 2 + (0.5 - theta) * y
            change = blocks[k].back_project(blocks[k].loss.derivative(blocks[k].project(x)) - memory[k])
            estimate = gradient + change / state.chances[k]
            z, z_duals = prox(z - tau / theta * estimate, tau / theta, z_duals, iterations)
            y, y_duals = prox(x - tau * estimate, tau, y_duals, iterations)
            mean = mean + (y - snapshot) / len(order)  # Small terms lose less to rounding.
        x = problem.regulariser.feasible(snapshot + mean)
        return state._replace(x=x, y=y, z=z, y_duals=y_duals, z_duals=z_duals, s=state.s + 1)

    def _compiled_epoch(self, problem: Problem, state: State, order: list[int], tau: float) -> State:
        design, snapshot = Design.of(problem), as_vector(state.x)
        memory, gradient = design.snapshot(snapshot)
        state = self.restarted(problem, state, as_unknown(problem, gradient))
        y, z = as_vector(state.y), as_vector(state.z)
        data = design.rows, design.target, design.weights, Penalty.of(problem.regulariser)
        steps = np.array(order), state.chances, tau, 2 / (state.s + 4)
        mean = katyusha_epoch(*data, *steps, memory, gradient, snapshot, y, z)
        problem.count_passes(3)
        x = problem.regulariser.feasible(as_unknown(problem, mean))
        return state._replace(x=x, y=as_unknown(problem, y), z=as_unknown(problem, z), s=state.s + 1)


@dataclass(frozen=True)
class RestKatyusha(Katyusha):
    """Katyusha, restarted every ⌈β √(32 + 12 L / (K μ))⌉ steps; thesis Algorithms 5 and 6.

    `mu` is the restricted strong convexity of the whole sum. Left open, it starts at L / K, and is
    doubled after a stage that cut ‖T(x) − x‖ by `beta`, or else halved. That rule is a heuristic.
    """

    name = "rest-katyusha"
    mu: float | None = None
    beta: float = 5.0

    def __post_init__(self) -> None:
        super().__post_init__()
        finite_number(self.beta, "beta", above=1)
        if self.mu is not None:
            finite_number(self.mu, "mu", above=0)

    def restarted(self, problem: Problem, state: State, gradient: Tensor) -> State:
        smoothness, subsets = state.smoothness, len(state.chances)
        mu = state.mu or self.mu or smoothness / subsets
        if state.s < self.beta * math.sqrt(32 + 12 * smoothness / (subsets * mu)):
            return state
        # A step of K / L: in float32 the paper's shorter one would vanish in the rounding of x.
        x, step = state.x, subsets / smoothness
        move = problem.regulariser.prox(x - step * gradient, step, state.y_duals, 10)[0] - x
        residual = dot(move, move)
        if self.mu is None and state.mu:
            mu = min(2 * mu, smoothness) if residual <= state.residual / self.beta**2 else mu / 2
        return state._replace(y=x, z=x, s=0, mu=mu, residual=residual)
