"""TV on three axes, in place, a row at a time. The dual of each zero last difference must be zero.

`numbers` are τ, the extrapolation, the box, the dual step, 1 / weight, and 1 / spacing along each axis.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numba import prange

from ...operators.compiled import simd
from ...operators.compiled.jit import exact, helper, inlined, serial, threaded
from ...operators.compiled.simd import LANES, load_like, multiply_add
from .tv import LARGEST

_shifted = simd.shuffler([*range(1, LANES), LANES - 1])


@inlined
def _shifted_last(x: Any, at: int) -> Any:
    """Return the next voxels of a row's last vector. Its last voxel is its own neighbour."""
    here = simd.load(x, at)
    return _shifted(here, here)


@inlined
def _dual_step(y: Any, x: Any, at: int, above: Any, beside: Any, offsets: Any, numbers: Any) -> Any:
    """Return the new duals of the voxels from `at` on. `offsets` lead to the next dual and the next row."""
    field, row = offsets
    here, below = load_like(above, x, at), load_like(above, x, at + row)
    up = multiply_add(above - here, numbers[4] * numbers[6], load_like(here, y, at))
    down = multiply_add(below - here, numbers[4] * numbers[7], load_like(here, y, at + field))
    right = multiply_add(beside - here, numbers[4] * numbers[8], load_like(here, y, at + 2 * field))
    p, q, r = up * numbers[5], down * numbers[5], right * numbers[5]
    square = multiply_add(p, p, multiply_add(q, q, r * r))
    shrink = 1 / simd.square_root(simd.minimum(simd.maximum(square, 1), LARGEST))
    return up * shrink, down * shrink, right * shrink


@inlined
def _store_duals(out: Any, at: int, field: int, duals: Any) -> None:
    simd.store(out, at, duals[0])
    simd.store(out, at + field, duals[1])
    simd.store(out, at + 2 * field, duals[2])


@helper
def _dual_row(y: Any, x: Any, level: int, row: int, above: Any, numbers: Any, out: Any, to: int) -> None:
    """Write a row's new duals into the three arrays of `out`, from `to` on. `above` is the next slice."""
    _, rows, width = x.shape
    pixel, start, whole = row * width, (level * rows + row) * width, width // LANES * LANES
    offsets, field = (x.size, width * (row + 1 < rows)), out.size // 3
    for i in range(0, whole, LANES):
        beside = simd.load(x, start + i + 1) if i + LANES < width else _shifted_last(x, start + i)
        duals = _dual_step(y, x, start + i, simd.load(above, pixel + i), beside, offsets, numbers)
        _store_duals(out, to + i, field, duals)
    for i in range(whole, width):
        next_one = simd.load_lane(x, start + min(i + 1, width - 1))
        lanes = _dual_step(y, x, start + i, simd.load_lane(above, pixel + i), next_one, offsets, numbers)
        _store_duals(out, to + i, field, lanes)


@inlined
def _dual_adjoint(under: Any, y: Any, at: int, offsets: Any, numbers: Any) -> Any:
    """Return Dᵀy, where `under` is the dual of the slice below.

    `offsets` lead to the next dual, and back to the last row. The second is zero in a first row.
    """
    field, row = offsets
    before = load_like(under, y, at + field - row) * (row > 0)
    new = (under - load_like(under, y, at)) * numbers[6]
    new = multiply_add(before - load_like(under, y, at + field), numbers[7], new)
    # Before a row's first voxel lies the last of the row before, whose dual is zero.
    left = load_like(under, y, at + 2 * field - 1)
    return multiply_add(left - load_like(under, y, at + 2 * field), numbers[8], new)


@inlined
def _descend(new: Any, x: Any, z: Any, change: Any, adjoint: Any, at: int, numbers: Any) -> None:
    """Take the primal step of `Stepper`, where Dᵀy has just moved from `adjoint` to `new`."""
    added = load_like(new, change, at)
    summed = load_like(new, z, at) + added
    direction = multiply_add(added, numbers[1], summed) + (new + new - load_like(new, adjoint, at))
    moved = multiply_add(direction, -numbers[0], load_like(new, x, at))
    simd.store(z, at, summed)
    simd.store(x, at, simd.minimum(numbers[3], simd.maximum(numbers[2], moved)))  # This order keeps a NaN.


