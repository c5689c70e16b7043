"""When a run has converged, and when it has gone astray."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..core.duality import DualPoint, has_gap, relative_gap, restricted_gap
from ..core.misfit import Misfit
from ..core.problem import Problem
from ..operators.large import pieces
from ..operators.linalg import inner
from ..operators.scalars import Scalar

_HEAVIEST = 100  # Times the typical weight. Heavier rows do not set the scale that errors are judged on.
_FAR_ABOVE = 10  # Times the best objective.
_WINDOW = 10  # Recorded steps.
_NEGLIGIBLE = 1e-6  # Of the objective at zero.


class StoppingRule(NamedTuple):
    """A run has converged when its image has stopped changing and its duality gap is small.

    One step's change says little: a slow solver moves little while far from its limit. The change
    over the last fifth of the run is about the distance left, unless the solver is stuck; the gap shows that.
    """

    anchor: Tensor
    step: int = 0

    def is_due(self, step: int) -> bool:
        return step >= max(1.25 * self.step, self.step + 4)

    def movement(self, problem: Problem, x: Tensor) -> Scalar:
        """‖x − anchor‖ / ‖x‖, at its largest over a stack."""
        stacks = (values.detach().reshape(-1, *problem.operator.in_shape) for values in (x, self.anchor))
        # What lies beyond the image is seen by few rays, and is slow. It counts only in the gap.
        kept = (..., *problem.crop)
        shares: list[Any] = [_moved_share(new[kept], old[kept]) for new, old in zip(*stacks, strict=True)]
        return max(shares) if x.is_cpu else torch.stack(shares).max()

    def after(
        self,
        problem: Problem,
        x: Tensor,
        step: int,
        movement: float,
        tolerance: float,
        duals: Callable[[], DualPoint] | None,
        in_place: bool = False,
    ) -> tuple[StoppingRule, bool]:
        """`duals` is None where the run minimises no objective, so that there is no gap.

        With `in_place`, the solver will overwrite x, so the anchor is a copy.
        """
        change_tolerance = tolerance
        if tolerance > 0 and has_gap(problem):
            # A gap costs a pass, so it is checked ever more rarely, though often enough to stop on time.
            if step % min(1 + step // 12, 10) == 0 and relative_gap(problem, x) <= tolerance:
                return self, True
            change_tolerance = 8 * torch.finfo(x.dtype).eps  # Rounding may keep the gap from closing.
        if not self.is_due(step):
            return self, False
        image, is_still = x.detach(), tolerance > 0 and movement <= change_tolerance
        converged = is_still and (duals is None or _gap_is_small(problem, x, duals, tolerance))
        return StoppingRule(self.anchor.copy_(image) if in_place else image, step), converged


def _moved_share(image: Tensor, anchor: Tensor) -> Scalar:
    moved: Scalar = 0.0
    size: Scalar = 0.0
    for piece in pieces(image.shape):
        change = image[piece] - anchor[piece]
        moved, size = moved + inner(change, change), size + inner(image[piece], image[piece])
    if isinstance(moved, Tensor):
        return torch.where(moved == 0, 0, moved / size).sqrt()
    return math.sqrt(moved / size) if size else math.inf if moved else 0.0


@torch.no_grad()
def _gap_is_small(problem: Problem, x: Tensor, duals: Callable[[], DualPoint], tolerance: float) -> bool:
    """Whether the objective is within √tolerance of its minimum: 1% at the default of 1e-4."""
    loss, priors, z = problem.data.loss, problem.regulariser, problem.data.predict(x)
    tolerance = max(tolerance, torch.finfo(x.dtype).eps)
    if priors.infeasibility(x) > math.sqrt(tolerance) / 10 * float(x.norm()):
        return False

    def tempered(part: Misfit, at: Tensor) -> Tensor:
        return part.terms(at) * (
            1 if part.weights is None else part.weights.clamp(max=_HEAVIEST * loss.typical_weight)
        )

    misfit, at_zero = (loss.total(tempered, at) for at in (z, z.new_zeros(()).expand(z.shape)))
    at_zero = abs(at_zero) if math.isfinite(at_zero) else 0.0
    penalty, negligible = priors.value(x), min(tolerance / 100, 10 * _NEGLIGIBLE) * at_zero
    if 0 <= loss.value(z) + penalty <= negligible:  # The minimum is not below zero.
        return True
    del z
    share = math.sqrt(tolerance) / (1 + math.sqrt(tolerance))
    allowance = max(share * abs(misfit + penalty), negligible)
    return allowance > 0 and restricted_gap(problem, x, duals(), allowance) <= allowance


class Climb(NamedTuple):
    """Notices a misfit that stays far above the best objective and does not fall.

    A sound primal-dual method may overshoot in a strong prior for long, but not in the misfit.
    """

    best: float = math.inf
    steps: int = 0  # In a row, far above the best.
    total: float = 0.0  # Of the misfits in this window of steps,
    last_total: float = math.inf  # and in the one before.
    shortenings: int = 0

    def is_far_above(self, value: float, at_zero: float) -> bool:
        return value > _FAR_ABOVE * (abs(self.best) + _NEGLIGIBLE * at_zero)

    def is_near_best(self, objective: float, at_zero: float, tolerance: float) -> bool:
        return (
            objective - self.best <= max(math.sqrt(tolerance), 1e-3) * abs(self.best) + _NEGLIGIBLE * at_zero
        )

    def after(self, misfit: float, objective: float, at_zero: float) -> tuple[Climb, bool]:
        if not self.is_far_above(misfit, at_zero):
            return Climb(min(self.best, objective), shortenings=self.shortenings), False
        climb = self._replace(steps=self.steps + 1, total=self.total + misfit)
        if climb.steps % _WINDOW:
            return climb, False
        return climb._replace(total=0.0, last_total=climb.total), climb.total > 0.9 * climb.last_total


def default_limits(problem: Problem) -> tuple[float, float]:
    """The budget of passes and the tolerance."""
    if problem.denoiser is not None:  # It is dear, and its jumps keep the image from settling fully.
        return 100, 2e-3
    return 2000, 1e-6 if has_gap(problem) and problem.data.loss.b.real.dtype == torch.float64 else 1e-4
