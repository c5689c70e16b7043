"""When a run has converged, and when it has gone astray.

Every test here is relative to a scale that stays the same when a constant is added to the image.
"""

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
from ..operators.linalg import dot, inner
from ..operators.scalars import Scalar

_HEAVIEST = 100  # Times the typical weight. Heavier rows do not set the scale that errors are judged on.
_FAR_ABOVE = 10  # A misfit of this many times the best objective is far above it.
_MUCH_WORSE = 2
#: A run may halve its steps this many times because its misfit climbs.
MOST_SHORTENINGS = 4
_WINDOW = 10  # Recorded steps.
_NEGLIGIBLE = 1e-6  # The share of the best constant image's misfit that counts as none,
_UNSTABLE = 1e-3  # and the share of it that only an unstable run's misfit stays far above.
# Over this share of the default budget, the change that is allowed grows by this factor; and beside an exact
# gap, from nothing to this.
_PATIENCE, _MOST_GROWTH, _EXACT_CHANGE = 0.75, 40, 1e-3
_ROUNDING = 8  # Times the precision: an image that moves by less has stopped.


def is_check_due(last_step: int, step: int) -> bool:
    return step >= max(1.25 * last_step, last_step + 4)


def share_done(spent: float, moved: float | None, tolerance: float) -> float:
    """Return how far a run is on its way to its tolerance, or the share of its budget that is `spent`."""
    if not (moved and 0 < tolerance < 1):
        return spent
    # The change falls about as the square of the passes. The duality gap may hold the run longer.
    return max(spent, min(math.sqrt(tolerance / moved), 0.95))


