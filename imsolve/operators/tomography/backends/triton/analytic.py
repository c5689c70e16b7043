"""The back projections of FBP and FDK: each pixel interpolates its place in every filtered view."""

from __future__ import annotations

import numpy as np
import torch
import triton
import triton.language as tl
from torch import Tensor

from ...geometry import Floats
from .blocks import clamp, gather, patch_count, stack_block, voxel_columns
from .cone_views import (
    COLUMN,
    DEPTH,
    ROW,
    VIEW_SIZE,
    middle,
    of_point,
    view_table,
)

FDK_BLOCK = {"SLICES": 8, "THREADS": 128, "WIDE": 16}


@triton.jit
def fbp(
    filtered, maps, out, members, rows, columns, views, bins,
    SLICES: tl.constexpr, THREADS: tl.constexpr, WIDE: tl.constexpr,
):  # fmt: skip
    """Back-project filtered fan or parallel views.

    Each row of `filtered` ends in a spare zero, which `bins` counts.
    """
    member, row, column = voxel_columns(rows, columns, SLICES, THREADS, WIDE)
    y, x = row + 0.5, column + 0.5
    total = tl.zeros([SLICES, THREADS], tl.float32)
    sinograms = filtered + tl.minimum(member, members - 1).to(tl.int64) * views * bins
    for view in range(views):
        at = maps + 6 * view
        closeness = 1 / tl.maximum(tl.load(at + 3) * x + tl.load(at + 4) * y + tl.load(at + 5), 1e-3)
        position = (tl.load(at) * x + tl.load(at + 1) * y + tl.load(at + 2)) * closeness
        position = clamp(position, 0.0, bins - 2.0)
        left = position.to(tl.int32)
        weight = closeness * closeness
        share = weight * (position - left)
        low = sinograms + (view * bins + left)
        total += (weight - share) * gather(low) + share * gather(low + 1)
    is_on = (member < members) & (row < rows) & (column < columns)
    tl.store(out + (member.to(tl.int64) * rows + row) * columns + column, total, is_on)


@triton.jit
def fdk(
    filtered, views, axis_depths, volume, depth, height, width, count, rows, columns,
    SLICES: tl.constexpr, THREADS: tl.constexpr, WIDE: tl.constexpr,
):  # fmt: skip
    """Back-project filtered cone views.

    Each has two rows and columns of zeros all round, which `rows` and `columns` count.
    """
    slices, voxel_row, voxel_column = voxel_columns(height, width, SLICES, THREADS, WIDE)
    z, y, x = slices - middle(depth), voxel_row - middle(height), voxel_column - middle(width)
    total = tl.zeros([SLICES, THREADS], tl.float32)
    view, picture = views, filtered
    for number in range(count):
        # The rows are upright, so the voxels above each other share their depth and their column.
        t = of_point(view + DEPTH, y, x)
        inverse = tl.where(t > 1e-6, 1 / tl.maximum(t, 1e-6), 0.0)
        column = clamp(of_point(view + COLUMN, y, x) * inverse + middle(columns), 0.0, columns - 2.0)
        left = column.to(tl.int32)
        closeness = tl.load(axis_depths + number) * inverse
        right_share = closeness * closeness * (column - left)
        left_share = closeness * closeness - right_share
        row = (of_point(view + ROW, y, x) * inverse + middle(rows)) + (tl.load(view + ROW) * inverse) * z
        row = clamp(row, 0.0, rows - 2.0)
        low = row.to(tl.int32)
        offset = low * columns + left
        below = left_share * gather(picture + offset) + right_share * gather(picture + offset + 1)
        next_row = picture + columns
        above = left_share * gather(next_row + offset) + right_share * gather(next_row + offset + 1)
        total += below + (row - low) * (above - below)
        view += VIEW_SIZE
        picture += rows * columns
    is_on = (slices < depth) & (voxel_row < height) & (voxel_column < width)
    at = volume + (slices.to(tl.int64) * height + voxel_row) * width + voxel_column
    tl.store(at, tl.load(at, is_on) + total, is_on)


def _table(values: Floats, like: Tensor) -> Tensor:
    return torch.from_numpy(np.ascontiguousarray(values, np.float32)).to(like.device)


def interpolate_back(filtered: Tensor, maps: Floats, rows: int, columns: int) -> Tensor:
    """Do what `fbp._plain_interpolate_back` does."""
    padded = torch.nn.functional.pad(filtered, (0, 1)).contiguous()
    out, block = filtered.new_empty(len(filtered), rows, columns), stack_block(len(filtered))
    with torch.cuda.device_of(filtered):
        fbp[(patch_count(out.shape, **block),)](
            padded,
            _table(maps, filtered),
            out,
            *out.shape,
            *padded.shape[1:],
            **block,
            num_warps=block["THREADS"] // 32,
        )
    return out


def add_views(filtered: Tensor, rays: Floats, axis_depths: Floats, volume: Tensor) -> Tensor:
    """Do what `fdk._plain_add_views` does, in place."""
    padded = torch.nn.functional.pad(filtered, (2, 2, 2, 2)).contiguous()
    views = view_table(rays, tuple(volume.shape), tuple(filtered.shape[1:]), filtered.device)
    arguments = padded, views, _table(axis_depths, filtered), volume, *volume.shape, *padded.shape
    with torch.cuda.device_of(filtered):
        fdk[(patch_count(volume.shape, **FDK_BLOCK),)](
            *arguments, **FDK_BLOCK, num_warps=FDK_BLOCK["THREADS"] // 32
        )
    return volume
