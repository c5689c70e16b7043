"""Scans whose rays cross many slices. A slab is solved with all the slices that its rays cross."""

from __future__ import annotations

import abc
import math
from dataclasses import dataclass

import numpy as np

from ... import operators
from ...base.arguments import LARGE, Array
from .base import Footprint, Geometry, VoxelGrid, as_slice

# These are the bytes at the peak. TV works in place on a large volume. Two of FDK's slabs are held while the
# volume is written.
_PER_VOXEL_IN_PLACE, _PER_VOXEL, _PER_RAY, _PER_FDK_VOXEL = 40, 110, 36, 10
# FDK filters a group of views at a time, or as many as hold so many rays.
_PER_FILTERED_RAY, _FILTERED_VIEWS, _FILTERED_RAYS = 24, 24, 2**23


@dataclass(frozen=True, eq=False)
class VolumeGeometry(Geometry):
    """Voxels are cubes. Slices are counted from the volume's first, also those beyond its ends."""

    spatial_axes = 3
    has_independent_rows = False
    usual_tolerance = 1e-2  # It leaves a volume within about 1% of the minimiser.

    @abc.abstractmethod
    def seen_depth(self, pixel_size: float) -> int:
        """Return the number of slices that the scan sees on the axis."""

    def grid(self, side: int, pixel_size: float, depth: int | None = None) -> VoxelGrid:
        return VoxelGrid(depth or self.seen_depth(pixel_size), side, pixel_size, pixel_size)

    def rows_to_survey(self, slices: range) -> range:
        return range(self.rows)

    def slab_sizes(self, slices: int, workers: int) -> list[int]:
        """Thick slabs come first, since they overlap least."""
        numbers = np.unique(np.geomspace(min(workers, slices), slices, 60).round())
        return sorted({math.ceil(slices / number) for number in numbers}, reverse=True)

    def operator(
        self, grid: VoxelGrid, footprint: Footprint | None = None, device: str = "cpu"
    ) -> operators.ConeBeam:
        views, rows, slices = footprint or (range(self.views), range(self.rows), range(grid.depth))
        vectors = self.with_views(as_slice(views)).with_rows(rows).vectors()
        # An operator's volume is centred on the origin, so the scanner moves the other way.
        vectors[:, [2, 5]] -= ((slices[0] + slices[-1]) / 2 - self.central_slice(grid)) * grid.pixel_size
        shape = len(slices), grid.side, grid.side
        return operators.ConeBeam.from_vectors(shape, vectors, (len(rows), self.bins), grid.pixel_size).to(
            device
        )

    def arranged(self, stack: Array) -> Array:
        return stack.swapaxes(0, 1)

    def analytic_bytes(self, voxels: int, rays: int) -> float:
        filtered = min(rays, max(_FILTERED_RAYS, _FILTERED_VIEWS * rays / self.views))
        return _PER_FDK_VOXEL * voxels + _PER_FILTERED_RAY * filtered

    def solving_bytes(self, voxels: int, rays: int, may_work_in_place: bool) -> float:
        is_in_place = may_work_in_place and voxels >= LARGE
        return (_PER_VOXEL_IN_PLACE if is_in_place else _PER_VOXEL) * voxels + _PER_RAY * rays
