"""Accelerated SVRG, plain and with restarts."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from ...base.arguments import Array, finite_number, whole_number
from ...core.duality import DualPoint
from ...core.problem import Problem, step_for
from ...operators.linalg import dot
from ...priors.regulariser import Duals
from ..fused.registry import proximal_step
from ..matrix.design import DesignMatrix, as_unknown, as_vector
from ..matrix.penalty import Penalty
from ..matrix.single_rows import katyusha_epoch, row_sampling
from ..orders import draw_order
from .base import MinibatchSolver


class State(NamedTuple):
    x: Tensor  # The snapshot x̂.
    y: Tensor
    z: Tensor
    y_duals: Duals
    z_duals: Duals
    probabilities: Sequence[float] | Array
    smoothness: float
    s: int = 0  # Epochs since the last restart.
    mu: float = 0.0
    residual: float = 0.0  # ‖T(x) − x‖² at the last restart.


@dataclass(frozen=True)
class Katyusha(MinibatchSolver):
    """Accelerated SVRG for f(x) + g(x), in its form for no strong convexity.

    Allen-Zhu (2017). A step is a snapshot and two epochs: three passes. Where g has no exact proximal map,
    `prox_iterations` dual steps go on from the last ones.

    Args:
        subsets: The number of minibatches; by default it is chosen from the SA factor.
        scheme: How the rows are dealt out: "interleaved", "contiguous" or "random".
        order: The order of the visits: "shuffled", "replacement", "importance", "herman-meyer" or "cyclic".
        step_scale: A multiple of the step that the operator's norms give.
        prox_iterations: The dual steps for a proximal map that is not exact, as TV's is not.
        preconditioner: A `Preconditioner`, for steps that differ between pixels.

    Examples:
        >>> import numpy as np
        >>> import imsolve
        >>> from imsolve.priors import L1
        >>> from imsolve.solvers import Katyusha
        >>> A = np.tile(np.eye(2), (20, 1))
        >>> imsolve.solve(A, A @ [3, 1], L1(10.0), Katyusha(subsets=5), epochs=300).x.round(1).tolist()
        [2.5, 0.5]
    """

    name = "katyusha"
    takes_complex = takes_smooth_priors = True
    compiles_single_rows = True
    order: str = "replacement"
    prox_iterations: int = 3

    def __post_init__(self) -> None:
        super().__post_init__()
        whole_number(self.prox_iterations, "prox_iterations")

    def cost(self, problem: Problem, state: State) -> float:
        return 3.0

    def init(self, problem: Problem, x: Tensor) -> State:
        probabilities, smoothness = (
            row_sampling(problem, self.order) if self.is_compiled(problem) else self.sampling(problem)
        )
        duals = problem.regulariser.zero_duals(x)
        return State(
            x, x, x, duals, duals, probabilities, 1 / step_for(smoothness + problem.regulariser.smoothness)
        )

    def dual_point(self, problem: Problem, state: State) -> DualPoint:
        return DualPoint(duals=state.y_duals)

    def restarted(self, problem: Problem, state: State, gradient: Tensor) -> State:
        return state

    def step(self, problem: Problem, state: State, random: Generator) -> State:
        order = draw_order(self.order, state.probabilities, random) + draw_order(
            self.order, state.probabilities, random
        )
        tau = self.step_scale / (3 * state.smoothness)
        if self.is_compiled(problem):
            return self._compiled_epoch(problem, state, order, tau)
        return self._epoch(problem, state, order, tau)

    def _epoch(self, problem: Problem, state: State, order: list[int], tau: float) -> State:
        blocks, priors, iterations = self.blocks(problem), problem.regulariser, self.prox_iterations
        memory, gradient = problem.snapshot(blocks, state.x)
        state = self.restarted(problem, state, problem.regulariser.add_gradient(gradient, state.x))
        steps = self.steps(problem, tau)
        snapshot, y, z, y_duals, z_duals = state[:5]
        theta, mean = 2 / (state.s + 4), torch.zeros_like(y)
        for k in order:
            x = theta * z + snapshot / 2 + (0.5 - theta) * y
            change = blocks[k].back_project(blocks[k].loss.gradient(blocks[k].project(x)) - memory[k])
            estimate = problem.regulariser.add_gradient(gradient + change / state.probabilities[k], x)
            z, z_duals = proximal_step(priors, z, estimate, z_duals, steps / theta, tau / theta, iterations)
            y, y_duals = proximal_step(priors, x, estimate, y_duals, steps, tau, iterations)
            mean = mean + (y - snapshot) / len(order)  # Small terms lose less to rounding.
        x = problem.regulariser.feasible(snapshot + mean)
        return state._replace(x=x, y=y, z=z, y_duals=y_duals, z_duals=z_duals, s=state.s + 1)

    def _compiled_epoch(self, problem: Problem, state: State, order: list[int], tau: float) -> State:
        design, snapshot = DesignMatrix.of(problem), as_vector(state.x)
        memory, gradient = design.snapshot(snapshot)
        state = self.restarted(problem, state, as_unknown(problem, gradient))
        y, z = as_vector(state.y), as_vector(state.z)
        data = design.rows, design.target, design.weights, Penalty.of(problem.regulariser)
        steps = np.array(order), state.probabilities, tau, 2 / (state.s + 4)
        mean = katyusha_epoch(*data, *steps, memory, gradient, snapshot, y, z)
        problem.count_passes(3)
        x = problem.regulariser.feasible(as_unknown(problem, mean))
        return state._replace(x=x, y=as_unknown(problem, y), z=as_unknown(problem, z), s=state.s + 1)


@dataclass(frozen=True)
class RestKatyusha(Katyusha):
    """Katyusha, restarted every ⌈β √(32 + 12 L / (K μ))⌉ steps.

    Tang, Golbabaee, Bach and Davies (NeurIPS 2018). `mu` is the restricted strong convexity of the whole sum.
    Left open, it starts at L / K, and is doubled after a stage that cut ‖T(x) − x‖ by `beta`, or else halved.
    That rule is a heuristic.

    Args:
        subsets: The number of minibatches; by default it is chosen from the SA factor.
        scheme: How the rows are dealt out: "interleaved", "contiguous" or "random".
        order: The order of the visits: "shuffled", "replacement", "importance", "herman-meyer" or "cyclic".
        step_scale: A multiple of the step that the operator's norms give.
        prox_iterations: The dual steps for a proximal map that is not exact, as TV's is not.
        mu: The restricted strong convexity; by default it is estimated.
        beta: The factor by which a stage should cut the error.
        preconditioner: A `Preconditioner`, for steps that differ between pixels.

    Examples:
        >>> import numpy as np
        >>> import imsolve
        >>> from imsolve.priors import L1
        >>> from imsolve.solvers import RestKatyusha
        >>> A = np.tile(np.eye(2), (20, 1))
        >>> imsolve.solve(A, A @ [3, 1], L1(10.0), RestKatyusha(subsets=5), epochs=300).x.round(1).tolist()
        [2.5, 0.5]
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
        smoothness, subsets = state.smoothness, len(state.probabilities)
        mu = state.mu or self.mu or smoothness / subsets
        if state.s < self.beta * math.sqrt(32 + 12 * smoothness / (subsets * mu)):
            return state
        # A step of K / L: in float32 the paper's shorter one would vanish in the rounding of x.
        x, step = state.x, self.steps(problem, subsets / smoothness)
        move = (
            problem.regulariser.prox(x - step * gradient, step, state.y_duals, 10, subsets / smoothness)[0]
            - x
        )
        residual = dot(move, move)
        if self.mu is None and state.mu:
            mu = min(2 * mu, smoothness) if residual <= state.residual / self.beta**2 else mu / 2
        return state._replace(y=x, z=x, s=0, mu=mu, residual=residual)
