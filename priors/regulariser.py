"""Several priors at once, arranged as h(x) + Σ gᵢ(Dᵢx) with an exact proximal map for h."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ..operators.arguments import Shape
from ..operators.spectrum import dot
from .base import CompositePrior, Constraint, Norm, Prior, ProxPrior
from .constraints import Box

Duals = tuple[Tensor, ...]


@dataclass(frozen=True)
class _ThroughDual(CompositePrior):
    """A prior with a proximal map, as g(Dx) with D the identity."""

    prior: ProxPrior

    def _value(self, x: Tensor) -> float:
        return self.prior.value(x)

    def transform(self, x: Tensor) -> Tensor:
        return x

    def transform_adjoint(self, y: Tensor) -> Tensor:
        return y

    def transform_norm(self, shape: Shape) -> float:
        return 1.0

    def dual_prox(self, y: Tensor, step: float) -> Tensor:
        return y - step * self.prior.prox(y / step, 1 / step)  # Moreau's identity.


class Regulariser:
    """The sum of `priors` for arrays of `shape`.

    h holds the box, which is then met exactly at every iterate, and one separable prior: clipping
    its proximal map gives that of the sum. With no box, h can be any one prior that has such a map.
    """

    def __init__(self, priors: Sequence[Prior], shape: Shape) -> None:
        self.priors = tuple(prior for prior in priors if not prior.vanishes)
        boxes = [prior for prior in self.priors if isinstance(prior, Box)]
        others = [
            prior for prior in self.priors if isinstance(prior, ProxPrior) and not isinstance(prior, Box)
        ]
        others.sort(key=lambda prior: not isinstance(prior, Constraint))
        self.box = None
        if boxes:
            lower, upper = max(box.lower for box in boxes), min(box.upper for box in boxes)
            if lower > upper:
                raise ValueError(f"no image meets all of the priors {boxes}; their ranges must overlap")
            self.box = Box(lower, upper)
        self.simple = next((prior for prior in others if prior.separable or not boxes), None)
        self._loose = [
            prior for prior in others if isinstance(prior, Constraint) and prior is not self.simple
        ]
        composites = [
            prior for prior in self.priors if isinstance(prior, CompositePrior) and prior not in others
        ]
        composites += [_ThroughDual(prior) for prior in others if prior is not self.simple]
        # On a single pixel, TV is no term at all.
        self.composites = tuple(prior for prior in composites if prior.transform_norm(shape) > 0)
        # Steps in these proportions give the stacked transform a norm of at most one.
        self.dual_scales = [
            1 / (len(self.composites) * prior.transform_norm(shape) ** 2) for prior in self.composites
        ]

    def value(self, x: Tensor) -> float:
        """A constraint that acts through its dual is met only in the limit, and is left out."""
        return sum(
            prior.value(x) for prior in self.priors if not any(prior is loose for loose in self._loose)
        )

    @property
    def lone_norm(self) -> Norm | None:
        return self.priors[0] if len(self.priors) == 1 and isinstance(self.priors[0], Norm) else None

    def feasible(self, x: Tensor) -> Tensor:
        """The nearest point within the constraints that h holds."""
        kept = self.simple if isinstance(self.simple, Constraint) else self.box
        return x if kept is None else kept.prox(x, 1.0)

    def simple_prox(self, x: Tensor, step: float) -> Tensor:
        """The proximal map of step · h."""
        if self.simple is not None:
            x = self.simple.prox(x, step)
        return x if self.box is None else x.clamp(self.box.lower, self.box.upper)

    def simple_value(self, x: Tensor) -> float:
        """h(x), for x within its constraints."""
        return 0.0 if self.simple is None or isinstance(self.simple, Constraint) else self.simple.value(x)

    def fenchel_gap(self, x: Tensor, duals: Duals) -> float:
        """Σ gᵢ(Dᵢx) − ⟨Dᵢx, yᵢ⟩. That leaves out gᵢ*(yᵢ), which is zero for a norm."""
        return sum(
            max(prior.value(x) - dot(prior.transform(x), y), 0.0)
            for prior, y in zip(self.composites, duals, strict=True)
            if not isinstance(getattr(prior, "prior", None), Constraint)
        )

    def infeasibility(self, x: Tensor) -> float:
        """The distance to the farthest of the constraints that are met only in the limit."""
        return max((float((x - prior.prox(x, 1.0)).norm()) for prior in self._loose), default=0.0)

    @property
    def has_loose_constraints(self) -> bool:
        return bool(self._loose)

    def zero_duals(self, x: Tensor) -> Duals:
        return tuple(torch.zeros_like(prior.transform(x)) for prior in self.composites)

    def dual_length(self, duals: Sequence[Tensor]) -> float:
        """The norm in which `ascend` takes its steps."""
        return math.sqrt(sum(dot(y, y) / scale for y, scale in zip(duals, self.dual_scales, strict=True)))

    def adjoint(self, duals: Duals) -> Tensor:
        """Σ Dᵢᵀyᵢ."""
        return _total([prior.transform_adjoint(y) for prior, y in zip(self.composites, duals, strict=True)])

    def ascend(self, duals: Duals, x: Tensor, step: float) -> tuple[Duals, Tensor]:
        """One dual step for each gᵢ, and the new Σ Dᵢᵀyᵢ. `step` is α‖D‖²."""
        results = [
            prior.ascend(y, x, step * scale)
            for prior, y, scale in zip(self.composites, duals, self.dual_scales, strict=True)
        ]
        return tuple(y for y, _ in results), _total([adjoint for _, adjoint in results])

    def prox(self, x: Tensor, step: float, duals: Duals, iterations: int) -> tuple[Tensor, Duals]:
        """The proximal map of the whole sum, by accelerated ascent from `duals`, and the new duals.

        This is the fast gradient projection of Beck and Teboulle (2009), for any composite priors.
        """
        if not self.composites:
            return self.simple_prox(x, step), duals
        adjoint = self.adjoint(duals)
        ahead, ahead_adjoint, t = duals, adjoint, 1.0
        for _ in range(iterations):
            primal = self.simple_prox(torch.sub(x, ahead_adjoint, alpha=step), step)
            new, new_adjoint = self.ascend(ahead, primal, 1 / step)
            t, momentum = next_momentum(t)
            ahead = tuple(torch.lerp(y, old, -momentum) for y, old in zip(new, duals, strict=True))
            ahead_adjoint = torch.lerp(new_adjoint, adjoint, -momentum)
            duals, adjoint = new, new_adjoint
        return self.simple_prox(torch.sub(x, adjoint, alpha=step), step), duals


def next_momentum(t: float) -> tuple[float, float]:
    """Nesterov's sequence: the next t, and the weight (t − 1) / t⁺ of the last move."""
    following = (1 + math.sqrt(1 + 4 * t * t)) / 2
    return following, (t - 1) / following


def _total(terms: list[Tensor]) -> Tensor:
    return sum(terms[1:], terms[0]) if terms else torch.zeros(())
