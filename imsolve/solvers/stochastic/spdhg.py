from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from numpy.random import Generator
from torch import Tensor

from ...duality import DualPoint
from ...losses import LOSSES
from ...operators.arguments import finite_number
from ...operators.spectrum import dot
from ...priors.regulariser import Duals
from ...priors.stepper import Stepper
from ...problem import Problem, step_for
from .base import Stochastic
from .orders import visits

# The data's and the priors' shares of the step condition τσ‖Aₖ‖²/pₖ + τα‖D‖² < 4/3.
_DATA_SHARE, _PRIOR_SHARE = 0.9, 0.4
_DAMPING = 0.7
_DUAL_PACE = 0.7
_RISE = 0.3
_FIRST_BALANCE, _LARGEST_BALANCE = 0.07, 10.0


class State(NamedTuple):
    x: Tensor
    y: tuple[Tensor, ...]  # One dual variable for each block.
    z: Tensor  # Aᵀy
    duals: Duals
    pull: Tensor  # Σ Dᵢᵀ duals
    predictions: tuple[Tensor, ...]  # Each Aₖx, as last seen.
    sigma: float
    chances: tuple[float, ...]
    smoothness: float  # The largest ‖Aₖ‖² / pₖ, in the dual steps' metric.
    trail: tuple[Tensor, ...] = ()  # Running means of x, pull, the predictions and the duals.
    epoch: int = 0


@dataclass(frozen=True)
class SPDHG(Stochastic):
    """Stochastic primal-dual hybrid gradient, for Σ fₖ(Aₖx) + g(Dx) + h(x).

    Chambolle, Ehrhardt, Richtárik and Schönlieb (2018). Each step updates one block's dual variable
    and those of all priors, so no inner solve is needed. Their proof is for a fixed `balance`, steps
    of `step_scale` under 0.75, and blocks drawn with replacement.

    `balance` is the data's dual step σ, which has no unit; the primal step is inverse to it. Left
    open, it adapts, by a heuristic of our own that `_balanced` explains.
    """

    name = "spdhg"
    losses = tuple(LOSSES)
    balance: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.balance is not None:
            finite_number(self.balance, "balance", above=0)

    def init(self, problem: Problem, x: Tensor) -> State:
        blocks = self.blocks(problem)
        chances, smoothness = self.sampling(problem, [block.loss.dual_metric for block in blocks])
        y, zero = tuple(torch.zeros_like(block.loss.b) for block in blocks), torch.zeros_like(x)
        sigma = self.balance or min(_FIRST_BALANCE * math.sqrt(len(blocks)), 1.0)
        predictions = tuple(block.loss.b for block in blocks)
        return State(
            x, y, zero, problem.regulariser.zero_duals(x), zero, predictions, sigma, chances, smoothness
        )

    def carry(self, problem: Problem, state: State) -> State:
        return state._replace(x=problem.start(state.x), trail=(), epoch=0)

    def dual_point(self, problem: Problem, state: State) -> DualPoint:
        return DualPoint(problem.joined(self.blocks(problem), state.y), state.duals)

    def step(self, problem: Problem, state: State, random: Generator) -> State:
        blocks, sigma, y, predictions = self.blocks(problem), state.sigma, [*state.y], [*state.predictions]
        tau = self.step_scale * _DATA_SHARE * step_for(sigma * state.smoothness)
        alpha = self.step_scale * _PRIOR_SHARE / tau
        now = Stepper(problem.regulariser, state.x, state.z, state.duals, state.pull, tau, alpha)
        for k in visits(self.order, state.chances, random):
            predictions[k] = blocks[k].project(now.x)
            old, y[k] = y[k], blocks[k].loss.ascend(y[k], predictions[k], sigma)
            # z ← z + change;  x ← prox(x − τ (z + change / pₖ + 2 pull − old pull))
            now.step(blocks[k].back_project(y[k] - old), 1 / state.chances[k])
        state = state._replace(
            x=now.x,
            y=tuple(y),
            z=now.z,
            duals=now.duals,
            pull=now.pull,
            predictions=tuple(predictions),
            epoch=state.epoch + 1,
        )
        return state if self.balance else self._balanced(problem, state)

    @torch.no_grad()
    def _balanced(self, problem: Problem, state: State) -> State:
        """Move σ halfway to the value that damps the error which is left.

        Along a direction of curvature κ, an epoch acts as the oscillator x'' + σx' + (Kκ/L)x = 0,
        which settles fastest for σ near √(Kκ/L). The recent drift of x shows that direction, and the
        drift of the predictions and of the priors' pull gives its κ for free. The priors' dual steps
        shrink with σ, so it is also kept large enough for the way that their duals still travel.
        """
        now = tuple(value.detach() for value in (state.x, state.pull, *state.predictions, *state.duals))
        if not state.trail:
            return state._replace(trail=now)
        blocks, sigma = self.blocks(problem), state.sigma
        drift, pull_drift, *others = (new - old for new, old in zip(now, state.trail, strict=True))
        curvature = max(dot(drift, pull_drift), 0) + sum(
            dot(part, block.loss.weighted(part))
            for part, block in zip(others[: len(blocks)], blocks, strict=True)
        )
        distance = math.sqrt(dot(drift, drift))
        if distance > 0:
            for_data = _DAMPING * math.sqrt(len(blocks) * curvature / state.smoothness) / distance
            for_priors = (
                _DUAL_PACE
                * problem.regulariser.dual_length(others[len(blocks) :])
                / state.smoothness
                / distance
            )
            # Friction below 1/t, as in Nesterov's method, only prolongs oscillation.
            target = min(max(for_data, for_priors, 1 / (state.epoch + 10)), _LARGEST_BALANCE)
            # Changes that never die out would pump an oscillation, as a child pumps a swing.
            # The drift overstates κ while fast modes are still dying, so σ rises more slowly than it falls.
            most = 2 / (state.epoch + 1) / (1 + state.epoch / 100)
            sigma *= math.exp(min(max(math.log(target / sigma) / 2, -most), _RISE * most))
        share = 1 / max(1.0, 0.15 * state.epoch)
        trail = tuple(torch.lerp(old, new, share) for new, old in zip(now, state.trail, strict=True))
        return state._replace(sigma=sigma, trail=trail)