@exact
def _find_seam(y: Any, x: Any, numbers: Any, first: int, seam: Any) -> None:
    """Save what two slabs need of each other: the upper one's old first slice, and the new duals under it."""
    simd.copy(x[first], 0, seam, 0, seam[0].size)
    for row in range(x.shape[1]):
        _dual_row(y, x, first - 1, row, x[first], numbers, seam[1:], row * x.shape[2])


@exact
def _sweep_slab(
    y: Any, x: Any, z: Any, change: Any, adjoint: Any, numbers: Any, seams: Any, part: int, descends: bool
) -> None:
    parts, (depth, rows, width) = len(seams), x.shape
    first, end, area = depth * part // parts, depth * (part + 1) // parts, rows * width
    for level in range(first, end):
        above = x[level + 1] if level + 1 < end else seams[part + 1, 0] if part + 1 < parts else x[level]
        under = y[0, level - 1] if level > first else seams[part, 1]
        for row in range(rows):
            pixel, start = row * width, level * area + row * width
            _dual_row(y, x, level, row, above, numbers, y, start)
            offsets, whole = (x.size, width * (row > 0)), width // LANES * LANES
            for i in range(0, whole, LANES):
                vector = _dual_adjoint(simd.load(under, pixel + i), y, start + i, offsets, numbers)
                if descends:
                    _descend(vector, x, z, change, adjoint, start + i, numbers)
                simd.store(adjoint, start + i, vector)
            for i in range(whole, width):
                lane = _dual_adjoint(simd.load_lane(under, pixel + i), y, start + i, offsets, numbers)
                if descends:
                    _descend(lane, x, z, change, adjoint, start + i, numbers)
                simd.store(adjoint, start + i, lane)


@threaded
def _sweep(
    y: Any, x: Any, z: Any, change: Any, adjoint: Any, numbers: Any, seams: Any, descends: bool
) -> None:
    for part in prange(len(seams) - 1):
        _find_seam(y, x, numbers, len(x) * (np.int64(part) + 1) // len(seams), seams[part + 1])
    for part in prange(len(seams)):
        _sweep_slab(y, x, z, change, adjoint, numbers, seams, np.int64(part), descends)


def advance(
    y: Any, x: Any, z: Any, change: Any, adjoint: Any, numbers: Any, threads: int, descends: bool = True
) -> None:
    """Do `Stepper.step` on a stack of volumes; or without `descends`, only the dual step and its adjoint."""
    seams = np.zeros((min(threads, x.shape[1]), 4, *x.shape[2:]), x.dtype)
    for arrays in zip(y, x, z, change, adjoint, strict=True):
        # In a tuple, the numbers stay in registers.
        _sweep(*arrays, tuple(numbers), seams, descends)


@serial
def _row_variation(here: Any, above: Any, below: Any, scales: Any) -> float:
    total, (per_slice, per_row, per_column) = here.dtype.type(0), scales
    for i in range(len(here) - 1):
        a, b, c = (
            per_slice * (above[i] - here[i]),
            per_row * (below[i] - here[i]),
            per_column * (here[i + 1] - here[i]),
        )
        total += np.sqrt(a * a + b * b + c * c)
    return total + np.hypot(per_slice * (above[-1] - here[-1]), per_row * (below[-1] - here[-1]))


@threaded
def variation_by_slice(x: Any, scales: Any, out: Any) -> None:
    """Add each slice's total variation to `out`, which is float64. `scales` are 1 / spacing."""
    for task in prange(len(x)):
        level = np.int64(task)
        for row in range(x.shape[1]):
            above, below = x[min(level + 1, len(x) - 1), row], x[level, min(row + 1, x.shape[1] - 1)]
            out[level] += _row_variation(x[level, row], above, below, scales)
