"""How a prediction z = Ax is scored against the measurements."""

from __future__ import annotations

import warnings
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Self

import torch
from torch import Tensor

_LEAST = 1e-37


@dataclass(frozen=True, eq=False)
class Loss(ABC):
    """Σ wᵢ φ(zᵢ; bᵢ). `weights` has the shape of `b`, or is None for all ones."""

    name: ClassVar[str]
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
        return float(self.weighted(self.terms(z)).detach().sum(dtype=torch.float64))

    @abstractmethod
    def terms(self, z: Tensor) -> Tensor: ...

    @abstractmethod
    def derivative(self, z: Tensor) -> Tensor: ...

    @abstractmethod
    def fenchel_gaps(self, z: Tensor, y: Tensor) -> Tensor:
        """f(z) + f*(y) − zy for each row, which is zero where y is the derivative at z."""

    def per_weight(self, y: Tensor) -> Tensor:
        return y if self.weights is None else y / self.weights.clamp(min=_LEAST)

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

    name = "least-squares"

    def terms(self, z: Tensor) -> Tensor:
        return 0.5 * (z - self.b).square()

    def derivative(self, z: Tensor) -> Tensor:
        return self.weighted(z - self.b)

    def fenchel_gaps(self, z: Tensor, y: Tensor) -> Tensor:
        return self.weighted(0.5 * (z - self.b - self.per_weight(y)).square())

    def ascend(self, y: Tensor, z: Tensor, sigma: float) -> Tensor:
        if self.dual_metric is None or self.weights is None:
            return torch.lerp(y, z - self.b, sigma / (1 + sigma))
        steps = sigma * self.dual_metric
        return torch.lerp(y, self.derivative(z), steps / (steps + self.weights).clamp(min=_LEAST))


class Poisson(Loss):
    """Σ wᵢ (exp(bᵢ − zᵢ) − 1 + zᵢ − bᵢ): the negative log-likelihood of transmitted counts.

    b is −log(counts / flat), and w is the counts in any unit. Near z = b it is least squares.
    """

    name = "poisson"
    _LARGEST_B = 40.0
    _LARGEST_LIKELY_B = 14.0  # One photon in a million.

    @classmethod
    def of(cls, b: Tensor, weights: Tensor | None) -> Self:
        """Without `weights`, the flat is taken as even."""
        peak = float(b.detach().abs().max())
        advice = 'loss="poisson" is for transmission, and needs b = -log(counts / flat), not counts'
        if peak > cls._LARGEST_B:
            raise ValueError(f"b reaches {peak:g}; {advice}")
        if peak > cls._LARGEST_LIKELY_B or (peak > 0 and bool((b == b.round()).all())):
            seen = f"reaches {peak:g}" if peak > cls._LARGEST_LIKELY_B else "holds only whole numbers"
            warnings.warn(f"b {seen}, as emission counts would; {advice}", stacklevel=4)
        return super().of(b, torch.exp(-b) if weights is None else weights)

    def terms(self, z: Tensor) -> Tensor:
        return torch.expm1(self.b - z) + (z - self.b)

    def derivative(self, z: Tensor) -> Tensor:
        return self.weighted(-torch.expm1(self.b - z))

    def fenchel_gaps(self, z: Tensor, y: Tensor) -> Tensor:
        # y is the derivative where exp(b − z) = q.
        q = (1 - self.per_weight(y).double()).clamp(min=0)
        return self.weighted((self.b - z).double().exp() - q + torch.xlogy(q, q) - q * (self.b - z))

    @property
    def curvature(self) -> Tensor | None:
        """Where z ≥ 0, as attenuation is."""
        return self.weighted(self.b.exp()).detach()

    def ascend(self, y: Tensor, z: Tensor, sigma: float) -> Tensor:
        # The new y is w − Sω, where ω + log ω = t: Wright's omega function, by Newton's method.
        assert self.weights is not None and self.dual_metric is not None
        weights, steps = self.weights.clamp(min=_LEAST), (sigma * self.dual_metric).clamp(min=_LEAST)
        t = ((weights / steps).log() + (weights - y) / steps - (z - self.b)).clamp(min=-60)
        omega = torch.nn.functional.softplus(t)
        for _ in range(3 + (t.dtype == torch.float64)):
            omega = omega / (1 + omega) * (1 + t - omega.log())
        return torch.where(self.weights > 0, weights - steps * omega, 0)


class Logistic(Loss):
    """Σ wᵢ log(1 + exp(−bᵢzᵢ)), for labels b of −1 and 1."""

    name = "logistic"

    @classmethod
    def of(cls, b: Tensor, weights: Tensor | None) -> Self:
        """Labels of 0 are taken as −1."""
        labels = b.unique() if weights is None else b[weights > 0].unique()
        if not (set(labels.tolist()) <= {-1, 1} or set(labels.tolist()) <= {0, 1}):
            raise ValueError(
                f"b holds {len(labels)} values from {labels[0]:g} to {labels[-1]:g}; "
                "the logistic loss needs labels of -1 and 1, or of 0 and 1"
            )
        return super().of(torch.where(b > 0, b, -1), weights)

    def terms(self, z: Tensor) -> Tensor:
        return -torch.nn.functional.logsigmoid(self.b * z)

    def derivative(self, z: Tensor) -> Tensor:
        return self.weighted(-self.b * torch.sigmoid(-self.b * z))

    def fenchel_gaps(self, z: Tensor, y: Tensor) -> Tensor:
        wrong = (-self.b * self.per_weight(y)).double().clamp(0, 1)
        entropy = torch.xlogy(wrong, wrong) + torch.xlogy(1 - wrong, 1 - wrong)
        return self.weighted(self.terms(z.double()) + entropy + wrong * self.b * z)

    @property
    def curvature(self) -> Tensor | None:
        return self.weighted(torch.full_like(self.b, 0.25))

    def ascend(self, y: Tensor, z: Tensor, sigma: float) -> Tensor:
        # Solve derivative(u) + Su = y + Sz. From the inflection at zero, Newton's method never overshoots.
        steps = sigma if self.dual_metric is None else (sigma * self.dual_metric).clamp(min=_LEAST)
        u = torch.zeros_like(z)
        for _ in range(12):
            slope = self.weighted(torch.sigmoid(u) * torch.sigmoid(-u)) + steps
            u = u - (self.derivative(u) - y + steps * (u - z)) / slope
        return self.derivative(u)


LOSSES: dict[str, type[Loss]] = {loss.name: loss for loss in (LeastSquares, Poisson, Logistic)}
