"""The ℓ1 norm, of the pixels or of their Haar coefficients."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Self

import torch
from torch import Tensor

from ..operators.arguments import Shape, whole_number
from ..operators.haar import haar
from .base import ProxPrior, Weight, Weighted


def soft_threshold(x: Tensor, threshold: Weight) -> Tensor:
    if isinstance(threshold, Tensor):
        return x - x.clamp(-threshold, threshold)
    return torch.nn.functional.softshrink(x, threshold)


@dataclass(frozen=True)
class L1(Weighted, ProxPrior):
    """weight · ‖x‖₁."""

    weight: Weight
    separable = True

    def _value(self, x: Tensor) -> Tensor:
        return self.weight * x.abs().sum(dtype=torch.float64)

    def _prox(self, x: Tensor, step: float) -> Tensor:
        return soft_threshold(x, step * self.weight)


@dataclass(frozen=True)
class HaarL1(Weighted, ProxPrior):
    """weight · ‖Hx‖₁, over all coefficients of `imsolve.operators.Haar` with these `levels`."""

    weight: Weight
    levels: int | None = None
    _axes: int = field(default=2, repr=False, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.levels is not None:
            whole_number(self.levels, "levels")

    def for_images(self, shape: Shape) -> Self:
        return replace(self, _axes=min(len(shape), 2))

    def _haar(self, x: Tensor, inverse: bool = False) -> Tensor:
        return haar(x, min(self._axes, x.ndim), self.levels, inverse)

    def _value(self, x: Tensor) -> Tensor:
        return self.weight * self._haar(x).abs().sum(dtype=torch.float64)

    def _prox(self, x: Tensor, step: float) -> Tensor:
        return self._haar(soft_threshold(self._haar(x), step * self.weight), inverse=True)
