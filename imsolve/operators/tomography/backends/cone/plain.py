"""Joseph's model in plain torch: the definition, for any device and precision.

It holds few planes at a time.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from .....base.arguments import Rows
from ...cone_geometry import TIE, ConeGeometry

_SAMPLES = 2**20  # Rays times planes, at a time.


class PlainCone:
    def __init__(self, geometry: ConeGeometry) -> None:
        self._geometry = geometry
        self._tables: dict[tuple[torch.device, torch.dtype], tuple[Tensor, Tensor]] = {}
        self._axes: dict[int, list[int]] = {}

    def _ruling_axes(self, view: int) -> list[int]:
        """Return the axes along which a ray of this view may step.

        The host finds them, and so need not wait for a device.
        """
        if view not in self._axes:
            _, first, column, row = self._geometry.rays[view]
            rows, columns = map(np.arange, self._geometry.detector_shape)
            sizes = np.abs(first + rows[:, None, None] * row + columns[:, None] * column).reshape(-1, 3)
            self._axes[view] = np.flatnonzero((sizes >= 0.999 * sizes.max(1, keepdims=True)).any(0)).tolist()
        return self._axes[view]

    def select(self, views: Rows) -> PlainCone:
        return PlainCone(self._geometry[views])

    def _entries(self, view: int, like: Tensor) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """Yield some rays at a time, and as (rays, planes) the flat voxel that each meets and its weight."""
        scan = self._geometry
        precision = torch.float64 if like.is_cpu or like.is_cuda else like.dtype
        if (key := (like.device, precision)) not in self._tables:
            arrays = scan.rays, np.array(scan.voxel_size)
            self._tables[key] = tuple(torch.tensor(array).to(*key) for array in arrays)  # type: ignore[assignment]
        (source, first, column, row), voxel_size = self._tables[key][0][view], self._tables[key][1]
        tie = max(TIE, 1 + 16 * torch.finfo(precision).eps)
        rows, columns = (torch.arange(size, device=like.device) for size in scan.detector_shape)
        ways = (first + rows[:, None, None] * row + columns[:, None] * column).reshape(-1, 3)
        lengths, sizes = (ways * voxel_size).norm(dim=1), ways.abs()
        ruling = torch.where(sizes[:, 1] > tie * sizes[:, 2], 1, 2)
        ruling = torch.where(sizes[:, 0] > tie * sizes[:, 1:].amax(1), 0, ruling)
        strides = scan.volume_shape[1] * scan.volume_shape[2], scan.volume_shape[2], 1
        for axis in self._ruling_axes(view):
            planes = torch.arange(scan.volume_shape[axis], device=like.device)
            for rays in torch.arange(len(ways), device=like.device).split(max(1, _SAMPLES // len(planes))):
                way = torch.where(is_ruled := ruling[rays] == axis, ways[rays, axis], 1)
                t = (planes - source[axis]) / way[:, None]
                neighbours = []
                for other in {0, 1, 2} - {axis}:
                    position, size = source[other] + t * ways[rays, other, None], scan.volume_shape[other]
                    indices = position.floor(), position.floor() + 1
                    neighbours.append(
                        [
                            (
                                at.clamp(0, size - 1).long() * strides[other],
                                (1 - (position - at).abs()) * (at >= 0) * (at < size),
                            )
                            for at in indices
                        ]
                    )
                step = (t > 0) * (is_ruled * lengths[rays] / way.abs())[:, None]
                for (one, share), (other_one, other_share) in itertools.product(*neighbours):
                    yield (
                        rays,
                        planes * strides[axis] + one + other_one,
                        (step * share * other_share).to(like.dtype),
                    )

    def project(self, images: Tensor) -> Tensor:
        scan, flat = self._geometry, images.flatten(1)
        out = images.new_zeros(len(images), len(scan), *scan.detector_shape)
        for view in range(len(scan)):
            for rays, voxels, weights in self._entries(view, images):
                out[:, view].flatten(1).index_add_(1, rays, (flat[:, voxels] * weights).sum(-1))
        return out

    def back_project(self, sinograms: Tensor) -> Tensor:
        out = sinograms.new_zeros(len(sinograms), *self._geometry.volume_shape)
        for view in range(len(self._geometry)):
            for rays, voxels, weights in self._entries(view, sinograms):
                spread = sinograms[:, view].flatten(1)[:, rays, None] * weights
                out.flatten(1).index_add_(1, voxels.flatten(), spread.flatten(1))
        return out
