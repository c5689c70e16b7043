"""Wavelets within each slice of a volume."""

from __future__ import annotations

from typing import Any

from ..base.arguments import Shape
from .wavelets import WaveletL1


class SliceWavelets(WaveletL1):
    """A transform across slices would tie the image to where its slab starts."""

    def for_operator(self, shape: Shape, spatial_axes: int) -> Any:
        return super().for_operator(shape, 2)
