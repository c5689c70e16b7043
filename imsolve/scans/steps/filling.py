"""Give values to rays that have no weight. Filtered back projection cannot leave any out."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...base.arguments import Array
from ..angles import are_in_order
from ..geometry.base import Geometry
from .base import Block, Step

_REACH_IN_BINS = 8


@dataclass(frozen=True)
class Filling(Step):
    """Interpolate across a gap along the rows, the views and the bins. The shortest way counts most.

    A ray with no sound ones on both sides in any direction keeps the value that its own view gave it.
    """

    row_halo = 2
    view_halo = 4

    def apply(self, block: Block) -> Block:
        if block.weights is None or block.weights.all():
            return block
        is_sound = block.weights > 0
        places = np.array(np.nonzero(~is_sound))
        total, shares = np.zeros((2, places.shape[1]), np.float32)
        view_reach = self.view_halo * are_in_order(block.geometry.angles)
        for axis, reach in enumerate((self.row_halo, view_reach, _REACH_IN_BINS)):
            (low, below), (high, above) = (
                _nearest(block.sinogram, is_sound, places, axis, direction, reach) for direction in (-1, 1)
            )
            # The error of linear interpolation grows as the product of the two distances.
            share = np.where((below > 0) & (above > 0), 1 / np.maximum(below * above, 1) ** 2, 0)
            total += share * (above * low + below * high) / np.maximum(below + above, 1)
            shares += share
        sinogram = block.sinogram.copy()
        sinogram[tuple(places[:, shares > 0])] = total[shares > 0] / shares[shares > 0]
        return replace(block, sinogram=sinogram)

    def _summary(self, masked: int) -> None:
        return None


def _nearest(
    sinogram: Array, is_sound: Array, places: Array, axis: int, direction: int, reach: int
) -> tuple[Array, Array]:
    """Return the next sound value from each of the `places`, and its distance; or zeros if there is none."""
    values, distances = np.zeros((2, places.shape[1]), np.float32)
    waiting = np.arange(places.shape[1])
    for distance in range(1, reach + 1):
        moved = places[axis, waiting] + direction * distance
        is_inside = (moved >= 0) & (moved < sinogram.shape[axis])
        waiting = waiting[is_inside]
        tried = places[:, waiting]
        tried[axis] = moved[is_inside]
        is_found = is_sound[tuple(tried)]
        values[waiting[is_found]] = sinogram[tuple(tried[:, is_found])]
        distances[waiting[is_found]] = distance
        waiting = waiting[~is_found]
    return values, distances


@dataclass(frozen=True)
class RowGaps(Step):
    """Fill whole rows that measure nothing from those beside them. Each of the `gaps` is (first, end)."""

    gaps: tuple[tuple[int, int], ...]

    def _rows_needed(self, geometry: Geometry, rows: range) -> range:
        touched = [gap for gap in self.gaps if any(row in rows for row in range(*gap))]
        if not touched:
            return rows
        first, end = min(rows[0], touched[0][0] - 1), max(rows[-1], touched[-1][1]) + 1
        return range(max(first, 0), min(end, geometry.rows))

    def apply(self, block: Block) -> Block:
        sinogram = block.sinogram.copy()
        weights = None if block.weights is None else block.weights.copy()
        for first, end in self.gaps:
            beside = [block.rows.index(row) for row in (first - 1, end) if row in block.rows]
            for row in (row for row in range(first, end) if row in block.rows and beside):
                share, place = (row - first + 1) / (end - first + 1), block.rows.index(row)
                sinogram[place] = (1 - share) * sinogram[beside[0]] + share * sinogram[beside[-1]]
                if weights is not None and block.geometry.has_independent_rows:  # No other ray sees it.
                    weights[place] = weights[beside].min(0)
        return replace(block, sinogram=sinogram, weights=weights)
