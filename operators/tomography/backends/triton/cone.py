"""A cone beam in Joseph's model, for any vectors."""

from __future__ import annotations

import math

import numpy as np
import torch
import triton
import triton.language as tl
from torch import Tensor

from ....partitions import Rows
from ...cone_geometry import ConeGeometry

BLOCK = 128


@triton.jit
def _ruled(view, row, column, sizes):
    """A ray's way as (z, y, x), whether z or else y rules it, and its length between two planes."""
    z = tl.load(view + 3) + column * tl.load(view + 6) + row * tl.load(view + 9)
    y = tl.load(view + 4) + column * tl.load(view + 7) + row * tl.load(view + 10)
    x = tl.load(view + 5) + column * tl.load(view + 8) + row * tl.load(view + 11)
    # The margin is for ties, which float32 must break as the CPU's float64 does.
    by_z, by_y = tl.abs(z) > 1.000002 * tl.maximum(tl.abs(y), tl.abs(x)), tl.abs(y) > 1.000002 * tl.abs(x)
    ruling = tl.where(by_z, z, tl.where(by_y, y, x))
    long_z, long_y, long_x = z * tl.load(sizes), y * tl.load(sizes + 1), x * tl.load(sizes + 2)
    return z, y, x, by_z, by_y, tl.sqrt(long_z * long_z + long_y * long_y + long_x * long_x) / tl.abs(ruling)


