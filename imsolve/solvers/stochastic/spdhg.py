from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from numpy.random import Generator
from torch import Tensor

from ...core.duality import DualPoint
from ...core.preconditioners import dual_metric
from ...core.problem import Problem, step_for
from ...operators.arguments import finite_number
from ...operators.linalg import dot
from ...priors.regulariser import Duals
from ..fused.registry import stepper_for
from ..orders import draw_order
from .base import MinibatchSolver


@dataclass(frozen=True)
class BalancePolicy:
    """Calibrated on `auto_grid.grid` in benchmarks/. docs/solvers.md derives the rule."""

    # The two shares of the step condition τσ‖Aₖ‖²/pₖ + τα‖D‖² < 4/3.
    data_share: float = 0.97
    prior_share: float = 0.35
    first: float = 0.075  # σ starts at this times √K, and at most at one.
    largest: float = 10.0
    damping: float = 0.7  # σ over √(Kκ/L).
    dual_pace: float = 0.7  # σ over what balances the priors' duals against x.
    rise: float = 0.3  # How much more slowly σ may rise than fall.
    memory: float = 0.15  # The running means reach back over this share of the run.


POLICY = BalancePolicy()


class State(NamedTuple):
    x: Tensor
    y: tuple[Tensor, ...]  # One dual variable for each block.
    z: Tensor  # Aᵀy
    duals: Duals
    dual_adjoint: Tensor  # Σ Dᵢᵀ duals
    predictions: tuple[Tensor, ...]  # Each Aₖx, as last seen.
    sigma: float
    probabilities: tuple[float, ...]
    smoothness: float  # The largest ‖Aₖ‖² / pₖ, in the steps' metrics.
    running_mean: tuple[Tensor, ...] = ()  # Of x, the dual adjoint, the predictions and the duals.
    epoch: int = 0


@dataclass(frozen=True)
class SPDHG(MinibatchSolver):
    """Stochastic primal-dual hybrid gradient, for Σ fₖ(Aₖx) + s(x) + g(Dx) + h(x).

    Chambolle, Ehrhardt, Richtárik and Schönlieb (2018). Each step updates one block's dual variable
    and those of all priors, so no inner solve is needed. Their proof is for a fixed `balance`, steps
    of `step_scale` under 0.75, blocks drawn with replacement, and no smooth prior s.

    `balance` is the data's dual step σ, which has no unit; the primal step is inverse to it. Left
    open, it adapts, by a heuristic of our own that docs/solvers.md derives.
    """

    name = "spdhg"
    takes_complex = takes_smooth_priors = True
    needs = "prox_conjugate"
    balance: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.balance is not None:
            finite_number(self.balance, "balance", above=0)

    def init(self, problem: Problem, x: Tensor) -> State:
        blocks = self.blocks(problem)
        probabilities, smoothness = self.sampling(
            problem, [dual_metric(self.preconditioner, problem, block) for block in blocks]
        )
        y, zero = tuple(torch.zeros_like(block.loss.b) for block in blocks), torch.zeros_like(x)
        sigma = self.balance or min(POLICY.first * math.sqrt(len(blocks)), 1.0)
        predictions = tuple(block.loss.b for block in blocks)
        return State(
            x, y, zero, problem.regulariser.zero_duals(x), zero, predictions, sigma, probabilities, smoothness
        )

    def warm_start(self, problem: Problem, state: State) -> State:
        return state._replace(x=problem.regulariser.feasible(state.x), running_mean=(), epoch=0)

    def dual_point(self, problem: Problem, state: State) -> DualPoint:
        return DualPoint(problem.joined(self.blocks(problem), state.y), state.duals)

    def step(self, problem: Problem, state: State, random: Generator) -> State:
        blocks, sigma, y, predictions = self.blocks(problem), state.sigma, [*state.y], [*state.predictions]
        priors, loss = problem.regulariser, problem.data.loss
        tau = self.step_scale / (
            1 / (POLICY.data_share * step_for(sigma * state.smoothness)) + priors.smoothness
        )
        steps = self.steps(problem, tau), self.step_scale * POLICY.prior_share / tau
        now = stepper_for(
            priors, (state.x, state.z, state.duals, state.dual_adjoint), *steps, (loss.b, loss.weights)
        )
        for k in draw_order(self.order, state.probabilities, random):
            block, metric = blocks[k], dual_metric(self.preconditioner, problem, blocks[k])
            predictions[k] = block.project(now.x)
            old, y[k] = (
                y[k],
                block.loss.dual_update(y[k], predictions[k], sigma if metric is None else sigma * metric),
            )
            now.step(block.back_project(y[k] - old), 1 / state.probabilities[k])
        state = state._replace(
            x=now.x,
            y=tuple(y),
            z=now.z,
            duals=now.duals,
            dual_adjoint=now.dual_adjoint,
            predictions=tuple(predictions),
            epoch=state.epoch + 1,
        )
        return state if self.balance else self._balanced(problem, state)

    @torch.no_grad()
    def _balanced(self, problem: Problem, state: State) -> State:
        """Move σ halfway, in its logarithm, to the value that damps the error which is left."""
        # A loss with no curvature shows an effective one in how far its duals move.
        is_smooth, unit = problem.data.loss.function.can("curvature"), problem.data.loss.dual_unit
        seen = state.predictions if is_smooth else state.y
        now = tuple(value.detach() for value in (state.x, state.dual_adjoint, *seen, *state.duals))
        if not state.running_mean:
            return state._replace(running_mean=now)
        blocks, priors, sigma, metric = (
            self.blocks(problem),
            problem.regulariser,
            state.sigma,
            self.metric(problem),
        )
        drift, adjoint_drift, *others = (new - old for new, old in zip(now, state.running_mean, strict=True))
        if priors.smooth:
            adjoint_drift = priors.add_gradient(adjoint_drift, now[0]) - priors.add_gradient(
                0 * drift, state.running_mean[0]
            )
        # κ‖drift‖², from the drifts of Dᵀy and of Ax.
        curvature = max(dot(drift, adjoint_drift), 0) + sum(
            dot(part, block.loss.weighted(part) if is_smooth else block.loss.per_weight(part) / unit)
            for part, block in zip(others, blocks, strict=False)
        )
        distance = math.sqrt(dot(drift, drift if metric is None else drift / metric))
        if distance > 0:
            for_data = POLICY.damping * math.sqrt(len(blocks) * curvature / state.smoothness) / distance
            for_priors = (
                POLICY.dual_pace * priors.dual_length(others[len(blocks) :]) / state.smoothness / distance
            )
            # Damping below 1/t, which is Nesterov's, only prolongs oscillation.
            target = min(max(for_data, for_priors, 1 / (state.epoch + 10)), POLICY.largest)
            # The changes of log σ are bounded by a summable sequence, so that σ converges.
            # The drift overstates κ while fast modes still decay, so σ rises more slowly than it falls.
            most = 2 / (state.epoch + 1) / (1 + state.epoch / 100)
            sigma *= math.exp(min(max(math.log(target / sigma) / 2, -most), POLICY.rise * most))
        share = 1 / max(1.0, POLICY.memory * state.epoch)
        means = (
            now
            if share == 1
            else tuple(torch.lerp(old, new, share) for new, old in zip(now, state.running_mean, strict=True))
        )
        return state._replace(sigma=sigma, running_mean=means)
