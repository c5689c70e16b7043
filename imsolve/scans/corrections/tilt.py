"""Turn projections in their plane, so that a tilted rotation axis runs along their columns."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from ...operators.arguments import Array
from ..scan import Scan

_AT_ONCE = 2**22  # Values.


def tilted_places(degrees: float, along: Array, across: Array) -> tuple[Array, Array]:
    """Where the detector sees the points that lie so far `along` the axis and `across` it: (row, column)."""
    sin, cos = math.sin(math.radians(degrees)), math.cos(math.radians(degrees))
    return along[:, None] * cos - across * sin, along[:, None] * sin + across * cos


def sampled(pictures: Any, rows: Array, columns: Array, mode: str = "bilinear") -> Any:
    """(views, rows, columns) at these fractional indices. Beyond an edge, the edge's value goes on."""
    sizes = np.array(pictures.shape[:0:-1])
    grid = torch.from_numpy((2 * np.stack([columns, rows], -1) + 1) / sizes - 1).float()
    source = torch.from_numpy(np.ascontiguousarray(pictures, np.float32))
    return torch.nn.functional.grid_sample(source[None], grid[None], mode, "border", False)[0].numpy()


def rows_drawn_on(scan: Scan, degrees: float, row_spacing: float, central_row: float, rows: range) -> range:
    """The rows that `untilted` needs for these, whether the detector has them or not."""
    if not degrees:
        return rows
    places = _places(scan, degrees, row_spacing, central_row, np.array([rows[0], rows[-1]]))[0]
    return range(math.floor(places.min()) - 1, math.ceil(places.max()) + 2)


def _places(
    scan: Scan, degrees: float, row_spacing: float, central_row: float, rows: Array
) -> tuple[Array, Array]:
    across = (np.arange(scan.bins) - scan.centre) * scan.detector_spacing
    down, right = tilted_places(degrees, (rows - central_row) * row_spacing, across)
    return down / row_spacing + central_row, right / scan.detector_spacing + scan.centre


def untilted(scan: Scan, degrees: float, row_spacing: float, central_row: float, rows: range) -> Scan:
    """These `rows` of a stack, turned about the axis's bin in the `central_row`.

    With a positive tilt, the axis moves to higher bins in higher rows. Values are interpolated cubically,
    which keeps edges sharp.
    """
    places = _places(scan, degrees, row_spacing, central_row, np.array(rows))

    def turned(stack: Array, mode: str) -> Array:
        result, step = (
            np.empty((len(rows), *stack.shape[1:]), np.float32),
            max(1, _AT_ONCE // stack[:, 0].size),
        )
        for first in range(0, stack.shape[1], step):
            views = np.s_[:, first : first + step]
            result[views] = sampled(stack[views].swapaxes(0, 1), *places, mode).swapaxes(0, 1)
        return result

    weights = None if scan.weights is None else turned(scan.weights, "nearest")
    return replace(scan, sinogram=turned(scan.sinogram, "bicubic"), weights=weights)
