"""Total variation that spares the edges which a limited arc cannot see."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .total_variation import TV


@dataclass(frozen=True)
class DirectionalTV(TV):
    """weight · Σ √((share · ∂x along the rays)² + (∂x across them)²), on an image's two axes.

    `angle` is the middle view's. Edges that face the rays are not measured, so plain TV smears them.
    """

    angle: float = 0.0
    share: float = 1.0

    def compiled_axes(self, x: Tensor, *others: Tensor) -> int | None:
        return None

    def _turned(self, y: Tensor, is_adjoint: bool) -> Tensor:
        cos, sin = math.cos(self.angle), math.sin(self.angle)
        matrix = y.new_tensor([[self.share * cos, self.share * sin], [-sin, cos]])
        return torch.matmul(matrix.T if is_adjoint else matrix, y.flatten(-2)).reshape(y.shape)

    def transform(self, x: Tensor) -> Tensor:
        return self._turned(super().transform(x), False)

    def transform_adjoint(self, y: Tensor) -> Tensor:
        return super().transform_adjoint(self._turned(y, True))
