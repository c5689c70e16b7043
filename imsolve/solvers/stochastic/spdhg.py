from __future__ import annotations

import copy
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
from ...operators.large import zeros
from ...operators.linalg import inner
from ...operators.scalars import Scalar
from ...priors.regulariser import Duals
from ..fused.registry import can_work_in_place, fused_blocks, stepper_for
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
        y, duals = (
            tuple(zeros(block.loss.b, block.loss.b.shape) for block in blocks),
            problem.regulariser.zero_duals(x),
        )
        sigma = self.balance or min(POLICY.first * math.sqrt(len(blocks)), 1.0)
        predictions = tuple(block.loss.b for block in blocks)
        return State(
            x, y, problem.zeros(), duals, problem.zeros(), predictions, sigma, probabilities, smoothness
        )

    def works_in_place(self, problem: Problem, x: Tensor) -> bool:
        loss = problem.data.loss
        return self.metric(problem) is None and can_work_in_place(
            problem.regulariser, x, (loss.b, loss.weights)
        )

    def warm_start(self, problem: Problem, state: State) -> State:
        state = (
            copy.deepcopy(state._replace(predictions=(), running_mean=()))._replace(
                predictions=state.predictions
            )
            if self.works_in_place(problem, state.x)
            else state
        )
        return state._replace(x=problem.regulariser.feasible(state.x), running_mean=(), epoch=0)

    def dual_point(self, problem: Problem, state: State) -> DualPoint:
        return DualPoint(problem.joined(self.blocks(problem), state.y), state.duals, state.dual_adjoint)

    def step(self, problem: Problem, state: State, random: Generator) -> State:
        blocks, sigma, y, predictions = self.blocks(problem), state.sigma, [*state.y], [*state.predictions]
        priors, loss, in_place = problem.regulariser, problem.data.loss, self.works_in_place(problem, state.x)
        tau = self.step_scale / (
            1 / (POLICY.data_share * step_for(sigma * state.smoothness)) + priors.smoothness
        )
        steps = self.steps(problem, tau), self.step_scale * POLICY.prior_share / tau
        now = stepper_for(
            priors,
            (state.x, state.z, state.duals, state.dual_adjoint),
            *steps,
            (loss.b, loss.weights),
            in_place,
        )
        fused = None if in_place or self.preconditioner else fused_blocks(problem, blocks, now)
        for k in draw_order(self.order, state.probabilities, random):
            if fused:
                predictions[k], y[k], image = fused[k].dual_step(now.x, y[k], sigma)
                now.step(image, 1 / state.probabilities[k])
                continue
            block, metric = blocks[k], dual_metric(self.preconditioner, problem, blocks[k])
            prediction = block.project(now.x)
            new = block.loss.dual_update(y[k], prediction, sigma if metric is None else sigma * metric)
            change, y[k] = new - y[k], y[k].copy_(new) if in_place else new
            predictions[k] = _sample(prediction, problem, block.loss.b) if in_place else prediction
            del prediction, new
            now.step(block.back_project(change), 1 / state.probabilities[k])
        state = state._replace(
            x=now.x,
            y=tuple(y),
            z=now.z,
            duals=now.duals,
            dual_adjoint=now.dual_adjoint,
            predictions=tuple(predictions),
            epoch=state.epoch + 1,
        )
        return (
            state
            if self.balance
            else self._balanced(
                problem, state, in_place or (self.preconditioner is None and _is_worth_sampling(problem))
            )
        )

    @torch.no_grad()
    def _balanced(self, problem: Problem, state: State, samples: bool) -> State:
        """Move σ halfway, in its logarithm, to the value that damps the error which is left.

        The rule takes only ratios of sums, so with `samples` it keeps a few values of each array.
        """

        def kept(values: Tensor, whole: Tensor) -> Tensor:
            return _sample(values, problem, whole) if samples else values.detach()

        # A loss with no curvature shows an effective one in how far its duals move.
        loss = problem.data.loss
        is_smooth, unit = loss.function.can("curvature") or loss.usual_curvature is not None, loss.dual_unit
        seen = state.predictions if is_smooth else state.y
        wholes = state.x, state.x, *state.y, *state.duals
        now = tuple(map(kept, (state.x, state.dual_adjoint, *seen, *state.duals), wholes))
        state = state._replace(running_mean=tuple(map(kept, state.running_mean, wholes)))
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
        of_data: Scalar = 0.0
        for part, block in zip(others, blocks, strict=False):
            weights = 1.0 if block.loss.stiffness is None else kept(block.loss.stiffness, block.loss.b)
            of_data += inner(part, part * weights if is_smooth else (part / (unit * weights)).nan_to_num())
        of_priors, of_data, distance, dual_distance = problem.fetch(
            state.x,
            inner(drift, adjoint_drift),
            of_data,
            inner(drift, drift if metric is None else drift / metric) ** 0.5,
            priors.dual_length(others[len(blocks) :]),
        )
        curvature = max(of_priors, 0) + of_data
        if distance > 0:
            for_data = POLICY.damping * math.sqrt(len(blocks) * curvature / state.smoothness) / distance
            for_priors = POLICY.dual_pace * dual_distance / state.smoothness / distance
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


def _is_worth_sampling(problem: Problem) -> bool:
    """Where the operator is so cheap that the balance would take much of the time."""
    pixels, priors = math.prod(problem.operator.in_shape), problem.regulariser
    is_plain = not priors.smooth and problem.data.loss.stiffness is None
    return is_plain and pixels >= 2**17 and problem.operator.cost < 20 * pixels


def _sample(values: Tensor, problem: Problem, whole: Tensor) -> Tensor:
    """Every nth value, for a prime n that lines up with no axis. A sample of `whole` stays as it is."""
    sizes = (*problem.shape, *problem.operator.out_shape)
    stride = next((prime for prime in (61, 67, 71, 73, 79, 83) if all(size % prime for size in sizes)), 89)
    return values if values.shape != whole.shape else values.detach().reshape(-1)[::stride].clone()
