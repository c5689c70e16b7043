"""Several priors at once, arranged as s(x) + h(x) + Σ gᵢ(Dᵢx): s is smooth,
and h has an exact proximal map.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..base.arguments import Shape
from ..operators.linalg import dot
from ..operators.scalars import Scalar
from .base import CompositePrior, Norm, Prior, ProxPrior, SmoothPrior, Step, descend, largest
from .composite import Composite
from .constraints import Box

Duals = tuple[Tensor, ...]


class Regulariser:
    """The sum of `priors` for arrays of `shape`.

    h holds the box, which is then met exactly at every iterate, and one separable `prox_term`: clipping
    its proximal map gives that of the sum. With no box, the `prox_term` can be any prior that has such a map.
    Other priors with a proximal map act through their duals.
    """

    def __init__(self, priors: Sequence[Prior], shape: Shape) -> None:
        self.priors = tuple(prior for prior in priors if not prior.vanishes)
        for prior in self.priors:
            if not isinstance(prior, ProxPrior | CompositePrior | SmoothPrior):
                raise TypeError(f"{prior!r} must be a ProxPrior, a SmoothPrior or a CompositePrior")
        boxes = [prior for prior in self.priors if isinstance(prior, Box)]
        others = [
            prior for prior in self.priors if isinstance(prior, ProxPrior) and not isinstance(prior, Box)
        ]
        others.sort(key=lambda prior: not prior.is_constraint)
        try:
            self.box = functools.reduce(Box.within, boxes) if boxes else None
        except ValueError:
            raise ValueError(f"no image meets all of the priors {boxes}; their ranges must overlap") from None
        self.prox_term = next((prior for prior in others if prior.separable or not boxes), None)
        rest = [prior for prior in self.priors if not isinstance(prior, ProxPrior)]
        composites = [prior for prior in rest if isinstance(prior, CompositePrior)]
        self.smooth = tuple(
            prior
            for prior in rest
            if isinstance(prior, SmoothPrior) and not isinstance(prior, CompositePrior)
        )
        composites += [Composite(prior) for prior in others if prior is not self.prox_term]
        # On a single pixel, TV is no term at all.
        self.composites = tuple(prior for prior in composites if prior.transform_norm(shape) > 0)
        #: These are met only in the limit.
        self.dualised_constraints = tuple(prior for prior in self.composites if prior.is_constraint)
        # Steps in these proportions give the stacked transform a norm of at most one.
        self.dual_scales = [
            1 / (len(self.composites) * prior.transform_norm(shape) ** 2) for prior in self.composites
        ]
        #: A Lipschitz constant of ∇s.
        self.smoothness = float(sum(prior.lipschitz(shape) for prior in self.smooth))

    def value(self, x: Tensor) -> float:
        """Return the sum of the priors at x. Constraints that act through their duals are left out."""
        return float(self.scalar(x))

    def scalar(self, x: Tensor) -> Scalar:
        """Return `value` without reading it from the device."""
        terms = [
            self.box,
            self.prox_term,
            *self.smooth,
            *(prior for prior in self.composites if not prior.is_constraint),
        ]
        return sum(prior._scalar(x) for prior in terms if prior is not None)

    @property
    def single_norm(self) -> Norm | None:
        return self.priors[0] if len(self.priors) == 1 and isinstance(self.priors[0], Norm) else None

    def add_gradient(self, total: Tensor, x: Tensor) -> Tensor:
        """Return total + ∇s(x)."""
        return sum((prior.gradient(x) for prior in self.smooth), total)

    def feasible(self, x: Tensor) -> Tensor:
        """Return the nearest point within the constraints that h holds."""
        constraint = self.prox_term if self.prox_term and self.prox_term.is_constraint else self.box
        return x if constraint is None else constraint.prox(x, 1.0)

    def prox_h(self, x: Tensor, step: Step) -> Tensor:
        """Return the proximal map of step · h."""
        if self.prox_term is not None:
            x = self.prox_term.prox(x, step)
        return x if self.box is None else x.clamp(*self.box.bounds_for(x))

    def value_h(self, x: Tensor) -> float:
        """Return h(x), for x within its constraints."""
        return 0.0 if self.prox_term is None or self.prox_term.is_constraint else self.prox_term.value(x)

    def fenchel_gap(self, x: Tensor, duals: Duals, adjoint: Tensor) -> float:
        """Return Σ gᵢ(Dᵢx) + gᵢ*(yᵢ) − ⟨x, Dᵢᵀyᵢ⟩, given Σ Dᵢᵀyᵢ."""

        def gap(prior: CompositePrior, y: Tensor, pull: Tensor) -> float:
            return max(prior.value(x) + float(prior.conjugate_value(y)) - dot(x, pull), 0.0)

        if len(self.composites) == 1 and not self.dualised_constraints:
            return gap(self.composites[0], duals[0], adjoint)
        pairs = [pair for pair in zip(self.composites, duals, strict=True) if not pair[0].is_constraint]
        return sum(gap(prior, y, prior.transform_adjoint(y)) for prior, y in pairs)

    def infeasibility(self, x: Tensor) -> float:
        """Return the distance to the farthest of the dualised constraints."""
        return max((prior.distance(x) for prior in self.dualised_constraints), default=0.0)

    def zero_duals(self, x: Tensor) -> Duals:
        return tuple(prior.zero_dual(x) for prior in self.composites)

    def adjoint(self, duals: Duals) -> Tensor:
        """Return Σ Dᵢᵀyᵢ."""
        return _total([prior.transform_adjoint(y) for prior, y in zip(self.composites, duals, strict=True)])

    def dual_update(self, duals: Duals, x: Tensor, step: float | Sequence[float]) -> tuple[Duals, Tensor]:
        """Take one dual step for each gᵢ, and return the duals and the new Σ Dᵢᵀyᵢ. `step` is each αᵢ‖Dᵢ‖²,
        or their sum.
        """
        steps = [len(step) * each for each in step] if isinstance(step, Sequence) else [step] * len(duals)
        results = [
            prior.dual_update(y, x, each * scale)
            for prior, y, each, scale in zip(self.composites, duals, steps, self.dual_scales, strict=True)
        ]
        return tuple(y for y, _ in results), _total([adjoint for _, adjoint in results])

    def prox(
        self, x: Tensor, step: Step, duals: Duals, iterations: int, longest: float | None = None
    ) -> tuple[Tensor, Duals]:
        """Return the proximal map of h + Σ gᵢ(Dᵢ·), by accelerated ascent from `duals`, and the new duals.

        This is the fast gradient projection of Beck and Teboulle (2009), for any composite priors. `longest`
        is the largest of `step`, if the caller knows it.
        """
        if not self.composites:
            return self.prox_h(x, step), duals
        adjoint, dual_step = self.adjoint(duals), 1 / (longest or largest(step))
        duals_bar, adjoint_bar, t = duals, adjoint, 1.0
        for _ in range(iterations):
            new, new_adjoint = self.dual_update(
                duals_bar, self.prox_h(descend(x, adjoint_bar, step), step), dual_step
            )
            t, momentum = next_momentum(t)
            duals_bar = tuple(torch.lerp(y, old, -momentum) for y, old in zip(new, duals, strict=True))
            adjoint_bar = torch.lerp(new_adjoint, adjoint, -momentum)
            duals, adjoint = new, new_adjoint
        return self.prox_h(descend(x, adjoint, step), step), duals


def next_momentum(t: float) -> tuple[float, float]:
    """Return the next t of Nesterov's sequence, and the weight (t − 1) / t⁺ of the last move."""
    following = (1 + math.sqrt(1 + 4 * t * t)) / 2
    return following, (t - 1) / following


def _total(terms: list[Tensor]) -> Tensor:
    return sum(terms[1:], terms[0]) if terms else torch.zeros(())
