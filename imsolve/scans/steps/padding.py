"""Continue truncated views beyond the detector, so that the ramp filter meets no edge."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..geometry.base import Geometry
from .base import Block, Step


@dataclass(frozen=True)
class Truncation(Step):
    """Pad each view out to `radius` bins from the axis, as a cylinder of this `attenuation` for each bin."""

    radius: float
    attenuation: float

    def _sides(self, geometry: Geometry) -> list[tuple[float, int]]:
        """Return the distance of each end of the detector from the axis, and the bins to add there."""
        places = geometry.centre, geometry.bins - 1 - geometry.centre
        # FBP's weights need an offset detector's near edge as it is.
        return [
            (
                place,
                0 if geometry.is_offset and place < max(places) else max(math.ceil(self.radius - place), 0),
            )
            for place in places
        ]

    def _geometry_after(self, geometry: Geometry) -> Geometry:
        (_, low), (_, high) = self._sides(geometry)
        offset = geometry.detector_offset + (high - low) / 2 * geometry.detector_spacing
        return replace(geometry, bins=low + geometry.bins + high, detector_offset=offset)

    def apply(self, block: Block) -> Block:
        rim = max(1, block.geometry.bins // 100)
        edges = block.sinogram[..., :rim], block.sinogram[..., -rim:]
        sides = []
        for (place, width), edge in zip(self._sides(block.geometry), edges, strict=True):
            value = np.maximum(edge.mean(-1, keepdims=True), 0)
            # A cylinder's chord at u is 2 √(R² − u²). Each view meets one, which must end within the padding.
            squares = ((abs(place) + 1 + np.arange(width)) ** 2 - place**2).astype(np.float32)
            reach = np.clip(
                (value / np.float32(2 * self.attenuation)) ** 2, 1e-6, squares[-1] if width else 1
            )
            sides.append(value * np.sqrt(np.maximum(1 - squares / reach, 0)))
        sinogram = np.concatenate([sides[0][..., ::-1], block.sinogram, sides[1]], axis=-1)
        return replace(block, sinogram=sinogram, weights=None)

    def _summary(self, masked: int) -> dict[str, Any]:
        return {"radius": self.radius}


def truncation_warning(remedy: str, outside: float | None = None) -> str:
    """`outside` is the share of the object's width that lies outside the field, if that is known."""
    size = "much of their own size" if outside is None else f"up to about {max(outside, 0.1):.0%}"
    return (
        f"the object is wider than the detector, so the views are truncated; {remedy}. The data hardly tell "
        f"what lies outside, so values may be off smoothly by {size}, and beyond the detector's field they "
        "mean little"
    )
