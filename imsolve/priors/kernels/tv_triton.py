"""TV's steps on a GPU, for two or three axes. An image is a volume of one slice."""

from __future__ import annotations

from collections.abc import Sequence

import torch
import triton
import triton.language as tl
from torch import Tensor

TV_BLOCK = 512


@triton.jit
def _place(depth, height, width, AXES: tl.constexpr, BLOCK: tl.constexpr):
    """Return some voxels of one slice, where their last two duals begin, their slice, rows and columns."""
    blocks = tl.cdiv(height * width, BLOCK)
    plane, pixel = tl.program_id(0) // blocks, tl.program_id(0) % blocks * BLOCK + tl.arange(0, BLOCK)
    voxel = plane.to(tl.int64) * (height * width) + pixel
    planes_before = (plane // depth * (AXES - 1) + AXES - 2).to(tl.int64) * depth
    return voxel, voxel + planes_before * (height * width), plane % depth, pixel // width, pixel % width


@triton.jit
def _differences(x, voxel, level, row, column, depth, height, width):
    """Return the steps to the next slice, row and column, which are zero at the ends."""
    is_on = row < height
    here = tl.load(x + voxel, is_on, 0.0)
    above = tl.load(x + voxel + height * width, is_on & (level + 1 < depth), here)
    below = tl.load(x + voxel + width, row + 1 < height, here)
    beside = tl.load(x + voxel + 1, is_on & (column + 1 < width), here)
    return above - here, below - here, beside - here


@triton.jit
def variation(x, sums, depth, height, width, per_slice, per_row, per_column, BLOCK: tl.constexpr):
    voxel, _, level, row, column = _place(depth, height, width, 3, BLOCK)
    up, down, right = _differences(x, voxel, level, row, column, depth, height, width)
    up, down, right = per_slice * up, per_row * down, per_column * right
    tl.store(sums + tl.program_id(0), tl.sum(tl.sqrt(up * up + down * down + right * right), 0))


@triton.jit
def dual_step(
    y, x, size, depth, height, width, per_slice, per_row, per_column, inverse_weight,
    AXES: tl.constexpr, BLOCK: tl.constexpr,
):  # fmt: skip
    voxel, at, level, row, column = _place(depth, height, width, AXES, BLOCK)
    is_on = row < height
    up, down, right = _differences(x, voxel, level, row, column, depth, height, width)
    down = tl.load(y + at, is_on, 0.0) + per_row * down
    right = tl.load(y + at + size, is_on, 0.0) + per_column * right
    if AXES == 3:
        up = tl.load(y + at - size, is_on, 0.0) + per_slice * up
    p, q, r = up * inverse_weight, down * inverse_weight, right * inverse_weight
    shrink = 1 / tl.sqrt(tl.minimum(tl.maximum(p * p + q * q + r * r, 1.0), 1e37))
    if AXES == 3:
        tl.store(y + at - size, up * shrink, is_on)
    tl.store(y + at, down * shrink, is_on)
    tl.store(y + at + size, right * shrink, is_on)


@triton.jit
def primal_step(
    y, x, z, change, adjoint, size, depth, height, width, per_slice, per_row, per_column,
    tau, extrapolation, lower, upper, DESCENDS: tl.constexpr, AXES: tl.constexpr, BLOCK: tl.constexpr,
):  # fmt: skip
    voxel, at, level, row, column = _place(depth, height, width, AXES, BLOCK)
    is_on = row < height
    new = per_row * (tl.load(y + at - width, is_on & (row > 0), 0.0) - tl.load(y + at, is_on, 0.0))
    new += per_column * (
        tl.load(y + at + size - 1, is_on & (column > 0), 0.0) - tl.load(y + at + size, is_on, 0.0)
    )
    if AXES == 3:
        under = tl.load(y + at - size - height * width, is_on & (level > 0), 0.0)
        new += per_slice * (under - tl.load(y + at - size, is_on, 0.0))
    if DESCENDS:
        added = tl.load(change + voxel, is_on, 0.0)
        summed = tl.load(z + voxel, is_on, 0.0) + added
        direction = summed + extrapolation * added + 2 * new - tl.load(adjoint + voxel, is_on, 0.0)
        moved = tl.load(x + voxel, is_on, 0.0) - tau * direction
        tl.store(z + voxel, summed, is_on)
        # Unlike a minimum, this keeps a NaN.
        tl.store(x + voxel, tl.where(moved < lower, lower, tl.where(moved > upper, upper, moved)), is_on)
    tl.store(adjoint + voxel, new, is_on)


def _grid(x: Tensor) -> tuple[int]:
    pixels = x.shape[-2] * x.shape[-1]
    return (x.numel() // pixels * triton.cdiv(pixels, TV_BLOCK),)


def variation_by_block(x: Tensor, scales: Sequence[float]) -> Tensor:
    """Return partial sums of the gradient's lengths, for a contiguous stack of images or volumes."""
    sums = x.new_empty(_grid(x))
    with torch.cuda.device_of(x):
        variation[_grid(x)](x, sums, *(1, *x.shape[1:])[-3:], *[1.0, *scales][-3:], TV_BLOCK)
    return sums


def advance(
    y: Tensor,
    x: Tensor,
    z: Tensor,
    change: Tensor,
    adjoint: Tensor,
    numbers: Sequence[float],
    descends: bool = True,
) -> None:
    """Do what `tv_volume.advance` does, on contiguous stacks of images or volumes."""
    axes, (tau, extrapolation, lower, upper, step, inverse_weight, *scales) = x.ndim - 1, map(float, numbers)
    sizes, scales = (x[0].numel(), *(1, *x.shape[1:])[-3:]), [1.0, 1.0, 1.0, *scales][-3:]
    grid = _grid(x)
    with torch.cuda.device_of(x):
        dual_step[grid](y, x, *sizes, *(step * scale for scale in scales), inverse_weight, axes, TV_BLOCK)
        primal_step[grid](
            y,
            x,
            z,
            change,
            adjoint,
            *sizes,
            *scales,
            tau,
            extrapolation,
            lower,
            upper,
            descends,
            axes,
            TV_BLOCK,
        )
