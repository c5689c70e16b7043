"""Pixels that answer wrongly in all views. They draw stripes in a sinogram, and rings in the image."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..counts import filled
from ..estimators.stationary import LEAST_BINS, LEAST_VIEWS, SPECK_HALO, Stationary, axis_bins
from .base import Block, Step


def stationary_pattern(block: Block, tilt: float, strength: float = 1.0) -> Stationary | None:
    """Return what stands still in a block, or None if it is too small to tell."""
    if len(block.views) < LEAST_VIEWS or block.geometry.bins < LEAST_BINS:
        return None
    centres = axis_bins(block.geometry, block.rows, tilt)
    return Stationary(block.sinogram, block.geometry.angles[block.views], centres, strength)


class _StationaryStep(Step):
    view_halo = None
    row_halo = SPECK_HALO  # A speck on the axis is told from a bead by the rows beside it.

    @property
    def parameters(self) -> dict[str, Any]:
        """The tilt is a step of its own, and is shown there."""
        return {key: value for key, value in super().parameters.items() if key != "tilt"}


@dataclass(frozen=True)
class Defects(_StationaryStep):
    """Give no weight to pixels that are far off their neighbours. `tilt` is the axis's, in degrees."""

    tilt: float = 0.0

    def apply(self, block: Block) -> Block:
        pattern = stationary_pattern(block, self.tilt)
        if pattern is None or not (found := pattern.defects()).any():
            return block
        is_sound = np.broadcast_to(~found[:, None], block.sinogram.shape)
        weights = is_sound * (np.float32(1) if block.weights is None else block.weights)
        return replace(block, sinogram=filled(block.sinogram, is_sound), weights=weights)

    def _summary(self, masked: int) -> dict[str, Any] | None:
        return {"count": masked} if masked else None


@dataclass(frozen=True)
class Stripes(_StationaryStep):
    """Subtract what each pixel adds to all views. What stands out of the gains' spread is real, and stays.

    A higher `strength` takes out wider stripes too. `tilt` is the axis's, in degrees.
    """

    strength: float = 1.0
    tilt: float = 0.0

    row_halo = SPECK_HALO + 1

    def apply(self, block: Block) -> Block:
        if (pattern := stationary_pattern(block, self.tilt, self.strength)) is None:
            return block
        return replace(block, sinogram=block.sinogram - pattern.stripes().astype(np.float32)[:, None])


@dataclass(frozen=True)
class ColumnGains(Step):
    """Subtract what each column of the detector adds to all rows in all views."""

    gains: tuple[float, ...] = field(repr=False)

    def apply(self, block: Block) -> Block:
        return replace(block, sinogram=block.sinogram - np.array(self.gains, np.float32))

    def _summary(self, masked: int) -> dict[str, Any]:
        return {"root_mean_square": float(np.std(self.gains))}
