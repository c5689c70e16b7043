"""Blocks of (slices, threads), in which a thread works out its geometry once for all of its slices."""

from __future__ import annotations

import torch
import triton
import triton.language as tl

from .....base.arguments import Shape

#: For stacks of 2D images, of which a thread takes at most SLICES.
STACK_BLOCK = {"SLICES": 16, "THREADS": 128, "WIDE": 16}


@triton.jit
def clamp(value, low, high):
    return tl.minimum(tl.maximum(value, low), high)


@triton.jit
def gather(pointers):
    """Load a block. Given two axes, Triton 3.6 would spread its threads along the first."""
    return tl.reshape(tl.load(tl.reshape(pointers, [pointers.numel])), pointers.shape)


@triton.jit
def voxel_columns(height, width, SLICES: tl.constexpr, THREADS: tl.constexpr, WIDE: tl.constexpr):
    """Return this program's slices as (SLICES, 1), and its patch's rows and columns, one for each thread."""
    across, down = tl.cdiv(width, WIDE), tl.cdiv(height, THREADS // WIDE)
    program, thread = tl.program_id(0), tl.arange(0, THREADS)
    return (
        program // across // down * SLICES + tl.arange(0, SLICES)[:, None],
        program // across % down * (THREADS // WIDE) + thread // WIDE,
        program % across * WIDE + thread % WIDE,
    )


def patch_count(shape: Shape | torch.Size, SLICES: int, THREADS: int, WIDE: int) -> int:
    """Return how many programs cover a volume with `voxel_columns`."""
    depth, height, width = shape
    return triton.cdiv(depth, SLICES) * triton.cdiv(height, THREADS // WIDE) * triton.cdiv(width, WIDE)


def stack_block(members: int) -> dict[str, int]:
    """Return the block of a kernel for a stack of so many images."""
    return STACK_BLOCK | {"SLICES": min(triton.next_power_of_2(members), STACK_BLOCK["SLICES"])}
