"""Accelerated proximal gradient descent."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from numpy.random import Generator
from torch import Tensor

from ...base.arguments import finite_number, whole_number
from ...core.problem import Problem, step_for
from ...operators.linalg import inner
from ...priors.base import descend
from ...priors.regulariser import Duals, next_momentum
from ..base import Preconditioned
from ..fused.registry import proximal_step

_MOST_EFFORT = 32
_NOTICEABLE = 1e-5  # A smaller rise of the objective may be rounding.


class State(NamedTuple):
    x: Tensor
    x_bar: Tensor
    t: float
    duals: Duals
    tau: float
    predictions: tuple[Tensor, ...] = ()  # Ax and Ax̄.
    effort: int = 1  # The proximal map takes this many times `prox_iterations`.
    objective: float | None = None  # The objective at x, where the proximal map is inexact.


@dataclass(frozen=True)
class FISTA(Preconditioned):
    """Accelerated proximal gradient descent for f(x) + g(x), with f smooth.

    Beck and Teboulle (2009), with the gradient restart of O'Donoghue and Candès (2015). Where g has no exact
    proximal map, `prox_iterations` dual steps go on from the last ones. Their number doubles whenever the
    objective rises by more than an exact map would allow. `step_scale` is the step in units of 1/L.

    With a denoiser this is PnP-FISTA: after the gradient step the image moves a share τ · weight of the way
    to its denoised self, and all the way where the weight is L or more.

    Args:
        restart: Whether to drop the momentum when it points uphill.
        prox_iterations: The dual steps for a proximal map that is not exact, as TV's is not.
        step_scale: A multiple of the step that the operator's norms give.
        preconditioner: A `Preconditioner`, for steps that differ between pixels.

    Examples:
        >>> import numpy as np
        >>> import imsolve
        >>> from imsolve.priors import L1
        >>> from imsolve.solvers import FISTA
        >>> A = np.tile(np.eye(2), (20, 1))
        >>> imsolve.solve(A, A @ [3, 1], L1(10.0), FISTA(), epochs=300).x.round(1).tolist()
        [2.5, 0.5]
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
        previous, x_bar, t, duals, tau, predictions, effort, last = state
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
        x, duals = proximal_step(priors, start, gradient, duals, step, tau, effort * self.prox_iterations)
        move = x - previous
        # A is linear, so projecting x serves both the objective and the next gradient.
        data.remember(x, prediction := data.project(x))
        readings = {"uphill": inner(x_bar - x, move)} if self.restart else {}
        if duals and problem.denoiser is None and not priors.dualised_constraints:
            # With an exact map, F(x⁺) ≤ F(x) + (‖x̄ − x‖² − ‖x⁺ − x‖²) / 2τ (Beck and Teboulle, Lemma 2.3).
            lead = x_bar - previous
            readings["objective"] = sum(problem.misfit_and_penalty(x))
            readings["allowed"] = (inner(lead, lead / step) - inner(move, move / step)) / 2
        read = dict(zip(readings, problem.fetch(x, *readings.values()), strict=True)) if readings else {}
        if read.get("uphill", 0) > 0:
            t = 1.0
        objective = read.get("objective")
        rise = -math.inf if objective is None or last is None else objective - last
        if last is not None and rise > max(read.get("allowed", 0.0), _NOTICEABLE * abs(last)):
            effort = min(2 * effort, _MOST_EFFORT)
            t = 1.0 if self.restart else t
        t, momentum = next_momentum(t)
        predictions = prediction, torch.lerp(prediction, predictions[0], -momentum)
        return State(x, torch.add(x, move, alpha=momentum), t, duals, tau, predictions, effort, objective)
