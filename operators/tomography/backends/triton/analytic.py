"""The back projections of FBP and FDK: each pixel interpolates its place in every filtered view."""

from __future__ import annotations

import numpy as np
import torch
import triton
import triton.language as tl
from torch import Tensor

from ...geometry import Floats

BLOCK = 128


@triton.jit
def fbp(filtered, maps, out, rows, columns, views, bins, BLOCK: tl.constexpr):
    pixel, member = tl.program_id(0) * BLOCK + tl.arange(0, BLOCK), tl.program_id(1).to(tl.int64)
    y, x = (pixel // columns).to(tl.float32) + 0.5, (pixel % columns).to(tl.float32) + 0.5
    total, row = tl.zeros([BLOCK], tl.float32), filtered + member * views * bins
    for view in range(views):
        at = maps + 6 * view
        closeness = 1 / tl.maximum(tl.load(at + 3) * x + tl.load(at + 4) * y + tl.load(at + 5), 1e-3)
        position = (tl.load(at) * x + tl.load(at + 1) * y + tl.load(at + 2)) * closeness
        position = tl.minimum(tl.maximum(position, 0.0), bins - 1.0)
        left = position.to(tl.int32)
        low, high = tl.load(row + left), tl.load(row + left + 1, left + 1 < bins, 0.0)
        total += closeness * closeness * (low + (position - left) * (high - low))
        row += bins
    tl.store(out + member * rows * columns + pixel, total, pixel < rows * columns)


@triton.jit
def fdk(filtered, views, volume, depth, height, width, count, rows, columns, BLOCK: tl.constexpr):
    voxel = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    is_on, picture = voxel // width // height < depth, filtered
    at_z = (voxel // width // height).to(tl.float32)
    at_y, at_x = (voxel // width % height).to(tl.float32), (voxel % width).to(tl.float32)
    total = tl.load(volume + voxel, is_on, 0.0)
    for number in range(count):
        view = views + 13 * number
        z, y, x = at_z - tl.load(view), at_y - tl.load(view + 1), at_x - tl.load(view + 2)
        t = tl.load(view + 3) * z + tl.load(view + 4) * y + tl.load(view + 5) * x
        inverse = tl.where(t > 1e-6, 1 / tl.maximum(t, 1e-6), 0.0)
        column = (tl.load(view + 6) * z + tl.load(view + 7) * y + tl.load(view + 8) * x) * inverse
        row = (tl.load(view + 9) * z + tl.load(view + 10) * y + tl.load(view + 11) * x) * inverse
        weight = tl.load(view + 12) * inverse
        for corner in tl.static_range(4):
            i, j = tl.floor(row) + corner // 2, tl.floor(column) + corner % 2
            is_inside = is_on & (i >= 0) & (i < rows) & (j >= 0) & (j < columns)
            value = tl.load(picture + i.to(tl.int32) * columns + j.to(tl.int32), is_inside, 0.0)
            total += weight * weight * value * (1 - tl.abs(row - i)) * (1 - tl.abs(column - j))
        picture += rows * columns
    tl.store(volume + voxel, total, is_on)


def _table(values: Floats, like: Tensor) -> Tensor:
    return torch.from_numpy(np.ascontiguousarray(values, np.float32)).to(like.device)


def interpolate_back(filtered: Tensor, maps: Floats, rows: int, columns: int) -> Tensor:
    """As `fbp._plain_interpolate_back`."""
    out = filtered.new_empty(len(filtered), rows, columns)
    with torch.cuda.device_of(filtered):
        fbp[triton.cdiv(rows * columns, BLOCK), len(filtered)](
            filtered.contiguous(), _table(maps, filtered), out, rows, columns, *filtered.shape[1:], BLOCK
        )
    return out


def add_views(filtered: Tensor, rays: Floats, axis_depths: Floats, volume: Tensor) -> Tensor:
    """As `fdk._plain_add_views`, in place."""
    inverses = np.linalg.inv(rays[:, 1:].swapaxes(1, 2)).reshape(-1, 9)
    views = _table(np.column_stack([rays[:, 0], inverses, axis_depths]), filtered)
    with torch.cuda.device_of(filtered):
        fdk[(triton.cdiv(volume.numel(), BLOCK),)](
            filtered.contiguous(), views, volume, *volume.shape, *filtered.shape, BLOCK
        )
    return volume
