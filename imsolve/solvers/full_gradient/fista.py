from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import torch
from numpy.random import Generator
from torch import Tensor

from ...core.problem import Problem, step_for
from ...operators.arguments import finite_number, whole_number
from ...operators.linalg import inner
from ...priors.base import descend
from ...priors.regulariser import Duals, next_momentum
from ..base import Preconditioned
from ..fused.registry import proximal_step


class State(NamedTuple):
    x: Tensor
    x_bar: Tensor
    t: float
    duals: Duals
    tau: float
    predictions: tuple[Tensor, ...] = ()  # Of x and x̄.


@dataclass(frozen=True)
class FISTA(Preconditioned):
    """Accelerated proximal gradient descent for f(x) + g(x), with f smooth.

    Beck and Teboulle (2009), with the gradient restart of O'Donoghue and Candès (2015).
    Where g has no exact proximal map, `prox_iterations` dual steps go on from the last ones.
    `step_scale` is the step in units of 1/L.

    With a denoiser this is PnP-FISTA: after the gradient step the image moves a share τ · weight of
    the way to its denoised self, and all the way where the weight is L or more.
    """

    name = "fista"
    takes_complex = takes_smooth_priors = takes_denoiser = True
    restart: bool = True
    prox_iterations: int = 10
    step_scale: float = 1.0

    def __post_init__(self) -> None:
        whole_number(self.prox_iterations, "prox_iterations")
        finite_number(self.step_scale, "step_scale", above=0)

    def init(self, problem: Problem, x: Tensor) -> State:
        smoothness = max(
            problem.smoothness(self.metric(problem)), problem.denoiser.smoothness if problem.denoiser else 0
        )
        return State(x, x, 1.0, problem.regulariser.zero_duals(x), self.step_scale * step_for(smoothness))

    def step(self, problem: Problem, state: State, random: Generator) -> State:
        previous, x_bar, t, duals, tau, predictions = state
        data, priors, step = problem.data, problem.regulariser, self.steps(problem, tau)
        if not predictions:
            predictions = tuple(
                problem.operator(v) if v.requires_grad else data.predict(v) for v in (previous, x_bar)
            )
        gradient = data.back_project(data.loss.gradient(predictions[1]))
        start, gradient = x_bar, priors.add_gradient(gradient, x_bar)
        if problem.denoiser is not None:
            start = descend(start, gradient, step)
            gradient = problem.denoiser.gradient(start)
        x, duals = proximal_step(priors, start, gradient, duals, step, tau, self.prox_iterations)
        move = x - previous
        # A is linear, so projecting x serves both the objective and the next gradient.
        data.remember(x, prediction := data.project(x))
        if self.restart and problem.fetch(x, inner(x_bar - x, move))[0] > 0:
            t = 1.0
        t, momentum = next_momentum(t)
        predictions = prediction, torch.lerp(prediction, predictions[0], -momentum)
        return State(x, torch.add(x, move, alpha=momentum), t, duals, tau, predictions)
