"""Joseph's model for detectors whose columns run along z, as in circular and helical scans.

All rays of one detector column share their path in the xy plane. So each thread works that path out once,
and applies it to several rows, or to several voxels above each other. Those are the first axis of a block.
"""

from __future__ import annotations

import triton
import triton.language as tl
from torch import Tensor

from .blocks import clamp, gather, patch_count, voxel_columns
from .cone import TritonCone
from .cone_views import (
    COLUMN,
    DEPTH,
    MOMENT,
    SOURCE,
    TIE,
    VIEW_SIZE,
    WAY,
    middle,
    of_column,
    of_point,
    shadow,
    step_length,
)

LAY_OUT_BLOCK = {"SIDE": 64}
#: Each thread takes RUNS rows, which lie LANES apart, so that neighbouring threads read neighbouring slices.
PROJECT_BLOCK = {"RUNS": 4, "THREADS": 128, "LANES": 16}
BACK_PROJECT_BLOCK = {"SLICES": 16, "THREADS": 64, "WIDE": 8}
#: The volume's copy has one zero before each axis and two after it. A place that is clamped to the zeros on
#: either side can then be interpolated with no mask.
MARGIN = tl.constexpr(3)


@triton.jit
def lay_out(volume, out, depth, height, width, SIDE: tl.constexpr):
    """Copy the volume as (rows, columns, slices), with its margin of zeros."""
    across, up = tl.cdiv(width + MARGIN, SIDE), tl.cdiv(depth + MARGIN, SIDE)
    program = tl.program_id(0)
    y = (program // across // up).to(tl.int64)
    x = (program % across * SIDE + tl.arange(0, SIDE))[None, :]
    z = (program // across % up * SIDE + tl.arange(0, SIDE))[:, None]
    is_inside = (y > 0) & (y <= height) & (x > 0) & (x <= width) & (z > 0) & (z <= depth)
    values = tl.load(volume + ((z - 1).to(tl.int64) * height + y - 1) * width + x - 1, is_inside, 0.0)
    place = (y * (width + MARGIN) + x) * (depth + MARGIN) + z
    tl.store(out + place, values, (x < width + MARGIN) & (z < depth + MARGIN))


@triton.jit
def _path(view, column):
    """Return whether y rules this column's rays, and three lines, each as a value and a slope by plane.

    They are the place across the ruling axis, the middle row's height, and t.
    """
    way_y, way_x = of_column(view + WAY + 1, column), of_column(view + WAY + 2, column)
    by_y = tl.abs(way_y) > tl.abs(way_x) * TIE
    inverse = 1 / tl.where(by_y, way_y, way_x)
    moment_z = of_column(view + MOMENT, column)
    moment_y, moment_x = of_column(view + MOMENT + 1, column), of_column(view + MOMENT + 2, column)
    return (
        by_y,
        tl.where(by_y, -moment_z, moment_z) * inverse,
        tl.where(by_y, way_x, way_y) * inverse,
        tl.where(by_y, moment_x, -moment_y) * inverse,
        of_column(view + WAY, column) * inverse,
        -tl.where(by_y, tl.load(view + SOURCE + 1), tl.load(view + SOURCE + 2)) * inverse,
        inverse,
    )


@triton.jit
def project(
    laid_out, views, sizes, out, depth, height, width, count, rows, columns,
    RUNS: tl.constexpr, THREADS: tl.constexpr, LANES: tl.constexpr,
):  # fmt: skip
    # Programs that run together take the same rows of neighbouring views, and so share slices in the cache.
    program, thread, groups = tl.program_id(0), tl.arange(0, THREADS), tl.cdiv(columns, THREADS // LANES)
    number = (program // groups % count).to(tl.int64)
    column = program % groups * (THREADS // LANES) + thread // LANES
    row = (program // groups // count * RUNS + tl.arange(0, RUNS)[:, None]) * LANES + thread % LANES
    view, from_middle = views + number * VIEW_SIZE, tl.minimum(column, columns - 1) - middle(columns)
    by_y, start, slope, level, rise, t_start, t_slope = _path(view, from_middle)
    planes, breadth = tl.where(by_y, height, width), tl.where(by_y, width, height)
    column_pitch = depth + MARGIN
    row_pitch = (width + MARGIN) * column_pitch
    plane_pitch = tl.where(by_y, row_pitch, column_pitch).to(tl.int64)
    side_pitch = tl.where(by_y, column_pitch, row_pitch).to(tl.int64)
    heights = (row - middle(rows)) * tl.load(view + WAY + 6)
    start += middle(breadth) + 1
    level += middle(depth) + 1

    # Only between these planes can the path be within the volume's sides.
    safe_slope = tl.where(tl.abs(slope) < 1e-9, 1e-9, slope)
    one_end, other_end = -start / safe_slope, (breadth + 1 - start) / safe_slope
    first = clamp(tl.minimum(one_end, other_end) + middle(planes), 0.0, planes).to(tl.int32)
    end = clamp(tl.maximum(one_end, other_end) + middle(planes) + 1, 0.0, planes).to(tl.int32)

    total = tl.zeros([RUNS, THREADS], tl.float32)
    for plane in range(tl.min(first, 0), tl.max(end, 0)):
        along = plane - middle(planes)
        t = t_start + along * t_slope
        across = clamp(start + along * slope, 0.0, breadth + 1.0)
        near = across.to(tl.int32)
        share = across - near
        # Behind the source and beyond the last plane, the margin's zeros are read.
        one = laid_out + tl.where((t > 0) & (plane < planes), plane + 1, 0) * plane_pitch + near * side_pitch
        other = one + side_pitch
        z = clamp((level + along * rise) + t * heights, 0.0, depth + 1.0)
        low = z.to(tl.int32)
        below = (1 - share) * gather(one + low) + share * gather(other + low)
        above = (1 - share) * gather(one + low + 1) + share * gather(other + low + 1)
        total += below + (z - low) * (above - below)
    total *= step_length(view, sizes, from_middle[None, :], row - middle(rows))
    tl.store(out + (number * rows + row) * columns + column, total, (row < rows) & (column < columns))


@triton.jit
def back_project(
    weighted, views, out, depth, height, width, count, rows, columns,
    SLICES: tl.constexpr, THREADS: tl.constexpr, WIDE: tl.constexpr,
):  # fmt: skip
    """Gather into each voxel the rays that pass within one voxel of it, each times its two hat functions."""
    slices, voxel_row, voxel_column = voxel_columns(height, width, SLICES, THREADS, WIDE)
    z = slices - middle(depth)
    y = tl.minimum(voxel_row, height - 1) - middle(height)
    x = tl.minimum(voxel_column, width - 1) - middle(width)
    total = tl.zeros([SLICES, THREADS], tl.float32)
    view, picture = views, weighted
    for _ in range(count):
        # A ray meets the voxel if it crosses the diamond between the voxel's four neighbours.
        depth_y, depth_x = tl.load(view + DEPTH + 1), tl.load(view + DEPTH + 2)
        t, spread = of_point(view + DEPTH, y, x), tl.maximum(tl.abs(depth_y), tl.abs(depth_x))
        place = of_point(view + COLUMN, y, x) / tl.maximum(t, spread)
        change = tl.maximum(
            tl.abs(tl.load(view + COLUMN + 1) - place * depth_y),
            tl.abs(tl.load(view + COLUMN + 2) - place * depth_x),
        )
        first, last = shadow(place, change, t, spread, columns)
        # The rows lie closest together nearest to the source. So many of them span two slices there.
        row_step = tl.load(view + WAY + 6)
        span = tl.ceil(2 / tl.maximum(tl.abs(row_step) * (t - spread), 1e-9))
        taps = tl.max(tl.where(first <= last, tl.minimum(span, rows * 1.0), 0.0).to(tl.int32), 0)
        for step in range(tl.max(last - first + 1, 0)):
            column = tl.minimum(first + step, columns - 1)
            by_y, start, slope, level, rise, t_start, t_slope = _path(view, column - middle(columns))
            along = tl.where(by_y, y, x)
            t_ray = t_start + along * t_slope
            miss = tl.abs(start + along * slope - tl.where(by_y, x, y))
            share = tl.where((first + step <= last) & (t_ray > 0), tl.maximum(1 - miss, 0.0), 0.0)
            stride = tl.maximum(t_ray, 1e-9) * row_step
            # Row 0 passes the voxel at this distance. At the detector's ends, the taps move inwards.
            distance = (level + along * rise - middle(rows) * stride) - z
            inverse = 1 / stride
            row = clamp((1 - tl.abs(inverse)) - distance * inverse, 0.0, (rows - taps) * 1.0).to(tl.int32)
            distance += row * stride
            at = picture + (row * columns + column)
            for _ in range(taps):
                total += tl.maximum(share - share * tl.abs(distance), 0.0) * gather(at)
                distance += stride
                at += columns
        view += VIEW_SIZE
        picture += rows * columns
    is_on = (slices < depth) & (voxel_row < height) & (voxel_column < width)
    tl.store(out + (slices.to(tl.int64) * height + voxel_row) * width + voxel_column, total, is_on)


class TritonUprightCone(TritonCone):
    """The cone-beam projector in Triton, in float32, for an upright detector and rays that are not steep."""

    def _project(self, volume: Tensor, views: Tensor, sizes: Tensor, out: Tensor) -> None:
        depth, height, width = (size + MARGIN.value for size in volume.shape)
        laid_out, side = volume.new_empty(height, width, depth), LAY_OUT_BLOCK["SIDE"]
        tiles = height * triton.cdiv(width, side) * triton.cdiv(depth, side)
        lay_out[(tiles,)](volume, laid_out, *volume.shape, **LAY_OUT_BLOCK)
        (count, rows, columns), block = out.shape, PROJECT_BLOCK
        bands = triton.cdiv(rows, block["RUNS"] * block["LANES"])
        groups = triton.cdiv(columns, block["THREADS"] // block["LANES"])
        project[(bands * count * groups,)](
            laid_out, views, sizes, out, *volume.shape, *out.shape, **block, num_warps=block["THREADS"] // 32
        )

    def _back_project(self, weighted: Tensor, views: Tensor, out: Tensor) -> None:
        block = BACK_PROJECT_BLOCK
        back_project[(patch_count(out.shape, **block),)](
            weighted, views, out, *out.shape, *weighted.shape, **block, num_warps=block["THREADS"] // 32
        )
