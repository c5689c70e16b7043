"""A source on any path: a helix, the leaning circle of laminography, or a table of vectors."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from ...base.arguments import Array
from ...operators.tomography.cone_geometry import ConeGeometry
from ...operators.tomography.long_objects import missing_slices
from .base import Footprint, ViewReader, VoxelGrid, as_slice
from .volume import VolumeGeometry

_SAMPLED_VIEWS, _SAMPLED_BINS = 128, 17  # The rays that are traced to find the slices that a slab's cross.
_STEEPEST = 4  # The volume's default depth is at most this many times the detector's and the path's height.


@dataclass(frozen=True, eq=False)
class PathGeometry(VolumeGeometry):
    """The volume is centred on the origin.

    The path is the circle of the angles, leaning by `lamino_angle` and raised by each view's `heights`;
    or else the `listed` poses.
    """

    heights: Array | None = field(default=None, repr=False, kw_only=True)
    lamino_angle: float = field(default=0.0, kw_only=True)
    listed: Array | None = field(default=None, repr=False, kw_only=True)
    is_circular = False

    @property
    def beam_name(self) -> str:
        beam = "parallel beam" if self.source_origin is None else "cone beam"
        if self.listed is not None:
            return f"{beam} on a listed path"
        lean = (
            f" for laminography at {math.degrees(self.lamino_angle):g} degrees" if self.lamino_angle else ""
        )
        rise = "" if self.heights is None else f" on a helix of {np.ptp(self.heights):.5g} {self.unit}"
        return beam + lean + rise

    def with_views(self, views: slice) -> Self:
        heights, listed = (None if part is None else part[views] for part in (self.heights, self.listed))
        return replace(self, angles=self.angles[views], heights=heights, listed=listed)

    def poses(self) -> Array:
        if self.listed is not None:
            return self.listed
        source, faced, across, up = self._circle(self.angles).transpose(1, 0, 2)
        # The scanner turns about the direction of the bins, which lifts the source and lowers the detector.
        outward = source / np.linalg.norm(source, axis=1, keepdims=True)
        sin, cos = math.sin(self.lamino_angle), math.cos(self.lamino_angle)
        to_source = cos * outward + sin * up
        source, faced = (np.sum(point * outward, 1, keepdims=True) * to_source for point in (source, faced))
        poses = np.stack([source, faced, across, cos * up - sin * outward], 1)
        if self.heights is not None:
            poses[:, :2, 2] += self.heights[:, None]
        return poses

    @cached_property
    def _projections(self) -> tuple[Array, Array]:
        """Each view's source, and the matrix that takes a way from it to t · (1, bin, row) off the centre."""
        source, centre, across, up = self.vectors().reshape(-1, 4, 3).transpose(1, 0, 2)
        return source, np.linalg.pinv(np.stack([centre - source, across, up], -1))

    def _rows_of(self, points: Array) -> Array:
        """Return the row of each (x, y, z) in each view, as (views, points). It is NaN behind the source."""
        sources, matrices = self._projections
        distance, _, row = np.einsum("vij,vpj->ivp", matrices, points - sources[:, None])
        return row / np.where(distance > 0, distance, np.nan) + (self.rows - 1) / 2

    def _check_sees_origin(self) -> None:
        if not (np.abs(self._rows_of(np.zeros((1, 3))) - (self.rows - 1) / 2) <= self.rows / 2).any():
            middle = self.vectors()[:, [2, 5]].mean()
            raise ValueError(
                "the volume is centred on the origin, but no view sees that; the path lies round "
                f"z = {middle:.6g}, so subtract that from the heights of the sources and the detectors"
            )

    def seen_depth(self, pixel_size: float) -> int:
        """Count the slices whose point on the axis is in half as many views as the best point, or more.

        For a helix that is the source's travel, without the ends that are seen from too few directions.
        """
        self._check_sees_origin()
        height = self.rows * self.row_spacing / self.magnification
        faced = self.poses()[:, 1, 2]
        travel = 0.0 if self.listed is None and self.heights is None else float(np.abs(faced).max())
        limit = travel + _STEEPEST * height / 2
        heights = np.linspace(-limit, limit, 4001)
        sample = self.with_views(slice(None, None, math.ceil(self.views / 1000)))
        rows = sample._rows_of(np.outer(heights, (0, 0, 1)))
        counts = np.sum(np.abs(rows - (self.rows - 1) / 2) <= self.rows / 2, 0)
        return max(1, round(2 * np.abs(heights[2 * counts >= counts.max()]).max() / pixel_size))

    def central_slice(self, grid: VoxelGrid) -> float:
        return (grid.depth - 1) / 2

    def footprint(self, grid: VoxelGrid, slab: range, reach: int | None) -> Footprint:
        margin = 1 + (reach or 0)
        low, high = np.array([slab[0] - margin, slab[-1] + margin]) - self.central_slice(grid)
        half = grid.side / 2
        corners = np.array([(x, y, z) for x in (-half, half) for y in (-half, half) for z in (low, high)])
        places = self._rows_of(corners * grid.pixel_size)
        # A box that reaches behind the source may show in any row.
        lowest, highest = np.nan_to_num(places.min(1), nan=0), np.nan_to_num(places.max(1), nan=self.rows)
        seeing = np.flatnonzero((highest >= 0) & (lowest <= self.rows - 1))
        slices = range(slab[0], slab[-1] + 1)
        if not len(seeing):
            return Footprint(range(0), range(0), slices)
        views = range(seeing[0], seeing[-1] + 1)
        rows = range(
            max(math.floor(lowest[seeing].min()), 0), min(math.ceil(highest[seeing].max()) + 1, self.rows)
        )
        return Footprint(views, rows, self._slices_crossed(grid, Footprint(views, rows, slices)))

    def _slices_crossed(self, grid: VoxelGrid, footprint: Footprint) -> range:
        views, rows, slab = footprint
        vectors = self.with_views(as_slice(views)).with_rows(rows).vectors()
        vectors = vectors[np.unique(np.linspace(0, len(views) - 1, _SAMPLED_VIEWS).round().astype(int))]
        vectors[:, 6:9] *= (self.bins - 1) / (_SAMPLED_BINS - 1)
        vectors[:, [2, 5]] -= ((slab[0] + slab[-1]) / 2 - self.central_slice(grid)) * grid.pixel_size
        shape = len(slab), grid.side, grid.side
        rays = ConeGeometry(shape, (grid.pixel_size,) * 3, (len(rows), _SAMPLED_BINS), vectors)
        below, above = missing_slices(rays)
        first, end = slab[0] - below - 1, slab[-1] + above + 2
        if grid.bounds is not None:
            first, end = max(first, grid.bounds.start), min(end, grid.bounds.stop)
        return range(first, end)

    def sample_footprints(self, grid: VoxelGrid, rows: list[int], reach: int) -> list[Footprint]:
        """No band of rows sees a slice from all sides, so the sample is all that sees the middle slice."""
        self._check_sees_origin()
        return [self.footprint(grid, range(grid.depth // 2, grid.depth // 2 + 1), 0)]

    def check_invertible(self, grid: VoxelGrid) -> None:
        raise ValueError(
            f"FDK cannot invert a {self.beam_name}, since it holds for one upright circle only; "
            "--method tv takes any trajectory"
        )

    def filtered_back_projection(
        self,
        grid: VoxelGrid,
        footprint: Footprint,
        data: ViewReader,
        window: str,
        device: str,
        as_start: bool = False,
    ) -> Any:
        self.check_invertible(grid)
