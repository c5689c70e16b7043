"""The density exp(−F(x) / noise²) as its gradient, for a stack of chains along a new first axis."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from ..core.data_term import DataTerm
from ..core.problem import Problem
from ..priors import TV, Composite
from ..priors.base import CompositePrior

# A prior's corners are rounded off (Moreau) over at most this share of a pixel's spread.
_ROUNDING = 0.01


class Posterior:
    """The potential U = F / noise² of a problem. `curvature` is its usual second derivative along a pixel.

    With several `subsets`, the data's gradient comes from each in turn. They are corrected so that all agree
    at the image `anchor`, which leaves only the chains' own spread to differ between them.
    """

    def __init__(
        self, problem: Problem, noise: float, curvature: float, subsets: int, anchor: Tensor
    ) -> None:
        self.problem, self.precision, priors = problem, noise**-2, problem.regulariser
        self._dual_step = curvature / self.precision / _ROUNDING
        self._corners: list[CompositePrior] = [*priors.composites]
        if priors.prox_term is not None:
            self._corners.append(Composite(priors.prox_term))
        self._zero_duals: dict[torch.Size, list[Tensor]] = {}
        self._blocks = problem.blocks(subsets) if subsets > 1 else (problem.data,)
        self._corrections = []
        if subsets > 1:
            parts = torch.stack([block.gradient(anchor) for block in self._blocks])
            self._corrections = list(parts.mean(0) - parts)

    def data_gradient(self, x: Tensor, turn: int) -> Tensor:
        """Return the gradient of the loss, as the subset of this `turn` estimates it."""
        count = len(self._blocks)
        gradient = self._blocks[turn % count].gradient(x)
        return gradient if count == 1 else (gradient + self._corrections[turn % count]).mul_(count)

    def prior_gradient(self, x: Tensor) -> Tensor:
        if x.shape not in self._zero_duals:
            self._zero_duals[x.shape] = [prior.zero_dual(x) for prior in self._corners]
        # One long dual step from zero yields the gradient of the Moreau envelope.
        pairs = zip(self._corners, self._zero_duals[x.shape], strict=True)
        parts = [prior.dual_update(zero, x, self._dual_step)[1] for prior, zero in pairs]
        parts += [prior.gradient(x) for prior in self.problem.regulariser.smooth]
        if (plugged := self.problem.denoiser) is not None:
            denoised = torch.stack([plugged.prior.denoise(chain) for chain in x])
            parts.append(self._denoisers_weight * (x - denoised))
        return sum(parts[1:], parts[0]) if parts else torch.zeros_like(x)

    @property
    def _denoisers_weight(self) -> float:
        """By Tweedie's formula, (x − D(x)) / σ² is the score of the prior, blurred by the level σ."""
        if (plugged := self.problem.denoiser) is None:
            return 0.0
        given: Any = plugged.prior
        return float(1 / (self.precision * given.sigma**2) if given.weight is None else given.weight)

    def hessian_times(self, v: Tensor) -> Tensor:
        """Apply a model of the Hessian of U's smooth part, with the data of the first subset."""
        block: DataTerm = self._blocks[0]
        response, stiffness = block.operator(v), block.loss.stiffness
        total = len(self._blocks) * block.operator.adjoint(
            response if stiffness is None else stiffness * response
        )
        for prior in self.problem.regulariser.smooth:
            total = total + (prior.gradient(v) if prior.is_quadratic else prior.lipschitz(v.shape) * v)
        return self.precision * (total + self._denoisers_weight * v)


def unsupported_reason(problem: Problem) -> str | None:
    priors, loss = problem.regulariser, problem.data.loss.function
    for prior in (priors.prox_term, *priors.composites):
        if prior is not None and prior.is_constraint:
            return f"cannot keep to {prior!r}; of the constraints it takes bounds on the pixels, without TGV"
        if isinstance(getattr(prior, "weight", None), tuple):
            return "cannot take a weight for each member of a stack; sample each by itself"
    if loss.starts_positive and (priors.box is None or priors.box.hull[0] < 0):
        return f"needs NonNegative() beside the {loss.name} loss, since no mean count is negative"
    if problem.denoiser is not None and problem.denoiser.prior.sigma is None:
        return "needs a denoiser that takes its level of noise, as function(x, sigma)"
    return None


def prior_dimensions(problem: Problem) -> float:
    """Return the number of real directions in which the priors are not flat."""
    priors = problem.regulariser
    count: float = math.prod(problem.shape)
    if priors.box is not None:
        lower, upper = priors.box.bounds_for(zeros := problem.zeros())
        count = int((zeros + lower < upper).sum())
    terms = [prior for prior in priors.priors if not prior.is_constraint]
    if len(terms) == 1 and isinstance(tv := terms[0], TV):  # It leaves the mean along its axes free.
        sides = problem.shape[-(tv.axes or 2) :]
        count *= 1 - 1 / math.prod(sides if tv.along is None else [sides[axis] for axis in tv.along])
    return count * (1 + problem.dtype.is_complex)
