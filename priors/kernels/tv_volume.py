"""TV on three axes, in place, a row at a time. The dual of each zero last difference must be zero.

`numbers` are τ, the extrapolation, the box, the dual step, 1 / weight, and 1 / spacing along each axis.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numba import prange

from ...operators.compiled.jit import serial, threaded
from .tv import LARGEST, copy_row, descend_row


@serial
def _dual_row(here: Any, above: Any, below: Any, numbers: Any, up: Any, down: Any, right: Any) -> None:
    """The dual step of a row, from its neighbours in the next slice and the next row."""
    one, most, last, inverse_weight = here.dtype.type(1), here.dtype.type(LARGEST), len(here) - 1, numbers[5]
    up_step, down_step, right_step = numbers[4] * numbers[6], numbers[4] * numbers[7], numbers[4] * numbers[8]
    for i in range(last):
        a = up[i] + up_step * (above[i] - here[i])
        b = down[i] + down_step * (below[i] - here[i])
        c = right[i] + right_step * (here[i + 1] - here[i])
        p, q, r = a * inverse_weight, b * inverse_weight, c * inverse_weight
        shrink = one / np.sqrt(min(max(p * p + q * q + r * r, one), most))
        up[i], down[i], right[i] = a * shrink, b * shrink, c * shrink
    a, b = (
        up[last] + up_step * (above[last] - here[last]),
        down[last] + down_step * (below[last] - here[last]),
    )
    shrink = one / np.sqrt(min(max((a * inverse_weight) ** 2 + (b * inverse_weight) ** 2, one), most))
    up[last], down[last] = a * shrink, b * shrink


@serial
def _adjoint_row(under: Any, up: Any, before: Any, down: Any, right: Any, numbers: Any, out: Any) -> None:
    per_slice, per_row, per_column = numbers[6], numbers[7], numbers[8]
    out[0] = per_slice * (under[0] - up[0]) + per_row * (before[0] - down[0]) - per_column * right[0]
    for i in range(len(out) - 1):
        out[i + 1] = (
            per_slice * (under[i + 1] - up[i + 1])
            + per_row * (before[i + 1] - down[i + 1])
            + per_column * (right[i] - right[i + 1])
        )


@serial
def _find_seam(y: Any, x: Any, numbers: Any, first: int, seam: Any) -> None:
    """What two slabs need of each other: the upper one's old first slice, and the new dual just under it."""
    rows, spare = x.shape[1], np.empty((2, x.shape[2]), x.dtype)
    for row in range(rows):
        for i in range(x.shape[2]):
            seam[0, row, i], seam[1, row, i] = x[first, row, i], y[0, first - 1, row, i]
            spare[0, i], spare[1, i] = y[1, first - 1, row, i], y[2, first - 1, row, i]
        _dual_row(
            x[first - 1, row],
            x[first, row],
            x[first - 1, min(row + 1, rows - 1)],
            numbers,
            seam[1, row],
            spare[0],
            spare[1],
        )


@serial
def _sweep_slab(
    y: Any, x: Any, z: Any, change: Any, adjoint: Any, numbers: Any, seams: Any, part: int, descends: bool
) -> None:
    parts, rows = len(seams), x.shape[1]
    first, end = len(x) * part // parts, len(x) * (part + 1) // parts
    zeros, new = np.zeros(x.shape[2], x.dtype), np.empty(x.shape[2], x.dtype)
    for level in range(first, end):
        above = x[level + 1] if level + 1 < end else seams[part + 1, 0] if part + 1 < parts else x[level]
        under = y[0, level - 1] if level > first else seams[part, 1]
        for row in range(rows):
            here, up, down, right = x[level, row], y[0, level, row], y[1, level, row], y[2, level, row]
            _dual_row(here, above[row], x[level, min(row + 1, rows - 1)], numbers, up, down, right)
            _adjoint_row(under[row], up, y[1, level, row - 1] if row else zeros, down, right, numbers, new)
            if descends:
                descend_row(here, z[level, row], change[level, row], new, adjoint[level, row], numbers)
            copy_row(new, adjoint[level, row])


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
    """`Stepper.step` on a stack of volumes; without `descends`, only the dual step and its adjoint."""
    seams = np.zeros((min(threads, x.shape[1]), 2, *x.shape[2:]), x.dtype)
    for arrays in zip(y, x, z, change, adjoint, strict=True):
        _sweep(*arrays, numbers, seams, descends)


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
    """`scales` are 1 / spacing, and `out` is float64 zeros."""
    for task in prange(len(x)):
        level = np.int64(task)
        for row in range(x.shape[1]):
            above, below = x[min(level + 1, len(x) - 1), row], x[level, min(row + 1, x.shape[1] - 1)]
            out[level] += _row_variation(x[level, row], above, below, scales)
