"""The stochastic primal-dual hybrid gradient method."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from numpy.random import Generator
from torch import Tensor

from ...base.arguments import finite_number
from ...core.data_term import DataTerm
from ...core.dual_steps import DualSteps, FilteredSteps
from ...core.duality import DualPoint
from ...core.preconditioners import MeasuredPreconditioner, dual_steps
from ...core.problem import Problem
from ...operators.large import zeros
from ...operators.linalg import inner
from ...operators.scalars import Scalar, ratio
from ...priors.regulariser import Duals
from ..fused.registry import can_work_in_place, fused_blocks, stepper_for
from ..orders import block_probabilities, draw_order
from . import balance
from .balance import POLICY, Anchor
from .base import MinibatchSolver


class State(NamedTuple):
    x: Tensor
    y: tuple[Tensor, ...]  # One dual variable for each block.
    z: Tensor  # Aᵀy
    duals: Duals
    dual_adjoint: Tensor  # Σ Dᵢᵀ duals
    sigma: float
    alphas: tuple[float, ...]  # αᵢ‖Dᵢ‖², for each composite prior.
    probabilities: tuple[float, ...]
    smoothness: float  # The largest ‖Aₖ‖² / pₖ, in the steps' metrics.
    anchor: Anchor = Anchor()
    epoch: int = 0


@dataclass(frozen=True)
class SPDHG(MinibatchSolver):
    """Stochastic primal-dual hybrid gradient, for Σ fₖ(Aₖx) + s(x) + Σ gᵢ(Dᵢx) + h(x).

    Chambolle, Ehrhardt, Richtárik and Schönlieb (2018). Each step updates one block's dual variable and those
    of all priors, so no inner solve is needed. Their proof is for a fixed `balance`, steps of `step_scale`
    under 0.75, blocks drawn with replacement, and no smooth prior s.

    `balance` is the data's dual step σ, which has no unit; the primal step is inverse to it. Left open, the
    data and each prior get a dual step of their own, from how far the variables move, and a strong prior
    takes several steps for each block. docs/explanation/steps.md derives that rule.

    Args:
        subsets: The number of minibatches; by default it is chosen from the SA factor.
        scheme: How the rows are dealt out: "interleaved", "contiguous" or "random".
        order: The order of the visits: "shuffled", "replacement", "importance", "herman-meyer" or "cyclic".
        step_scale: A multiple of the step that the operator's norms give.
        balance: A fixed dual step σ; by default it adapts.
        preconditioner: A `Preconditioner`, for steps that differ between pixels.

    Examples:
        >>> import numpy as np
        >>> import imsolve
        >>> from imsolve.priors import L1
        >>> from imsolve.solvers import SPDHG
        >>> A = np.tile(np.eye(2), (20, 1))
        >>> imsolve.solve(A, A @ [3, 1], L1(10.0), SPDHG(subsets=5), epochs=300).x.round(1).tolist()
        [2.5, 0.5]
    """

    name = "spdhg"
    takes_complex = takes_smooth_priors = True
    needs = "prox_conjugate"
    balance: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.balance is not None:
            finite_number(self.balance, "balance", above=0)

    def _dual_steps(self, problem: Problem) -> list[DualSteps]:
        return dual_steps(self.preconditioner, problem, self.blocks(problem))

    def block_norms(self, problem: Problem) -> list[float]:
        """Return each ‖Aₖ‖², in the metrics of the steps."""
        blocks, steps, each = self.blocks(problem), self._dual_steps(problem), self.order == "importance"
        return problem.cached(
            ("norms", id(steps), each), lambda: problem.dual_norms(blocks, steps, each, self.metric(problem))
        )

    def init(self, problem: Problem, x: Tensor) -> State:
        blocks, norms = self.blocks(problem), self.block_norms(problem)
        probabilities = tuple(block_probabilities(self.order, norms))
        smoothness = max(norm / p for norm, p in zip(norms, probabilities, strict=True))
        sigma = self.balance or min(POLICY.first_sigma * math.sqrt(len(blocks)), 1.0)
        found = self.preconditioner
        if (
            self.balance is None
            and isinstance(found, MeasuredPreconditioner)
            and (found.filter or found.rows)
        ):
            sigma = POLICY.first_flattened_sigma
        y = tuple(zeros(block.loss.b, block.loss.b.shape) for block in blocks)
        duals = problem.regulariser.zero_duals(x)
        alphas = balance.first_alphas(len(duals), sigma, smoothness)
        return State(x, y, problem.zeros(), duals, problem.zeros(), sigma, alphas, probabilities, smoothness)

    def works_in_place(self, problem: Problem, x: Tensor) -> bool:
        loss = problem.data.loss
        return self.metric(problem) is None and can_work_in_place(
            problem.regulariser, x, (loss.b, loss.weights)
        )

    def warm_start(self, problem: Problem, state: State) -> State:
        # σ damps the run over about 1 / σ epochs. Set anew at each epoch, as at a cold start, it would fall
        # before any damping showed, and each fall would speed x up. So the count of epochs starts there.
        state = state._replace(anchor=Anchor(), epoch=int(min(1 / state.sigma, POLICY.most_warm_epochs)))
        if self.works_in_place(problem, state.x):
            state = copy.deepcopy(state)
        return state._replace(x=problem.regulariser.feasible(state.x))

    def dual_point(self, problem: Problem, state: State) -> DualPoint:
        return DualPoint(problem.joined(self.blocks(problem), state.y), state.duals, state.dual_adjoint)

    def giving_back(self, problem: Problem, state: State, share: float) -> State:
        # Steps only add to z, so it keeps this offset.
        z = state.z if self.works_in_place(problem, state.x) else state.z.clone()
        return state._replace(z=z.sub_(state.dual_adjoint, alpha=share))

    def step(self, problem: Problem, state: State, random: Generator) -> State:
        blocks, sigma, loss = self.blocks(problem), state.sigma, problem.data.loss
        if self.balance:
            steps = balance.fixed_steps(problem, sigma, state.smoothness, self.step_scale)
        else:
            steps = balance.adapted_steps(
                problem.regulariser.smoothness,
                sigma,
                state.alphas,
                state.smoothness,
                len(blocks),
                self.step_scale,
            )
            if state.anchor.x is None:
                state = state._replace(anchor=_anchor(problem, state, ()))
        adapts = not self.balance and balance.is_due(state.anchor.epoch, state.epoch + 1)
        in_place = self.works_in_place(problem, state.x)
        now = stepper_for(
            problem.regulariser,
            (state.x, state.z, state.duals, state.dual_adjoint),
            self.steps(problem, steps.tau),
            steps.alphas,
            (loss.b, loss.weights),
            in_place,
        )
        metrics = self._dual_steps(problem)
        fused = None if in_place else fused_blocks(problem, blocks, metrics, now)
        y, predictions, gains = list(state.y), {}, []
        for k in draw_order(self.order, state.probabilities, random):
            change: Any  # A fused block and the stepper exchange NumPy arrays.
            gain: Scalar | None
            if fused:
                prediction, y[k], change, gain = fused[k].dual_step(now.x, y[k], sigma)
            else:
                prediction = blocks[k].project(now.x)
                y[k], change, gain = _dual_step(blocks[k], metrics[k], y[k], prediction, sigma, in_place)
            if adapts:
                predictions[k] = balance.sample(prediction, problem)
            del prediction
            now.step(change, steps.repeats / state.probabilities[k])
            del change
            if steps.repeats > 1:  # As if each step drew a block only with the probability 1 / repeats.
                now.step_priors_alone(int(random.geometric(1 / steps.repeats)) - 1)
            gains += [] if gain is None else [gain / state.probabilities[k]]
        state = state._replace(
            x=now.x,
            y=tuple(y),
            z=now.z,
            duals=now.duals,
            dual_adjoint=now.dual_adjoint,
            epoch=state.epoch + 1,
        )
        return self._adapted(problem, state, predictions if adapts else None, gains)

    def _adapted(
        self, problem: Problem, state: State, predictions: dict[int, Tensor] | None, gains: Sequence[Scalar]
    ) -> State:
        """Set the steps for the epochs to come. All that is needed is read from the device at once."""
        old, priors, count = state.anchor, problem.regulariser.composites, len(state.y)
        readings: list[Scalar] = []
        if predictions is not None:
            # A block that this epoch did not draw keeps its last prediction, or else its measurements.
            last = old.predictions or [
                balance.sample(block.loss.b, problem) for block in self.blocks(problem)
            ]
            state = state._replace(
                anchor=_anchor(problem, state, [predictions.get(k, last[k]) for k in range(count)])
            )
            readings = balance.distances(
                problem, old, state.anchor, self._dual_steps(problem), self.metric(problem)
            )
            for prior, dual in zip(priors, state.duals, strict=True):
                readings += balance.prior_terms(
                    prior, state.x, dual, state.dual_adjoint if len(priors) == 1 else None
                )
        if not (gains or readings):
            return state
        numbers = problem.fetch(state.x, *gains, *readings)
        gains, squares = numbers[: len(gains)], numbers[len(gains) :]
        state = state._replace(smoothness=max([state.smoothness, *filter(math.isfinite, gains)]))
        if not (squares and 0 < squares[0] < math.inf):
            return state
        terms = squares[3 + len(priors) :]
        alphas = (
            balance.next_alpha(alpha, of_dual, squares[0], prior.transform_norm(problem.shape), value, bound)
            for prior, alpha, of_dual, value, bound in zip(
                priors, state.alphas, squares[3:], terms[::2], terms[1::2], strict=False
            )
        )
        loss = problem.data.loss
        sigma = balance.next_sigma(
            state.sigma,
            squares,
            state.smoothness / count,
            count,
            old.epoch if old.predictions else 0,
            is_smooth=loss.function.can("curvature") or loss.usual_curvature is not None,
            is_filtered=isinstance(self._dual_steps(problem)[0], FilteredSteps),
        )
        return state._replace(sigma=sigma, alphas=tuple(alphas))


def _dual_step(
    block: DataTerm, steps: DualSteps, y: Tensor, prediction: Tensor, sigma: float, in_place: bool
) -> tuple[Tensor, Tensor, Scalar | None]:
    """Return y⁺, Aᵀ(y⁺ − y), and under a filter the lower bound on the block's norm that this step shows."""
    if not isinstance(steps, FilteredSteps):
        new = steps.update(y, prediction, sigma)
        change = new - y
        return y.copy_(new) if in_place else new, block.back_project(change), None
    residual = steps.residual(y, prediction)
    change = steps.change(residual, sigma)
    length = sigma * inner(change, residual)
    del residual
    image = block.back_project(change)
    return y.add_(change) if in_place else y + change, image, ratio(inner(image, image), length)


@torch.no_grad()
def _anchor(problem: Problem, state: State, predictions: Sequence[Tensor]) -> Anchor:
    return Anchor(
        state.epoch,
        balance.sample(state.x, problem),
        tuple(balance.sample(part, problem) for part in state.y),
        tuple(predictions),
        tuple(balance.sample(dual, problem) for dual in state.duals),
    )
