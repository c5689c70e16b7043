"""Filtered back projection, which is FDK for a cone beam."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from ...base.arguments import Array
from ...scans.geometry.base import Footprint, Geometry, VoxelGrid
from ...scans.rays import Rays
from .base import FBP_SECONDS, Method, Task

# The Fourier form of FBP and the hierarchical form of FDK take about as long as so many views do directly.
_FAST_FORM_VIEWS = 200
# From about this side on, FDK is hierarchical. Its planes, and the slices that fill its last vector, then
# take so many bytes for each pixel of a slice.
_HIERARCHICAL_SIDE, _PER_CONE_PIXEL = 128, 104


@dataclass(frozen=True)
class Analytic(Method):
    """FBP, or FDK for a cone beam. Its negative values stay, since they show its noise."""

    filter: str
    has_corners: bool
    name = "fbp"
    is_analytic = True

    @property
    def needs_whole_object(self) -> bool:
        return False

    @property
    def computes_corners(self) -> bool:
        return self.has_corners

    @property
    def reach(self) -> None:
        return None

    def reconstruct(self, task: Task, rays: Rays) -> tuple[Array, dict[str, Any]]:
        return self._constrained(task, self._back_projected(task, rays, self.filter).numpy(force=True)), {}

    def memory(self, geometry: Geometry, grid: VoxelGrid, footprint: Footprint) -> float:
        has_planes = not geometry.has_independent_rows and grid.side >= _HIERARCHICAL_SIDE
        return super().memory(geometry, grid, footprint) + has_planes * _PER_CONE_PIXEL * grid.side**2

    def _bytes(self, geometry: Geometry, voxels: int, rays: int) -> float:
        return geometry.analytic_bytes(voxels, rays)

    def seconds(self, geometry: Geometry, grid: VoxelGrid, footprint: Footprint) -> float:
        voxels, views = len(footprint.slices) * grid.side**2, len(footprint.views)
        is_fan = geometry.has_independent_rows and geometry.source_origin is not None
        return FBP_SECONDS * voxels * (views if is_fan else min(views, _FAST_FORM_VIEWS))

    def __str__(self) -> str:
        return f"filtered back projection, with the {self.filter} filter"