@triton.jit
def project(volume, views, sizes, out, depth, height, width, rows, columns, BLOCK: tl.constexpr):
    pixel, number = tl.program_id(0) * BLOCK + tl.arange(0, BLOCK), tl.program_id(1).to(tl.int64)
    is_on, view = pixel < rows * columns, views + 21 * number
    z, y, x, by_z, by_y, length = _ruled(
        view, (pixel // columns).to(tl.float32), (pixel % columns).to(tl.float32), sizes
    )
    by_x = ~(by_z | by_y)
    # The ruling axis, and the two across it: a is y or z, and b is x or y.
    way, a_way, b_way = tl.where(by_z, z, tl.where(by_x, x, y)), tl.where(by_z, y, z), tl.where(by_x, y, x)
    source_z, source_y, source_x = tl.load(view), tl.load(view + 1), tl.load(view + 2)
    source = tl.where(by_z, source_z, tl.where(by_x, source_x, source_y))
    a_source, b_source = tl.where(by_z, source_y, source_z), tl.where(by_x, source_y, source_x)
    count, a_count, b_count = (
        tl.where(by_z, depth, tl.where(by_x, width, height)),
        tl.where(by_z, height, depth),
        tl.where(by_x, height, width),
    )
    stride = tl.where(by_z, height * width, tl.where(by_x, 1, width)).to(tl.int64)
    a_stride, b_stride = tl.where(by_z, width, height * width).to(tl.int64), tl.where(by_x, width, 1)
    total = tl.zeros([BLOCK], tl.float32)
    for plane in range(tl.max(count, 0)):
        t = (plane - source) / way
        a, b = a_source + t * a_way, b_source + t * b_way
        for corner in tl.static_range(4):
            i, j = tl.floor(a) + corner // 2, tl.floor(b) + corner % 2
            is_inside = (
                is_on & (t > 0) & (plane < count) & (i >= 0) & (i < a_count) & (j >= 0) & (j < b_count)
            )
            value = tl.load(
                volume + plane * stride + i.to(tl.int32) * a_stride + j.to(tl.int32) * b_stride,
                is_inside,
                0.0,
            )
            total += value * (1 - tl.abs(a - i)) * (1 - tl.abs(b - j))
    tl.store(out + number * rows * columns + pixel, total * length, is_on)


@triton.jit
def _shadow(view, z, y, x, first, size):
    """The first and last column or row whose rays pass within a voxel of (z, y, x), from the source."""
    least, most = tl.zeros_like(z) + 1e9, tl.zeros_like(z) - 1e9
    for corner in tl.static_range(8):
        u, v, w = z + (2 * (corner // 4) - 1), y + (2 * (corner // 2 % 2) - 1), x + (2 * (corner % 2) - 1)
        t = tl.load(view + 12) * u + tl.load(view + 13) * v + tl.load(view + 14) * w
        place = (
            tl.load(view + first) * u + tl.load(view + first + 1) * v + tl.load(view + first + 2) * w
        ) / tl.maximum(t, 1e-20)
        least, most = (
            tl.minimum(least, tl.where(t > 0, place, -1e9)),
            tl.maximum(most, tl.where(t > 0, place, 1e9)),
        )
    low, high = (
        tl.minimum(tl.maximum(tl.ceil(least), 0.0), size * 1.0),
        tl.maximum(tl.minimum(tl.floor(most), size - 1.0), -1.0),
    )
    return low.to(tl.int32), high.to(tl.int32)


@triton.jit
def back_project(
    projections, views, sizes, out, depth, height, width, count, rows, columns, BLOCK: tl.constexpr
):
    voxel = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    is_on, total, picture = voxel // width // height < depth, tl.zeros([BLOCK], tl.float32), projections
    for number in range(count):
        view = views + 21 * number
        at_z = (voxel // width // height).to(tl.float32) - tl.load(view)
        at_y, at_x = (
            (voxel // width % height).to(tl.float32) - tl.load(view + 1),
            (voxel % width).to(tl.float32) - tl.load(view + 2),
        )
        left, right = _shadow(view, at_z, at_y, at_x, 15, columns)
        top, bottom = _shadow(view, at_z, at_y, at_x, 18, rows)
        for down in range(tl.max(tl.where(is_on, bottom - top + 1, 0), 0)):
            for across in range(tl.max(tl.where(is_on, right - left + 1, 0), 0)):
                row, column = top + down, left + across
                z, y, x, by_z, by_y, length = _ruled(view, row.to(tl.float32), column.to(tl.float32), sizes)
                t = tl.where(by_z, at_z, tl.where(by_y, at_y, at_x)) / tl.where(by_z, z, tl.where(by_y, y, x))
                # Along the ruling axis the ray is at the voxel, so that hat is one.
                weight = (
                    tl.maximum(1 - tl.abs(t * z - at_z), 0.0)
                    * tl.maximum(1 - tl.abs(t * y - at_y), 0.0)
                    * tl.maximum(1 - tl.abs(t * x - at_x), 0.0)
                )
                meets = is_on & (t > 0) & (row <= bottom) & (column <= right)
                total += tl.where(meets, weight * length, 0.0) * tl.load(
                    picture + row * columns + column, meets, 0.0
                )
        picture += rows * columns
    tl.store(out + voxel, total, is_on)


class TritonCone:
    """For float32."""

    def __init__(self, geometry: ConeGeometry) -> None:
        self._geometry = geometry
        self._tables: dict[torch.device, list[Tensor]] = {}

    def select(self, views: Rows) -> TritonCone:
        return TritonCone(self._geometry[views])

    def _on(self, device: torch.device) -> list[Tensor]:
        """For each view its rays, and the matrix from a point to t · (1, column, row); and the voxel's
        size."""
        if device not in self._tables:
            rays = self._geometry.rays
            views = np.concatenate([rays, np.linalg.inv(rays[:, 1:].swapaxes(1, 2))], 1)
            self._tables[device] = [
                torch.tensor(array, dtype=torch.float32).contiguous().to(device)
                for array in (views, self._geometry.voxel_size)
            ]
        return self._tables[device]

    def project(self, images: Tensor) -> Tensor:
        scan, tables = self._geometry, self._on(images.device)
        out = images.new_empty(len(images), len(scan), *scan.detector_shape)
        with torch.cuda.device_of(images):
            for volume, projections in zip(images.contiguous(), out, strict=True):
                project[triton.cdiv(math.prod(scan.detector_shape), BLOCK), len(scan)](
                    volume, *tables, projections, *scan.volume_shape, *scan.detector_shape, BLOCK
                )
        return out

    def back_project(self, sinograms: Tensor) -> Tensor:
        scan, tables = self._geometry, self._on(sinograms.device)
        out = sinograms.new_empty(len(sinograms), *scan.volume_shape)
        with torch.cuda.device_of(sinograms):
            for projections, volume in zip(sinograms.contiguous(), out, strict=True):
                back_project[(triton.cdiv(volume.numel(), BLOCK),)](
                    projections, *tables, volume, *scan.volume_shape, len(scan), *scan.detector_shape, BLOCK
                )
        return out