class StoppingRule(NamedTuple):
    """A run has converged when its image has stopped changing and its duality gap is small.

    One step's change says little: a slow solver moves little while far from its limit. The change
    over the last fifth of the run is about the distance left, unless the solver is stuck; the gap shows that.
    """

    anchor: Tensor
    step: int = 0
    #: The last change that was measured.
    moved: float | None = None

    def is_due(self, step: int) -> bool:
        return is_check_due(self.step, step)

    def movement(self, problem: Problem, x: Tensor) -> Scalar:
        """Return ‖x − anchor‖ over the image's contrast, at its largest over a stack."""
        stacks = (values.detach().reshape(-1, *problem.operator.in_shape) for values in (x, self.anchor))
        # What lies beyond the image is seen by few rays, and is slow. It counts only in the gap.
        kept: tuple[Any, ...] = (..., *problem.crop)
        shares: list[Any] = [
            _moved_share(problem.fields.image(new)[kept], problem.fields.image(old)[kept], contrast)
            for new, old, contrast in zip(*stacks, problem.flat_fit.contrasts, strict=True)
        ]
        return max(shares) if x.is_cpu else torch.stack(shares).max()

    def after(
        self,
        problem: Problem,
        x: Tensor,
        step: int,
        movement: float,
        tolerance: Tolerance,
        gap_is_small: Callable[[float], bool] | None,
        in_place: bool = False,
    ) -> tuple[StoppingRule, bool]:
        """Return the rule after this step, and whether the run has converged. `gap_is_small` is None where
        the run minimises no objective.

        With `in_place`, the solver will overwrite x, so the anchor is a copy.
        """
        allowed = tolerance.of_change
        if tolerance.asked > 0 and has_gap(problem):
            # A gap costs a pass, so it is checked ever more rarely, though often enough to stop on time.
            if step % min(1 + step // 12, 10) == 0 and relative_gap(problem, x) <= tolerance.asked:
                return self, True
            allowed = tolerance.beside_exact_gap
        if not self.is_due(step):
            return self, False
        is_still = tolerance.asked > 0 and movement <= allowed
        converged = is_still and (gap_is_small is None or gap_is_small(tolerance.asked))
        return self.moved_to(x, step, movement, in_place), converged

    def moved_to(self, x: Tensor, step: int, movement: float, in_place: bool) -> StoppingRule:
        anchor = self.anchor.copy_(x.detach()) if in_place else x.detach()
        return StoppingRule(anchor, step, movement if math.isfinite(movement) else None)


class Tolerance(NamedTuple):
    asked: float
    #: The change over the last fifth of the run at which the image has stopped.
    of_change: float
    #: The same where an exact gap decides, but rounding may keep it from closing.
    beside_exact_gap: float


def tolerance_after(asked: float, passes: float, budget: float | None) -> Tolerance:
    """Return what is asked of a run now. `budget` is the default one, or None if the caller set any limit.

    A run that is slow to gain its last digit is finished without it: as the default budget is spent, the
    change that is allowed grows from 1e-4 to 4e-3. The gap that is allowed stays as it is.
    """
    if budget is None:
        return Tolerance(asked, asked, 0.0)
    spent = min(passes / (_PATIENCE * budget), 1.0)
    return Tolerance(asked, asked * _MOST_GROWTH**spent, _EXACT_CHANGE * spent**2)


def _sizes(image: Tensor) -> tuple[Scalar, Scalar]:
    """Return ‖x‖² and ‖x − mean‖²."""
    mean = image.mean()
    size: Scalar = 0.0
    contrast: Scalar = 0.0
    for piece in pieces(image.shape):
        centred = image[piece] - mean
        size, contrast = size + inner(image[piece], image[piece]), contrast + inner(centred, centred)
    return size, contrast


def squared_scale(contrast: Any, size: Any, least: float) -> Any:
    """Return the scale of an image from ‖x − mean‖² and ‖x‖².

    An image that a strong prior has flattened is judged by the `least` that its data show.
    """
    if isinstance(contrast, Tensor):
        return contrast.clamp(min=least).minimum(torch.as_tensor(size))
    return min(max(contrast, least), size)


def _squared_scale(image: Tensor, least_contrast: float) -> tuple[Any, Any]:
    """Return the square of the image's scale, and of its length."""
    size, contrast = _sizes(image)
    return squared_scale(contrast, size, least_contrast**2 * image.numel()), size


def _moved_share(image: Tensor, anchor: Tensor, least_contrast: float) -> Scalar:
    moved: Scalar = 0.0
    for piece in pieces(image.shape):
        change = image[piece] - anchor[piece]
        moved += inner(change, change)
    return moved_share(moved, *_squared_scale(image, least_contrast), image.dtype)


def moved_share(moved: Any, scale: Any, size: Any, dtype: torch.dtype) -> Any:
    """Return an image's change over its scale, from the squares of both and of its length."""
    is_rounding = moved <= (_ROUNDING * torch.finfo(dtype).eps) ** 2 * size
    if isinstance(moved, Tensor):
        return torch.where(is_rounding, 0, moved / scale).sqrt()
    return 0.0 if is_rounding else math.sqrt(moved / scale) if scale else math.inf


def misfit_scale(problem: Problem) -> float:
    """Return the misfit of the best constant image, or the rounding of the data if that is more."""
    loss = problem.data.loss
    flat = abs(problem.flat_fit.misfit)
    rounding = torch.finfo(loss.b.dtype).eps * loss.at_zero
    return max(min(flat, loss.at_zero or flat), rounding) if math.isfinite(flat) else loss.at_zero


@torch.no_grad()
def gap_and_allowance(
    problem: Problem, x: Tensor, duals: Callable[[], DualPoint], tolerance: float
) -> tuple[float, float]:
    """Return a bound on how far the objective is above its minimum, and how far it may be."""
    loss, priors, z = problem.data.loss, problem.regulariser, problem.data.predict(x)
    precision = torch.finfo(x.dtype).eps
    tolerance = max(tolerance, precision)
    images = problem.fields.image(x.detach()).reshape(-1, *problem.fields.shape)
    scales = [_squared_scale(*pair) for pair in zip(images, problem.flat_fit.contrasts, strict=True)]
    radius = math.sqrt(sum(max(float(scale), precision * float(size)) for scale, size in scales))
    if priors.infeasibility(x) > math.sqrt(tolerance) / 10 * radius:
        return math.inf, 0.0

    misfit, penalty = loss.total(tempered_terms, z), priors.value(x)
    at_zero = abs(loss.total(tempered_terms, z.new_zeros(()).expand(z.shape)))
    negligible = negligible_gap(at_zero, misfit_scale(problem), penalty, precision, tolerance)
    if 0 <= (objective := loss.value(z) + penalty) <= negligible:  # The minimum is not below zero.
        return objective, negligible
    del z
    point = duals()
    pull = (
        point.dual_adjoint
        if point.dual_adjoint is not None or not point.duals
        else priors.adjoint(point.duals)
    )
    pull = priors.add_gradient(0 * x if pull is None else pull, x) if priors.smooth else pull
    reach = 0 if pull is None else radius * math.sqrt(dot(pull, pull))
    allowance = max(allowed_gap(misfit, penalty, reach, tolerance), negligible)
    return restricted_gap(problem, x, point, allowance, radius) if allowance > 0 else math.inf, allowance


def tempered_terms(loss: Misfit, z: Tensor) -> Tensor:
    """Return each row's loss, with the heaviest weights cut down."""
    return loss.terms(z) * (
        1 if loss.weights is None else loss.weights.clamp(max=_HEAVIEST * loss.typical_weight)
    )


def negligible_gap(at_zero: float, scale: float, penalty: float, precision: float, tolerance: float) -> float:
    """Return the gap that counts as none, from the loss of zero and the `misfit_scale`."""
    at_zero = at_zero if math.isfinite(at_zero) else 0.0
    negligible = (_ROUNDING * precision) ** 2 * at_zero
    if penalty == 0:  # Data without noise may then have a minimum of zero, which no share of it can show.
        negligible += min(tolerance / 100, 10 * _NEGLIGIBLE) * min(at_zero, scale)
    return negligible


def allowed_gap(misfit: float, penalty: float, reach: float, tolerance: float) -> float:
    """Return √tolerance of the objective, so 1% at the default of 1e-4.

    Under a weak prior the objective is nearly all misfit that no image can remove, while the prior alone
    decides what the data leave open. There the gap is held against the prior's part instead. That includes
    its `reach`, which is the length of its subgradient times the image's contrast.
    """
    share = math.sqrt(tolerance) / (1 + math.sqrt(tolerance))
    return share * min(abs(misfit + penalty), 3 * abs(penalty) + reach if penalty else math.inf)


class Climb(NamedTuple):
    """Notices a misfit that stays far above the best objective and does not fall.

    A sound primal-dual method may overshoot in a strong prior for long, but not in the misfit. The `scale`
    of each method is `misfit_scale`.
    """

    best: float = math.inf
    steps: int = 0  # The steps in a row whose misfit was far above the best.
    total: float = 0.0  # The sum of the misfits in this window of steps,
    last_total: float = math.inf  # and in the one before.
    shortenings: int = 0

    def is_far_above(self, value: float, scale: float) -> bool:
        return value > _FAR_ABOVE * (abs(self.best) + _UNSTABLE * scale)

    def is_much_worse(self, objective: float, scale: float) -> bool:
        return not objective - self.best <= (_MUCH_WORSE - 1) * abs(self.best) + _UNSTABLE * scale

    def is_near_best(self, objective: float, scale: float, tolerance: float) -> bool:
        return objective - self.best <= max(math.sqrt(tolerance), 1e-3) * abs(self.best) + _NEGLIGIBLE * scale

    def after(self, misfit: float, objective: float, scale: float) -> tuple[Climb, bool]:
        if not self.is_far_above(misfit, scale):
            return Climb(min(self.best, objective), shortenings=self.shortenings), False
        climb = self._replace(steps=self.steps + 1, total=self.total + misfit)
        # A sound run may ring. Half the step makes it ring half as fast, so it gets twice the window.
        if climb.steps % (_WINDOW * 2**self.shortenings):
            return climb, False
        return climb._replace(total=0.0, last_total=climb.total), climb.total > 0.9 * climb.last_total


def default_limits(problem: Problem) -> tuple[float, float]:
    """Return the budget of passes and the tolerance."""
    if problem.denoiser is not None:  # It is expensive, and its jumps keep the image from settling fully.
        return 100, 5e-3
    return 2000, 1e-6 if has_gap(problem) and problem.data.loss.b.real.dtype == torch.float64 else 1e-4
