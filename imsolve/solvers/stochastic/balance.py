"""SPDHG's step sizes, from how far its variables move. docs/explanation/steps.md derives the rule."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ...base.arguments import Shape
from ...core.dual_steps import DualSteps
from ...core.problem import Problem, step_for
from ...operators.large import is_large
from ...operators.linalg import inner
from ...operators.scalars import Scalar
from ...priors.base import CompositePrior


@dataclass(frozen=True)
class BalancePolicy:
    """Calibrated on the seeds under 1000 of tests/population.py, and on `auto_grid.grid` in benchmarks/."""

    # The step condition is τσ‖Aₖ‖²/pₖ + τΣαᵢ‖Dᵢ‖² < 4/3, with each of the two terms under one.
    most_share: float = 0.97
    first_prior_share: float = 0.35
    first_sigma: float = 0.05  # The first σ is this times √K, and at most one.
    first_flattened_sigma: float = 0.8  # Where a preconditioner has flattened the spectrum.
    growth: float = 1.2  # The steps are set again whenever the count of epochs has grown by this factor.
    pace: float = 0.6  # The share of the way to its target that a step's logarithm moves.
    most_change: tuple[float, float] = (2.0, 8.0)  # At a time: of the data's step, and of a prior's.
    of_duals: float = 1.05  # σ over ‖Δy‖ / (‖Aₖ‖ ‖Δx‖).
    of_predictions: tuple[float, float] = (0.8, 0.3)  # The same for ΔAx; and for subsets under a filter.
    of_priors: float = 1.7  # α over ‖Δp‖ / (‖D‖ ‖Δx‖).
    most_damping: float = 0.8  # σ times the root of the epoch, for a smooth loss in subsets.
    most_warm_epochs: int = 200  # The most that a warm start counts as already run.
    most_prior_steps: int = 64  # In an epoch, unless there are more subsets than that.


POLICY = BalancePolicy()


class Steps(NamedTuple):
    tau: float
    #: αᵢ‖Dᵢ‖² for each composite prior.
    alphas: tuple[float, ...]
    #: How many steps the priors take, on average, for each step of a block.
    repeats: int


class Anchor(NamedTuple):
    """The variables when the steps were last set. Large arrays are kept as samples."""

    epoch: int = 0
    x: Tensor | None = None
    y: tuple[Tensor, ...] = ()
    predictions: tuple[Tensor, ...] = ()
    duals: tuple[Tensor, ...] = ()


def fixed_steps(problem: Problem, sigma: float, smoothness: float, scale: float) -> Steps:
    """Return the steps for a given σ, with a fixed share of the step condition for the priors."""
    priors = problem.regulariser
    tau = scale / (1 / (POLICY.most_share * step_for(sigma * smoothness)) + priors.smoothness)
    count = len(priors.composites)
    return Steps(tau, (scale * POLICY.first_prior_share / tau / max(count, 1),) * count, 1)


def first_alphas(count: int, sigma: float, smoothness: float) -> tuple[float, ...]:
    """Return αᵢ‖Dᵢ‖² for `count` priors of which nothing is known yet."""
    return (POLICY.first_prior_share * sigma * smoothness / max(count, 1),) * count


def adapted_steps(
    of_smooth: float, sigma: float, alphas: Sequence[float], smoothness: float, subsets: int, scale: float
) -> Steps:
    """Return the longest steps that keep the dual steps `sigma` and `alphas`.

    `of_smooth` is the Lipschitz constant of the smooth priors' gradient.

    Where the priors would take most of the step condition, they step several times for each block. The block
    is then drawn so much more rarely, which gives the data half of the condition again.
    """
    of_data, of_priors = 1 / step_for(sigma * smoothness), sum(alphas)
    most = max(POLICY.most_prior_steps // subsets, 1)
    repeats = max(round(min((of_priors + of_smooth) / of_data, most)), 1)
    of_data *= repeats
    total_share = POLICY.most_share + POLICY.first_prior_share
    needed = max(max(of_data, of_priors) / POLICY.most_share, (of_data + of_priors) / total_share)
    spare = min(total_share * needed - of_data, POLICY.most_share * needed)  # The priors get all of it.
    return Steps(scale / (needed + of_smooth), tuple(spare * alpha / of_priors for alpha in alphas), repeats)


def is_due(last_epoch: int, epoch: int) -> bool:
    return epoch >= POLICY.growth * last_epoch


def sample_stride(shape: Shape, out_shape: Shape) -> int:
    """Return one; or for a large image a prime that lines up with no axis."""
    if not is_large(shape):
        return 1
    sizes = (*shape, *out_shape)
    return next((prime for prime in (61, 67, 71, 73, 79, 83) if all(size % prime for size in sizes)), 89)


def sample(values: Tensor, problem: Problem) -> Tensor:
    """Return `values`, or for a large image every nth of them."""
    stride = sample_stride(problem.shape, problem.operator.out_shape)
    return values.detach() if stride == 1 else values.detach().reshape(-1)[::stride].clone()


def squared_distance(change: Tensor, steps: Tensor | None) -> Scalar:
    """Return Σ |change|² / steps, where the steps are not zero."""
    return inner(change, change if steps is None else torch.where(steps > 0, change / steps, 0))


@torch.no_grad()
def distances(
    problem: Problem, old: Anchor, new: Anchor, blocks: Sequence[DualSteps], metric: Tensor | None
) -> list[Scalar]:
    """Return the squared distances that x, y, the weighted Ax and each prior's dual have moved.

    Each is in the metric of that variable's steps.
    """

    def squared(change: Tensor, steps: Tensor | None) -> Scalar:
        return squared_distance(change, None if steps is None else sample(steps, problem))

    assert old.x is not None and new.x is not None
    of_y: Scalar = 0.0
    of_predictions: Scalar = 0.0
    for k, block in enumerate(blocks):
        diagonal, stiffness = block.diagonal, block.loss.stiffness
        of_y += squared(new.y[k] - old.y[k], diagonal)
        if old.predictions:
            change = new.predictions[k] - old.predictions[k]
            of_predictions += squared(
                change if stiffness is None else change * sample(stiffness, problem), diagonal
            )
    of_priors = (squared(now - before, None) for now, before in zip(new.duals, old.duals, strict=True))
    return [squared(new.x - old.x, metric), of_y, of_predictions, *of_priors]


@torch.no_grad()
def prior_terms(prior: CompositePrior, x: Tensor, dual: Tensor, adjoint: Tensor | None) -> list[Scalar]:
    """Return g(Dx), and its lower bound ⟨Dx, p⟩ − g*(p). `adjoint` is Dᵀp, where that is known."""
    if prior.is_constraint:
        return [0.0, 0.0]
    adjoint = prior.transform_adjoint(dual) if adjoint is None else adjoint
    return [prior._scalar(x), inner(x, adjoint) - prior.conjugate_value(dual)]


def next_sigma(
    sigma: float,
    squares: Sequence[float],
    block_norm: float,
    subsets: int,
    last_epoch: int,
    *,
    is_smooth: bool,
    is_filtered: bool,
) -> float:
    """Move σ towards ‖Δy‖ / (‖Aₖ‖ ‖Δx‖).

    `squares` are from `distances`, since the `last_epoch` at which σ was set. `block_norm` is ‖Aₖ‖².
    """
    of_x, of_y, of_predictions = squares[:3]
    target = POLICY.of_duals * math.sqrt(of_y / of_x / block_norm)
    if is_smooth:
        # The dual of a smooth loss follows Ax. The rest of its motion is its start, which says nothing of x.
        if not last_epoch:
            return sigma
        factor = POLICY.of_predictions[is_filtered and subsets > 1]
        target = min(target, factor * math.sqrt(of_predictions / of_x / block_norm))
        if subsets > 1 and not is_filtered:
            # The blocks jolt x to and fro, which looks like a call for damping but is none.
            target = min(target, POLICY.most_damping / math.sqrt(last_epoch + 1))
    return _towards(sigma, target, POLICY.most_change[0])


def next_alpha(alpha: float, of_dual: float, of_x: float, norm: float, value: float, bound: float) -> float:
    """Move α‖D‖² towards ‖Δp‖ ‖D‖ / ‖Δx‖.

    A dual that is still growing moves only as fast as its step lets it. It has about `value` / `bound`
    times as far to go, since the two are equal once it is a subgradient.
    """
    ahead = min(value / bound, POLICY.most_change[1] ** 2) if value > bound > 0 else 1.0
    return _towards(alpha, POLICY.of_priors * ahead * norm * math.sqrt(of_dual / of_x), POLICY.most_change[1])


def _towards(step: float, target: float, most: float) -> float:
    return step * min(max((target / step) ** POLICY.pace, 1 / most), most) if math.isfinite(target) else step
