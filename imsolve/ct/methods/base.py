"""What every method of reconstruction is, and what it is given."""

from __future__ import annotations

import abc
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from ...base.arguments import Array
from ...scans.geometry.base import Footprint, Geometry, VoxelGrid, widened
from ...scans.rays import Rays
from ...scans.steps.padding import Truncation
from .constraints import Constraints

# These are seconds on one core for a voxel and a view, in FBP and in a pass of TV. They come from
# `real_sizes` and `default_command` in benchmarks/.
FBP_SECONDS, PASS_SECONDS = 0.5e-9, 0.9e-9


class Task(NamedTuple):
    """One slab, and where it is computed."""

    geometry: Geometry
    grid: VoxelGrid
    footprint: Footprint
    #: The slices, rows and columns that are kept of those that are computed.
    crop: tuple[slice, ...]
    device: str = "cpu"
    checkpoint: Path | None = None
    progress: bool | None = False


@dataclass(frozen=True)
class Method(abc.ABC):
    constraints: Constraints
    #: What continues truncated views for filtered back projection.
    padding: Truncation | None
    #: The value of `--method` that asks for it.
    name: ClassVar[str]
    #: Whether it rests on filtered back projection, which takes no weights and holds for one circle only.
    is_analytic: ClassVar[bool] = False

    @property
    def halo(self) -> int:
        """The slices on either side that are computed with a slab, beside those of its `reach`."""
        return 0

    @property
    def needs_whole_object(self) -> bool:
        """Whether its grid must hold all that the rays cross, even beyond the image."""
        return True

    @property
    def computes_corners(self) -> bool:
        """Whether it computes the voxels that some views miss sideways."""
        return True

    def footprint(self, geometry: Geometry, grid: VoxelGrid, slab: range) -> Footprint:
        """Return the views and the rows that it reads for a slab, and the slices that it computes."""
        return geometry.footprint(grid, widened(slab, self.halo, grid.depth), self.reach)

    def memory(self, geometry: Geometry, grid: VoxelGrid, footprint: Footprint) -> float:
        """Return the peak bytes for a footprint, without the rays that it can take a few views at a time."""
        return self._bytes(geometry, len(footprint.slices) * grid.side**2, footprint.rays(geometry.bins))

    def slab_sizes(self, geometry: Geometry, slices: int, workers: int) -> list[int]:
        return geometry.slab_sizes(slices, workers)

    def operator(self, geometry: Geometry, grid: VoxelGrid, footprint: Footprint, device: str) -> Any:
        """Return the projector that it works with."""
        return geometry.operator(grid, footprint, device)

    def for_half_the_views(self) -> Self:
        """Return the method whose noise on half the views is √2 times that of this one on all."""
        return self

    @property
    @abc.abstractmethod
    def reach(self) -> int | None:
        """The neighbouring slices that a slab is tied to, or None if each voxel is computed alone."""

    @abc.abstractmethod
    def reconstruct(self, task: Task, rays: Rays) -> tuple[Array, dict[str, Any]]:
        """Return the slab's slices, and what its record should say of the run."""

    @abc.abstractmethod
    def _bytes(self, geometry: Geometry, voxels: int, rays: int) -> float:
        """Return the `memory` for these numbers of voxels and rays. A GPU needs about as much as the CPU."""

    @abc.abstractmethod
    def seconds(self, geometry: Geometry, grid: VoxelGrid, footprint: Footprint) -> float:
        """Return a rough guess of the time for one core."""

    def _constrained(self, task: Task, images: Array) -> Array:
        """Apply the upper bound and the support in place, and return the part that is kept."""
        if self.constraints.upper < math.inf:
            np.minimum(images, self.constraints.upper, out=images)
        if (mask := self.constraints.mask(task.grid)) is not None:
            images *= mask
        return images[task.crop]

    def _back_projected(self, task: Task, rays: Rays, window: str, as_start: bool = False) -> Any:
        geometry, data = task.geometry, rays
        if self.padding is None:
            return geometry.filtered_back_projection(
                task.grid, task.footprint, data, window, task.device, as_start
            )
        pad = self.padding.apply
        padded = Rays(lambda views: pad(rays.take(views)), rays.views_at_once)
        return self.padding._geometry_after(geometry).filtered_back_projection(
            task.grid, task.footprint, padded, window, task.device, as_start
        )
