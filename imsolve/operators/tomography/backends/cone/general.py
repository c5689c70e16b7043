"""Joseph's model one ray at a time: any vectors, in either precision.

The back projection gives each thread a slab of the volume, so no two write to one voxel.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from numba import prange
from torch import Tensor

from .....base.arguments import Rows
from ....compiled.jit import exact, host_array, inlined, threaded
from ...cone_geometry import TIE, ConeGeometry


class GeneralCone:
    def __init__(self, geometry: ConeGeometry) -> None:
        self._geometry, self._sizes = geometry, np.array(geometry.voxel_size)

    def select(self, views: Rows) -> GeneralCone:
        return GeneralCone(self._geometry[views])

    def project(self, images: Tensor) -> Tensor:
        scan = self._geometry
        out = torch.empty(len(images), len(scan), *scan.detector_shape, dtype=images.dtype)
        for volume, projections in zip(host_array(images), out.numpy(), strict=True):
            _project(volume, scan.rays, self._sizes, projections)
        return out

    def back_project(self, sinograms: Tensor) -> Tensor:
        scan = self._geometry
        out = torch.zeros(len(sinograms), *scan.volume_shape, dtype=sinograms.dtype)
        slabs = min(torch.get_num_threads(), scan.volume_shape[0])
        for projections, volume in zip(host_array(sinograms), out.numpy(), strict=True):
            _back_project(projections, scan.rays, self._sizes, slabs, volume)
        return out


@inlined
def clipped(first: int, end: int, start: float, slope: float, low: int, high: int) -> tuple[int, int]:
    """Return the planes p in [first, end) for which start + p · slope lies in [low − 1, high], roughly."""
    if abs(slope) < 1e-12:
        return (first, end) if low - 1 < start < high else (0, 0)
    one, other = (low - 1 - start) / slope, (high - start) / slope
    least, most = max(min(one, other), first), min(max(one, other), end - 1)
    return (math.ceil(least), math.floor(most) + 1) if least <= most else (0, 0)


@inlined
def ahead(first: int, end: int, source: float, way: float) -> tuple[int, int]:
    """Return the planes in [first, end) that lie ahead of the source."""
    if way > 0:
        return max(first, math.floor(source) + 1), end
    return first, min(end, math.ceil(source))


@inlined
def _along_ray(
    volume: Any,
    rays: Any,
    sizes: Any,
    view: int,
    row: int,
    column: int,
    slab: Any,
    value: float,
    spreads: bool,
) -> float:
    """Return the ray's sum through the slices of `slab`; or spread `value` along it."""
    z = rays[view, 1, 0] + column * rays[view, 2, 0] + row * rays[view, 3, 0]
    y = rays[view, 1, 1] + column * rays[view, 2, 1] + row * rays[view, 3, 1]
    x = rays[view, 1, 2] + column * rays[view, 2, 2] + row * rays[view, 3, 2]
    way, lows, highs = (z, y, x), (slab[0], 0, 0), (slab[1], volume.shape[1], volume.shape[2])
    strides = volume.shape[1] * volume.shape[2], volume.shape[2], 1
    axis = 0 if abs(z) > TIE * max(abs(y), abs(x)) else 1 if abs(y) > TIE * abs(x) else 2
    a, b = (1, 2) if axis == 0 else (0, 3 - axis)
    step = math.sqrt((z * sizes[0]) ** 2 + (y * sizes[1]) ** 2 + (x * sizes[2]) ** 2) / abs(way[axis])
    source = rays[view, 0, axis]
    a_slope, b_slope = way[a] / way[axis], way[b] / way[axis]
    a_start, b_start = rays[view, 0, a] - source * a_slope, rays[view, 0, b] - source * b_slope
    a_low, a_high, b_high, a_stride, b_stride, stride = (
        lows[a],
        highs[a],
        highs[b],
        strides[a],
        strides[b],
        strides[axis],
    )
    first, end = ahead(lows[axis], highs[axis], source, way[axis])
    first, end = clipped(first, end, a_start, a_slope, a_low, a_high)
    first, end = clipped(first, end, b_start, b_slope, 0, b_high)
    total, value = 0.0, value * step
    for plane in range(first, end):
        u, v = a_start + plane * a_slope, b_start + plane * b_slope
        i, j = math.floor(u), math.floor(v)
        for di in range(2):
            for dj in range(2):
                if a_low <= i + di < a_high and 0 <= j + dj < b_high:
                    weight = (u - i if di else 1 - (u - i)) * (v - j if dj else 1 - (v - j))
                    at = np.uint64(plane * stride + (i + di) * a_stride + (j + dj) * b_stride)
                    if spreads:
                        volume.flat[at] += weight * value
                    else:
                        total += weight * volume.flat[at]
    return total * step


@exact
def _project_row(volume: Any, rays: Any, sizes: Any, view: int, row: int, out: Any) -> None:
    for column in range(out.shape[2]):
        out[view, row, column] = _along_ray(
            volume, rays, sizes, view, row, column, (0, len(volume)), 0.0, False
        )


@threaded
def _project(volume: Any, rays: Any, sizes: Any, out: Any) -> None:
    for task in prange(out.shape[0] * out.shape[1]):
        view, row = divmod(np.int64(task), out.shape[1])
        _project_row(volume, rays, sizes, view, row, out)


@exact
def _back_project_slab(projections: Any, rays: Any, sizes: Any, slab: Any, volume: Any) -> None:
    for view in range(len(projections)):
        for row in range(projections.shape[1]):
            for column in range(projections.shape[2]):
                _along_ray(volume, rays, sizes, view, row, column, slab, projections[view, row, column], True)


@threaded
def _back_project(projections: Any, rays: Any, sizes: Any, slabs: int, volume: Any) -> None:
    for task in prange(slabs):
        part = np.int64(task)
        _back_project_slab(
            projections, rays, sizes, (len(volume) * part // slabs, len(volume) * (part + 1) // slabs), volume
        )
