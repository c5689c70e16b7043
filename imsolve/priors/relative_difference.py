"""The relative difference prior of emission tomography (Nuyts, Bequé, Dupont and Mortelmans, 2002)."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import Self

import torch
from torch import Tensor

from ..base.arguments import Shape, finite_number
from ..operators.arguments import wide_sum
from ..operators.scalars import Scalar, scalar
from .base import CompositePrior, Weight, Weighted


@dataclass(frozen=True)
class RelativeDifference(Weighted, CompositePrior):
    """The relative difference prior of emission imaging: weight · Σ (a − b)² / (a + b + γ |a − b| + ε).

    The sum is over each pair of neighbours along an axis, for x ≥ 0. Its gradient is not Lipschitz at zero,
    so solvers take it through its dual. A term is homogeneous in (a − b, a + b + ε), so its conjugate is the
    indicator of a convex set in the plane.

    Args:
        weight: A number, or a tensor that may ask for gradients.
        gamma: γ. A larger one keeps edges better.
        epsilon: ε, which may be zero.

    Examples:
        >>> import numpy as np
        >>> from imsolve.priors import RelativeDifference
        >>> round(RelativeDifference(1.0, gamma=2.0).value(np.array([[3.0, 1.0]])), 6)
        0.5
    """

    weight: Weight
    gamma: float = 2.0
    epsilon: float = 0.0
    _axes: int = field(default=0, repr=False, kw_only=True)
    takes_complex = False
    takes_any_shape = True

    def __post_init__(self) -> None:
        super().__post_init__()
        vars(self).update(
            {name: finite_number(getattr(self, name), name, at_least=0) for name in ("gamma", "epsilon")}
        )

    def for_operator(self, shape: Shape, spatial_axes: int) -> Self:
        return replace(self, _axes=spatial_axes)

    def transform(self, x: Tensor) -> Tensor:
        """Return the differences and the sums of neighbours, as (2, axes, ...),
        with zeros at the last pixel.
        """
        y = x.new_zeros(2, self._axes or min(x.ndim, 2), *x.shape)
        for axis in range(-y.shape[1], 0):
            here, beyond = (x.narrow(axis, first, x.shape[axis] - 1) for first in (0, 1))
            y[:, axis].narrow(axis, 0, x.shape[axis] - 1).copy_(torch.stack([beyond - here, beyond + here]))
        return y

    def transform_adjoint(self, y: Tensor) -> Tensor:
        x = torch.zeros_like(y[0, 0])
        for axis in range(-y.shape[1], 0):
            pairs = y[:, axis].narrow(axis, 0, x.shape[axis] - 1)
            x.narrow(axis, 0, x.shape[axis] - 1).add_(pairs[1] - pairs[0])
            x.narrow(axis, 1, x.shape[axis] - 1).add_(pairs[1] + pairs[0])
        return x

    def transform_norm(self, shape: Shape) -> float:
        return 2 * math.sqrt(self._axes or min(len(shape), 2))

    def _value(self, x: Tensor) -> Tensor:
        differences, sums = self.transform(x)
        divisors = (sums + self.epsilon).clamp(min=0) + self.gamma * differences.abs()
        return self.weight * wide_sum(differences.square() / divisors.clamp(min=1e-30))

    def dual_prox(self, y: Tensor, step: float) -> Tensor:
        """Project onto the set under the curve (2ρ − γρ², −ρ²), for ρ from 0 to 1 / γ, by bisection on ρ."""
        gamma, p, q = self.gamma, y[0].abs() / self.weight, (y[1] + step * self.epsilon) / self.weight
        deepest = (-q).clamp(min=0).sqrt().clamp(max=1 / gamma if gamma else math.inf)
        is_inside = (q <= 0) & (p <= deepest * (2 - gamma * deepest))
        low, width = (
            deepest,
            (torch.full_like(p, 1 / gamma) if gamma else torch.maximum(p / 2, deepest)) - deepest,
        )
        for _ in range(20 if y.dtype == torch.float32 else 40):
            rho = low + (width := width / 2)
            slope = (rho * (2 - gamma * rho) - p) * (1 - gamma * rho) + (rho * rho + q) * rho
            low = torch.where(slope < 0, rho, low)
        edge = torch.stack([low * (2 - gamma * low), torch.minimum(-low * low, q)])
        nearest = torch.where(is_inside, torch.stack([p, q]), edge)
        return self.weight * torch.stack([nearest[0] * y[0].sign(), nearest[1]])

    def conjugate_value(self, y: Tensor) -> Scalar:
        return -self.epsilon * scalar(wide_sum(y[1]))
