"""A cone beam on one circle. All views see each slab, each in the same rows."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...operators.tomography.backends.cone.arcs import HALO
from .base import Footprint, ViewReader, VoxelGrid
from .volume import VolumeGeometry

_SAMPLE_ROWS = 12


@dataclass(frozen=True, eq=False)
class CircleGeometry(VolumeGeometry):
    """The volume's middle faces the detector's."""

    @property
    def beam_name(self) -> str:
        return "cone beam"

    def _slices_per_row(self, pixel_size: float) -> float:
        return self.row_spacing / self.magnification / pixel_size

    def seen_depth(self, pixel_size: float) -> int:
        return max(1, round(self.rows * self._slices_per_row(pixel_size)))

    def central_slice(self, grid: VoxelGrid) -> float:
        rise = (self.rows - 1) / 2 - self.central_row
        return (grid.depth - 1) / 2 - rise * self._slices_per_row(grid.pixel_size)

    def _magnifications(self, radius: float) -> tuple[float, float]:
        """Return those of the farthest and the nearest voxel within `radius`, over that of the axis."""
        assert self.source_origin is not None
        share = min(radius / self.source_origin, 0.9)
        return 1 / (1 + share), 1 / (1 - share)

    def complete_slices(self, grid: VoxelGrid) -> range:
        """Return the slices that all views see, as far from the axis as the grid's sides."""
        nearest = self._magnifications(grid.side * grid.pixel_size / 2)[1]
        rows = np.array([-0.5, self.rows - 0.5]) - self.central_row
        low, high = rows * self._slices_per_row(grid.pixel_size) / nearest + self.central_slice(grid)
        return range(math.ceil(low), math.floor(high) + 1)

    def footprint(self, grid: VoxelGrid, slab: range, reach: int | None) -> Footprint:
        # FDK may also compute the corners. A solver needs only the cylinder that all views see.
        radius = grid.side * grid.pixel_size / 2 * (math.sqrt(2) if reach is None else 1)
        margin = 1 + (reach or 0)
        heights = np.array([slab[0] - margin, slab[-1] + margin]) - self.central_slice(grid)
        places = np.outer(heights, self._magnifications(radius)) / self._slices_per_row(grid.pixel_size)
        halo = HALO if reach is None else 0
        ends = (
            math.floor(places.min() + self.central_row) - halo,
            math.ceil(places.max() + self.central_row) + halo,
        )
        first, last = (min(max(end, 0), self.rows - 1) for end in ends)
        rows = range(first, last + 1)
        crossed = slab if reach is None else self._slices_crossed(grid, rows)
        slices = range(min(crossed[0], slab[0]), max(crossed[-1], slab[-1]) + 1)
        return Footprint(range(self.views), rows, slices)

    def _slices_crossed(self, grid: VoxelGrid, rows: range) -> range:
        heights = (np.array([rows[0], rows[-1]]) - self.central_row) * self._slices_per_row(grid.pixel_size)
        magnifications = self._magnifications(grid.side * grid.pixel_size / 2)
        slices = np.divide.outer(heights, magnifications) + self.central_slice(grid)
        return range(math.floor(slices.min()), math.ceil(slices.max()) + 1)

    def sample_footprints(self, grid: VoxelGrid, rows: list[int], reach: int) -> list[Footprint]:
        """The rays that are nearest to the source's plane cross the fewest slices."""
        middle = min(rows[: max(len(rows) - 1, 2)], key=lambda row: abs(row - self.central_row))
        first = max(min(middle - _SAMPLE_ROWS // 2, self.rows - _SAMPLE_ROWS), 0)
        band = range(first, min(first + _SAMPLE_ROWS, self.rows))
        return [Footprint(range(self.views), band, self._slices_crossed(grid, band))]

    def check_invertible(self, grid: VoxelGrid) -> None:
        from ...operators.tomography import fdk

        fdk.check_invertible(self.operator(grid).geometry, "--method tv")

    def filtered_back_projection(
        self,
        grid: VoxelGrid,
        footprint: Footprint,
        data: ViewReader,
        window: str,
        device: str,
        as_start: bool = False,
    ) -> Any:
        from ...operators.tomography import fdk

        scan = self.operator(grid, footprint).geometry
        return fdk.fdk(
            scan, _Projections(data, device), window, extends_rows=as_start, has_corners=grid.has_corners
        )


class _Projections:
    """Serves (views, rows, bins) as FDK asks for them: a few views at a time, in order."""

    def __init__(self, data: ViewReader, device: str) -> None:
        self._data = data
        self._device = device
        self._held = range(0)
        self._values: Any = None

    def __getitem__(self, views: slice) -> Any:
        import torch

        if views.start not in self._held or views.stop - 1 not in self._held:
            self._held = range(views.start, max(views.stop, views.start + self._data.views_at_once))
            sinogram = self._data.sinogram(slice(self._held.start, self._held.stop))
            self._values = torch.from_numpy(sinogram).swapaxes(0, 1).to(self._device)
        return self._values[views.start - self._held.start : views.stop - self._held.start]
