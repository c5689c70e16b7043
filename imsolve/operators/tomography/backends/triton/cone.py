"""A cone beam in Joseph's model, for any vectors. Each thread takes one ray, or one voxel."""

from __future__ import annotations

from typing import Self

import torch
import triton
import triton.language as tl
from torch import Tensor

from .....base.arguments import Rows
from ...cone_geometry import ConeGeometry
from .cone_views import (
    COLUMN,
    DEPTH,
    MOMENT,
    ROW,
    SOURCE,
    VIEW_SIZE,
    WAY,
    middle,
    of_point,
    of_ray,
    ruling_axis,
    shadow,
    step_length,
    view_table,
)

GENERAL_BLOCK = 128


@triton.jit
def _pixels(rows, columns, BLOCK: tl.constexpr):
    """Return this program's view and pixels, and the pixels' columns and rows from the detector's centre."""
    blocks = tl.cdiv(rows * columns, BLOCK)
    pixel = tl.program_id(0) % blocks * BLOCK + tl.arange(0, BLOCK)
    number = (tl.program_id(0) // blocks).to(tl.int64)
    return number, pixel, pixel % columns - middle(columns), pixel // columns - middle(rows)


@triton.jit
def _choose(by_z, by_y, for_z, for_y, for_x):
    return tl.where(by_z, for_z, tl.where(by_y, for_y, for_x))


@triton.jit
def project(volume, views, sizes, out, depth, height, width, rows, columns, BLOCK: tl.constexpr):
    number, pixel, column, row = _pixels(rows, columns, BLOCK)
    is_on, view = pixel < rows * columns, views + number * VIEW_SIZE
    z, y, x = of_ray(view + WAY, column, row)
    moment_z, moment_y, moment_x = of_ray(view + MOMENT, column, row)
    by_z, by_y = ruling_axis(z, y, x)
    # The ruling axis is followed by the axes a and b, in the cyclic order of (z, y, x).
    inverse = 1 / _choose(by_z, by_y, z, y, x)
    source = _choose(
        by_z, by_y, tl.load(view + SOURCE), tl.load(view + SOURCE + 1), tl.load(view + SOURCE + 2)
    )
    planes = _choose(by_z, by_y, depth, height, width)
    a_count, b_count = _choose(by_z, by_y, height, width, depth), _choose(by_z, by_y, width, depth, height)
    stride = _choose(by_z, by_y, height * width, width, 1).to(tl.int64)
    a_stride = _choose(by_z, by_y, width, 1, height * width).to(tl.int64)
    b_stride = _choose(by_z, by_y, 1, height * width, width).to(tl.int64)
    a_slope, b_slope = _choose(by_z, by_y, y, x, z) * inverse, _choose(by_z, by_y, x, z, y) * inverse
    a_start = middle(a_count) - _choose(by_z, by_y, moment_x, moment_z, moment_y) * inverse
    b_start = middle(b_count) + _choose(by_z, by_y, moment_y, moment_x, moment_z) * inverse
    total = tl.zeros([BLOCK], tl.float32)
    for plane in range(tl.max(planes, 0)):
        along = plane - middle(planes)
        is_ahead = is_on & ((along - source) * inverse > 0) & (plane < planes)
        a, b = a_start + along * a_slope, b_start + along * b_slope
        for corner in tl.static_range(4):
            i, j = tl.floor(a) + corner // 2, tl.floor(b) + corner % 2
            is_inside = is_ahead & (i >= 0) & (i < a_count) & (j >= 0) & (j < b_count)
            at = volume + plane * stride + i.to(tl.int32) * a_stride + j.to(tl.int32) * b_stride
            total += tl.load(at, is_inside, 0.0) * (1 - tl.abs(a - i)) * (1 - tl.abs(b - j))
    tl.store(out + number * rows * columns + pixel, total * step_length(view, sizes, column, row), is_on)


@triton.jit
def weigh_rays(projections, views, sizes, out, rows, columns, BLOCK: tl.constexpr):
    """Multiply each ray by its length between two planes, once for all the voxels that gather it."""
    number, pixel, column, row = _pixels(rows, columns, BLOCK)
    is_on, place = pixel < rows * columns, number * rows * columns + pixel
    lengths = step_length(views + number * VIEW_SIZE, sizes, column, row)
    tl.store(out + place, tl.load(projections + place, is_on) * lengths, is_on)


@triton.jit
def _two_largest(z, y, x):
    """Return the most that a linear function changes over a square between a voxel's eight neighbours."""
    z, y, x = tl.abs(z), tl.abs(y), tl.abs(x)
    return z + y + x - tl.minimum(z, tl.minimum(y, x))


@triton.jit
def _candidates(view, line, z, y, x, count):
    """Return the first and the last column or row whose rays may pass within a voxel of (z, y, x)."""
    depth_z, depth_y, depth_x = tl.load(view + DEPTH), tl.load(view + DEPTH + 1), tl.load(view + DEPTH + 2)
    t, spread = of_point(view + DEPTH, y, x) + depth_z * z, _two_largest(depth_z, depth_y, depth_x)
    place = (of_point(line, y, x) + tl.load(line) * z) / tl.maximum(t, spread)
    change = _two_largest(
        tl.load(line) - place * depth_z,
        tl.load(line + 1) - place * depth_y,
        tl.load(line + 2) - place * depth_x,
    )
    return shadow(place, change, t, spread, count)


@triton.jit
def back_project(weighted, views, out, depth, height, width, count, rows, columns, BLOCK: tl.constexpr):
    voxel = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    is_on = voxel // width // height < depth
    z = (voxel // width // height).to(tl.int32) - middle(depth)
    y = (voxel // width % height).to(tl.int32) - middle(height)
    x = (voxel % width).to(tl.int32) - middle(width)
    total = tl.zeros([BLOCK], tl.float32)
    view, picture = views, weighted
    for _ in range(count):
        left, right = _candidates(view, view + COLUMN, z, y, x, columns)
        top, bottom = _candidates(view, view + ROW, z, y, x, rows)
        from_z, from_y = z - tl.load(view + SOURCE), y - tl.load(view + SOURCE + 1)
        from_x = x - tl.load(view + SOURCE + 2)
        breadth = tl.max(tl.where(is_on, right - left + 1, 0), 0)
        for down in range(tl.max(tl.where(is_on, bottom - top + 1, 0), 0)):
            for across in range(breadth):
                row, column = top + down, left + across
                way_z, way_y, way_x = of_ray(view + WAY, column - middle(columns), row - middle(rows))
                of_z, of_y, of_x = of_ray(view + MOMENT, column - middle(columns), row - middle(rows))
                by_z, by_y = ruling_axis(way_z, way_y, way_x)
                inverse = 1 / _choose(by_z, by_y, way_z, way_y, way_x)
                # Over the ruling component, two components of P × W − M are the ray's misses of the voxel P.
                of_z, of_y = y * way_x - x * way_y - of_z, x * way_z - z * way_x - of_y
                of_x = z * way_y - y * way_z - of_x
                one = tl.maximum(1 - tl.abs(_choose(by_z, by_y, of_y, of_x, of_z) * inverse), 0.0)
                other = tl.maximum(1 - tl.abs(_choose(by_z, by_y, of_x, of_z, of_y) * inverse), 0.0)
                is_ahead = _choose(by_z, by_y, from_z, from_y, from_x) * inverse > 0
                meets = is_on & is_ahead & (row <= bottom) & (column <= right)
                total += one * other * tl.load(picture + row * columns + column, meets, 0.0)
        view += VIEW_SIZE
        picture += rows * columns
    tl.store(out + voxel, total, is_on)


class TritonCone:
    """The cone-beam projector in Triton, for any rays, in float32."""

    def __init__(self, geometry: ConeGeometry) -> None:
        self._geometry = geometry
        self._tables: dict[torch.device, tuple[Tensor, Tensor]] = {}

    def select(self, views: Rows) -> Self:
        return type(self)(self._geometry[views])

    def _on(self, device: torch.device) -> tuple[Tensor, Tensor]:
        """Return the table of the views, and the voxel's size."""
        if device not in self._tables:
            scan = self._geometry
            views = view_table(scan.rays, scan.volume_shape, scan.detector_shape, device)
            self._tables[device] = views, torch.tensor(scan.voxel_size, dtype=torch.float32).to(device)
        return self._tables[device]

    def project(self, images: Tensor) -> Tensor:
        scan = self._geometry
        out = images.new_empty(len(images), len(scan), *scan.detector_shape)
        with torch.cuda.device_of(images):
            for volume, projections in zip(images.contiguous(), out, strict=True):
                self._project(volume, *self._on(images.device), projections)
        return out

    def back_project(self, sinograms: Tensor) -> Tensor:
        views, sizes = self._on(sinograms.device)
        out = sinograms.new_empty(len(sinograms), *self._geometry.volume_shape)
        weighted = sinograms.new_empty(sinograms.shape[1:])
        with torch.cuda.device_of(sinograms):
            for projections, volume in zip(sinograms.contiguous(), out, strict=True):
                weigh_rays[_pixel_grid(weighted)](
                    projections, views, sizes, weighted, *weighted.shape[1:], GENERAL_BLOCK
                )
                self._back_project(weighted, views, volume)
        return out

    def _project(self, volume: Tensor, views: Tensor, sizes: Tensor, out: Tensor) -> None:
        project[_pixel_grid(out)](volume, views, sizes, out, *volume.shape, *out.shape[1:], GENERAL_BLOCK)

    def _back_project(self, weighted: Tensor, views: Tensor, out: Tensor) -> None:
        grid = (triton.cdiv(out.numel(), GENERAL_BLOCK),)
        back_project[grid](weighted, views, out, *out.shape, *weighted.shape, GENERAL_BLOCK)


def _pixel_grid(projections: Tensor) -> tuple[int]:
    count, rows, columns = projections.shape
    return (count * triton.cdiv(rows * columns, GENERAL_BLOCK),)
