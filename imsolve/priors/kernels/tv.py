"""TV on two axes, a row at a time. The dual of each zero last difference must be zero."""

from __future__ import annotations

from typing import Any

import numpy as np
from numba import prange

from ...operators.compiled.jit import loop, parts_for, serial, threaded
from ...operators.compiled.tasks import launcher, run

LARGEST = 1e37  # Under a vanishing weight, squares overflow, and the fast root of infinity is NaN.


def inverse(weight: Any) -> float:
    return 1 / max(float(weight), 1 / LARGEST)


@loop
def descend_row(x: Any, z: Any, change: Any, dual_adjoint: Any, old_dual_adjoint: Any, numbers: Any) -> None:
    """Take the primal step of `Stepper` on one row."""
    step, extrapolation, lower, upper = numbers[0], numbers[1], numbers[2], numbers[3]
    for i in range(len(x)):
        z[i] += change[i]
        moved = x[i] - step * (
            z[i] + extrapolation * change[i] + dual_adjoint[i] + dual_adjoint[i] - old_dual_adjoint[i]
        )
        x[i] = lower if moved < lower else upper if moved > upper else moved


@loop
def dual_row(y: Any, x: Any, row: int, step: Any, inverse_weight: Any, down: Any, right: Any) -> None:
    one, most, last = x.dtype.type(1), x.dtype.type(LARGEST), x.shape[1] - 1
    here, below, old_down, old_right = x[row], x[min(row + 1, len(x) - 1)], y[0, row], y[1, row]
    for column in range(last):
        a = old_down[column] + step * (below[column] - here[column])
        b = old_right[column] + step * (here[column + 1] - here[column])
        p, q = a * inverse_weight, b * inverse_weight
        shrink = one / np.sqrt(min(max(p * p + q * q, one), most))
        down[column], right[column] = a * shrink, b * shrink
    a = old_down[last] + step * (below[last] - here[last])
    down[last], right[last] = a / max(abs(a * inverse_weight), one), 0


@loop
def adjoint_row(above: Any, down: Any, right: Any, out: Any) -> None:
    out[0] = above[0] - down[0] - right[0]
    for column in range(len(out) - 1):
        out[column + 1] = above[column + 1] - down[column + 1] + right[column] - right[column + 1]


@loop
def _dual_rows(
    y: Any, x: Any, first: int, end: int, step: Any, inverse_weight: Any, new: Any, adjoint: Any
) -> None:
    above = np.zeros(x.shape[1], x.dtype)
    if first > 0:  # Another thread owns the row above, so this one works it out again.
        dual_row(y, x, first - 1, step, inverse_weight, above, np.empty_like(above))
    for row in range(first, end):
        dual_row(y, x, row, step, inverse_weight, new[0, row], new[1, row])
        adjoint_row(above, new[0, row], new[1, row], adjoint[row])
        above = new[0, row]


@threaded
def dual_update(y: Any, x: Any, step: Any, inverse_weight: Any, parts: int, new: Any, adjoint: Any) -> None:
    """Do `CompositePrior.dual_update` in one sweep."""
    rows = x.shape[1]
    for task in prange(len(x) * parts):
        item, part = divmod(np.int64(task), parts)
        first, end = rows * part // parts, rows * (part + 1) // parts
        _dual_rows(y[item], x[item], first, end, step, inverse_weight, new[item], adjoint[item])


@loop
def _find_seams(y: Any, x: Any, numbers: Any, seams: Any) -> None:
    """Compute the new duals of each part's last row, which need a row that the next part overwrites."""
    parts = seams.shape[1] - 1
    for item in range(len(x)):
        for part in range(1, parts + 1):
            row, seam = x.shape[1] * part // parts - 1, seams[item, part]
            dual_row(y[item], x[item], row, numbers[4], numbers[5], seam[0], seam[1])


@loop
def copy_row(source: Any, target: Any) -> None:
    for column in range(len(target)):
        target[column] = source[column]


@loop
def _advance_rows(
    task: int, ys: Any, xs: Any, zs: Any, changes: Any, adjoints: Any, numbers: Any, all_seams: Any
) -> None:
    item, part = task // (all_seams.shape[1] - 1), task % (all_seams.shape[1] - 1)
    y, x, z, change, dual_adjoint, seams = (
        ys[item],
        xs[item],
        zs[item],
        changes[item],
        adjoints[item],
        all_seams[item],
    )
    first, end = len(x) * part // (len(seams) - 1), len(x) * (part + 1) // (len(seams) - 1)
    above, scratch = seams[part, 0], np.empty((3, x.shape[1]), x.dtype)
    down, right, new_dual_adjoint = scratch[0], scratch[1], scratch[2]
    for row in range(first, end):
        if row == end - 1:
            down, right = seams[part + 1, 0], seams[part + 1, 1]
        else:
            dual_row(y, x, row, numbers[4], numbers[5], down, right)
        adjoint_row(above, down, right, new_dual_adjoint)
        descend_row(x[row], z[row], change[row], new_dual_adjoint, dual_adjoint[row], numbers)
        above = y[0, row]
        copy_row(down, above)
        copy_row(right, y[1, row])
        copy_row(new_dual_adjoint, dual_adjoint[row])


_advance_parts = launcher(_advance_rows)


@serial
def _advance(
    threads: int, y: Any, x: Any, z: Any, change: Any, dual_adjoint: Any, numbers: Any, seams: Any
) -> bool:
    _find_seams(y, x, numbers, seams)
    return _advance_parts(
        threads, len(x) * (seams.shape[1] - 1), (y, x, z, change, dual_adjoint, numbers, seams)
    )


def advance(y: Any, x: Any, z: Any, change: Any, dual_adjoint: Any, numbers: Any, threads: int) -> None:
    """Do `Stepper.step` in one sweep, in place.

    `numbers` are τ, the extrapolation, the box, the dual step and 1 / weight.
    """
    parts = min(parts_for(len(x), threads), x.shape[1])
    seams = np.zeros((len(x), parts + 1, 2, x.shape[2]), x.dtype)
    run(_advance, y, x, z, change, dual_adjoint, numbers, seams)


@serial
def total_variation(images: Any) -> float:
    total = 0.0
    for item in range(len(images)):
        for row in range(images.shape[1]):
            here, below = images[item, row], images[item, min(row + 1, images.shape[1] - 1)]
            of_row = abs(below[-1] - here[-1])  # In the images' precision, which vectorises.
            for column in range(len(here) - 1):
                a, b = below[column] - here[column], here[column + 1] - here[column]
                of_row += np.sqrt(a * a + b * b)
            total += of_row
    return total
