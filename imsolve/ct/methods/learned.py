"""Noise2Inverse in rounds. With F for filtered back projection, round k computes

    xₖ = networkₖ(F b + xₖ₋₁ − F A xₖ₋₁),    from x₀ = 0.

The first round is the published method. It keeps the blur and the streaks of F, which both halves share.
Each later round takes those of the last image out of F b, and leaves its noise as it was.
"""

from __future__ import annotations

import base64
import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...base.arguments import Array
from ...scans.corrected_rays import VALUES_AT_ONCE
from ...scans.geometry.base import Footprint, Geometry, VoxelGrid
from ..stored_networks import SLICES
from .base import FBP_SECONDS, PASS_SECONDS, Method, Task

_REACH = 4  # Slices further off than this change a result by far less than its noise.
_SLAB = 32  # In thinner slabs, the neighbours would take much of the time.
_PER_VOXEL, _PER_RAY = 12, 8  # These bytes are needed beside those of filtered back projection.
_NETWORK_SECONDS = 4e-7  # On one core, for a voxel.


@dataclass(frozen=True)
class Learned(Method):
    rounds: int
    #: The result of `stored_networks`, or None until they are trained.
    networks: dict[str, Any] | None = field(repr=False)
    name = "noise2inverse"
    is_analytic = True

    @property
    def needs_whole_object(self) -> bool:
        return self.padding is None

    @property
    def computes_corners(self) -> bool:
        return False

    @property
    def reach(self) -> int | None:
        return _REACH if self.rounds > 1 else None

    @property
    def halo(self) -> int:
        return 0 if self.rounds > 1 else SLICES // 2

    def slab_sizes(self, geometry: Geometry, slices: int, workers: int) -> list[int]:
        sizes = geometry.slab_sizes(slices, workers)
        if not geometry.has_independent_rows:
            return sizes
        return sorted(
            {*sizes, min(_SLAB, math.ceil(slices / workers)), min(_SLAB // 2, slices)}, reverse=True
        )

    def seen_pixels(self, task: Task) -> Any:
        """Return a mask of the circle that the detector covers. Beyond it the image is zero."""
        import torch

        geometry, grid = task.geometry, task.grid
        radius = (max(geometry.centre, geometry.bins - 1 - geometry.centre) + 0.5) * geometry.pixel_size
        radius /= math.hypot(1, radius / (geometry.source_origin or math.inf))
        places = (np.arange(grid.side) - (grid.side - 1) / 2) * grid.pixel_size
        return torch.from_numpy(np.hypot(places, places[:, None]) <= radius).to(task.device)

    def noisy_image(self, task: Task, rays: Any) -> Any:
        """Return F b. The plain ramp blurs least, and the network makes a better window than a fixed one."""
        return self._back_projected(task, rays, "ramp", as_start=self.rounds > 1)

    def artefacts(self, task: Task, image: Any) -> Any:
        """Return F A x − x."""
        projected = _Projected(
            task.geometry, task.geometry.operator(task.grid, task.footprint, task.device)(image)
        )
        again = task.geometry.filtered_back_projection(
            task.grid, task.footprint, projected, "ramp", task.device, as_start=True
        )
        return again.sub_(image)

    def denoised(self, task: Task, weights: Any, mean: float, scale: float, noisy: Any, out: Any) -> Any:
        from .network import Network

        Network.from_bytes(weights, task.device).denoise(noisy, mean, scale, out)
        return out.mul_(self.seen_pixels(task))

    def reconstruct(self, task: Task, rays: Any) -> tuple[Array, dict[str, Any]]:
        assert self.networks is not None
        mean, scale = self.networks["mean"], self.networks["scale"]
        noisy = self.noisy_image(task, rays)
        rays.release()
        image = noisy.new_empty(noisy.shape)
        for number, text in enumerate(self.networks["weights"][: self.rounds]):
            mended = self.artefacts(task, image).neg_().add_(noisy) if number else noisy
            self.denoised(task, base64.b64decode(text), mean, scale, mended, image)
            del mended
        return self._constrained(task, image.numpy(force=True)), {}

    def _bytes(self, geometry: Geometry, voxels: int, rays: int) -> float:
        return (
            geometry.analytic_bytes(voxels, rays) + _PER_VOXEL * voxels + _PER_RAY * rays * (self.rounds > 1)
        )

    def seconds(self, geometry: Geometry, grid: VoxelGrid, footprint: Footprint) -> float:
        voxels, views = len(footprint.slices) * grid.side**2, len(footprint.views)
        return self.rounds * voxels * (_NETWORK_SECONDS + views * (FBP_SECONDS + PASS_SECONDS / 3))

    def __str__(self) -> str:
        return f"Noise2Inverse, in {self.rounds} round(s) of filtered back projection and a network"


class _Projected:
    """Serves an operator's result as filtered back projection reads a scan."""

    def __init__(self, geometry: Geometry, projections: Any) -> None:
        self._values = geometry.arranged(projections.numpy(force=True))
        self.views_at_once = max(VALUES_AT_ONCE // self._values[:, 0].size, 1)

    def sinogram(self, views: slice) -> Array:
        return self._values[:, views]
