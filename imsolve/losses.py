"""How a prediction z = Ax is scored against the measurements."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True, eq=False)
class Loss(ABC):
    """Σ wᵢ φ(zᵢ; bᵢ). `weights` has the shape of `b`, or is None for all ones."""

    b: Tensor
    weights: Tensor | None = None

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


class LeastSquares(Loss):
    """½ Σ wᵢ (zᵢ − bᵢ)²."""

    def _terms(self, z: Tensor) -> Tensor:
        return 0.5 * (z - self.b).square()

    def derivative(self, z: Tensor) -> Tensor:
        return self.weighted(z - self.b)
