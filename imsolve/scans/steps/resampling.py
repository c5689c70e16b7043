"""Steps that make a scan smaller."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...base.arguments import Array
from ..geometry.base import Geometry
from .base import Block, Step


class Resampling(Step):
    """It changes the geometry and corrects no fault."""

    def _summary(self, masked: int) -> None:
        return None


@dataclass(frozen=True)
class ViewStep(Resampling):
    """Keep every `step`-th view."""

    step: int

    def apply(self, block: Block) -> Block:
        kept = range(math.ceil(block.views[0] / self.step), block.views[-1] // self.step + 1)
        return replace(block.part(block.rows, self._views_needed(block.geometry, kept)), views=kept)

    def _geometry_after(self, geometry: Geometry) -> Geometry:
        return geometry.with_views(slice(None, None, self.step))

    def _views_needed(self, geometry: Geometry, views: range) -> range:
        return range(views[0] * self.step, views[-1] * self.step + 1, views.step * self.step)


@dataclass(frozen=True)
class Binning(Resampling):
    """Join `factor` neighbouring bins into one, and as many rows unless each row is a scan of its own."""

    factor: int

    def apply(self, block: Block) -> Block:
        row_factor = block.geometry.row_binning(self.factor)
        sinogram, weights = (
            None if values is None else binned(binned(values, self.factor, 2), row_factor, 0)
            for values in (block.sinogram, block.weights)
        )
        rows = block.rows
        if row_factor > 1:
            rows = range(rows.start // row_factor, rows.stop // row_factor)
        return replace(block, sinogram=sinogram, weights=weights, rows=rows)

    def _geometry_after(self, geometry: Geometry) -> Geometry:
        return geometry.binned(self.factor)

    def _rows_needed(self, geometry: Geometry, rows: range) -> range:
        row_factor = geometry.row_binning(self.factor)
        return rows if row_factor == 1 else range(rows[0] * row_factor, (rows[-1] + 1) * row_factor)


def binned(values: Array, factor: int, axis: int) -> Array:
    """Return the mean of each `factor` neighbours along `axis`, without those that are left over."""
    if factor == 1:
        return values
    rows: Any = np.moveaxis(values, axis, 0)
    rows = rows[: len(rows) // factor * factor]
    total = sum((rows[first::factor] for first in range(1, factor)), rows[::factor])
    return np.moveaxis(total / factor, 0, axis)
