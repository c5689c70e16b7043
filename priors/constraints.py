"""Sets that the image must lie in."""

from __future__ import annotations

import math
from dataclasses import dataclass

from torch import Tensor

from .base import ProxPrior


@dataclass(frozen=True)
class Box(ProxPrior):
    """lower ≤ x ≤ upper in every pixel."""

    lower: float = -math.inf
    upper: float = math.inf
    separable = True

    def __post_init__(self) -> None:
        for bound in ("lower", "upper"):
            object.__setattr__(self, bound, float(getattr(self, bound)))
        if not (self.lower <= self.upper and self.lower < math.inf and self.upper > -math.inf):
            raise ValueError(f"Box needs lower <= upper, not lower={self.lower} and upper={self.upper}")

    def _value(self, x: Tensor) -> float:
        least, most = x.aminmax()
        return 0.0 if self.lower <= least and most <= self.upper else math.inf

    def _prox(self, x: Tensor, step: float) -> Tensor:
        return x.clamp(self.lower, self.upper)


class NonNegative(Box):
    """x ≥ 0."""

    def __init__(self) -> None:
        super().__init__(lower=0.0)

    def __repr__(self) -> str:
        return "NonNegative()"
