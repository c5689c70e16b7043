"""Turn projections in their plane, so that a tilted rotation axis runs along their columns."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...base.arguments import Array
from ..geometry.base import Geometry
from .base import Block, Step

_AT_ONCE = 2**22  # Values.


def tilted_places(degrees: float, along: Array, across: Array) -> tuple[Array, Array]:
    """Return the (row, column) at which the detector sees points so far `along` the axis and `across` it."""
    sin, cos = math.sin(math.radians(degrees)), math.cos(math.radians(degrees))
    return along[:, None] * cos - across * sin, along[:, None] * sin + across * cos


def sampled(pictures: Any, rows: Array, columns: Array, mode: str = "bilinear") -> Any:
    """Sample (views, rows, columns) at fractional indices. Beyond an edge, the edge's value goes on."""
    import torch

    sizes = np.array(pictures.shape[:0:-1])
    grid = torch.from_numpy((2 * np.stack([columns, rows], -1) + 1) / sizes - 1).float()
    source = torch.from_numpy(np.ascontiguousarray(pictures, np.float32))
    return torch.nn.functional.grid_sample(source[None], grid[None], mode, "border", False)[0].numpy()


@dataclass(frozen=True)
class Tilt(Step):
    """Turn each picture about the axis's bin in the central row.

    With positive `degrees`, the axis moves to higher bins in higher rows. Values are interpolated cubically,
    which keeps edges sharp.
    """

    degrees: float

    def _places(self, geometry: Geometry, rows: Array) -> tuple[Array, Array]:
        along = (rows - geometry.central_row) * geometry.row_spacing
        across = (np.arange(geometry.bins) - geometry.centre) * geometry.detector_spacing
        down, right = tilted_places(self.degrees, along, across)
        return (
            down / geometry.row_spacing + geometry.central_row,
            right / geometry.detector_spacing + geometry.centre,
        )

    def _rows_needed(self, geometry: Geometry, rows: range) -> range:
        places = self._places(geometry, np.array([rows[0], rows[-1]]))[0]
        ends = math.floor(places.min()) - 1, math.ceil(places.max()) + 1
        first, last = (min(max(end, 0), geometry.rows - 1) for end in ends)
        return range(first, last + 1)

    def apply(self, block: Block) -> Block:
        rows = block.wanted_rows or block.rows
        down, right = self._places(block.geometry, np.array(rows))

        def turned(stack: Array, mode: str) -> Array:
            result = np.empty((len(rows), *stack.shape[1:]), np.float32)
            step = max(1, _AT_ONCE // stack[:, 0].size)
            for first in range(0, stack.shape[1], step):
                views = np.s_[:, first : first + step]
                pictures = sampled(stack[views].swapaxes(0, 1), down - block.rows.start, right, mode)
                result[views] = pictures.swapaxes(0, 1)
            return result

        weights = None if block.weights is None else turned(block.weights, "nearest")
        return replace(block, sinogram=turned(block.sinogram, "bicubic"), weights=weights, rows=rows)
