"""How a prediction z = Ax is scored against the measurements."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import torch
from torch import Tensor


@dataclass(frozen=True, eq=False)
class Loss(ABC):
    """Σ wᵢ φ(zᵢ; bᵢ). `weights` has the shape of `b`, or is None for all ones."""

    b: Tensor
    weights: Tensor | None = None
    typical_weight: float = 1.0

    @classmethod
    def of(cls, b: Tensor, weights: Tensor | None) -> Self:
        if weights is None:
            return cls(b)
        return cls(b, weights, float(weights.detach()[weights > 0].log().mean().exp()))

    def weighted(self, values: Tensor) -> Tensor:
        return values if self.weights is None else self.weights * values

    def value(self, z: Tensor) -> float:
        return float(self.weighted(self._terms(z)).detach().sum(dtype=torch.float64))

    @abstractmethod
    def _terms(self, z: Tensor) -> Tensor: ...

    @abstractmethod
    def derivative(self, z: Tensor) -> Tensor: ...

    @property
    def curvature(self) -> Tensor | None:
        """A bound on each second derivative; None for all ones."""
        return self.weights

    @cached_property
    def dual_metric(self) -> Tensor | None:
        """The relative dual step of each row. Heavy rows would rule steps in proportion to their
        weights, and would lag under equal ones; the root is between the two."""
        return None if self.weights is None else (self.typical_weight * self.weights.detach()).sqrt()

    @abstractmethod
    def ascend(self, y: Tensor, z: Tensor, sigma: float) -> Tensor:
        """The dual step prox(y + Sz) of the conjugate, for steps S = sigma · dual_metric."""


class LeastSquares(Loss):
    """½ Σ wᵢ (zᵢ − bᵢ)²."""

    def _terms(self, z: Tensor) -> Tensor:
        return 0.5 * (z - self.b).square()

    def derivative(self, z: Tensor) -> Tensor:
        return self.weighted(z - self.b)

    def ascend(self, y: Tensor, z: Tensor, sigma: float) -> Tensor:
        if self.dual_metric is None or self.weights is None:
            return torch.lerp(y, z - self.b, sigma / (1 + sigma))
        steps = sigma * self.dual_metric
        return torch.lerp(y, self.derivative(z), steps / (steps + self.weights).clamp(min=1e-37))
