"""Filtered back projection, which is FDK for a cone beam."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from ...base.arguments import Array
from ...scans.geometry.base import Footprint, Geometry, VoxelGrid
from ...scans.rays import Rays
from .base import FBP_SECONDS, Method, Task

_FOURIER_VIEWS = (
    200  # The Fourier form of FBP takes about as long as this number of views do in the direct one.
)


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

    def _bytes(self, geometry: Geometry, voxels: int, rays: int) -> float:
        return geometry.analytic_bytes(voxels, rays)

    def seconds(self, geometry: Geometry, grid: VoxelGrid, footprint: Footprint) -> float:
        voxels, views = len(footprint.slices) * grid.side**2, len(footprint.views)
        is_parallel = geometry.has_independent_rows and geometry.source_origin is None
        return FBP_SECONDS * voxels * (min(views, _FOURIER_VIEWS) if is_parallel else views)

    def __str__(self) -> str:
        return f"filtered back projection, with the {self.filter} filter"
