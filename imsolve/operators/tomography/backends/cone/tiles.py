"""A box of the volume as columns along z, small enough to stay in the cache while all views pass through it.

A box is (first slice, row, column, then their counts). Its buffer has a ring of spare columns all round.
"""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np

from .....base.arguments import Array, Shape
from ....compiled import lanes, simd
from ....compiled.jit import exact, inlined
from ....compiled.simd import LANES
from .columns import GAP, SLACK

_SIDES = 512, 32, 32


def rounded_up(size: int) -> int:
    return size + -size % LANES


def boxes(shape: Shape) -> Array:
    """Return tiles of nearly equal size, as a table."""
    sides = [rounded_up(-(-size // -(-size // most))) for size, most in zip(shape, _SIDES, strict=True)]
    corners = np.array(
        list(itertools.product(*(range(0, size, side) for size, side in zip(shape, sides, strict=True))))
    )
    return np.hstack([corners, np.minimum(sides, np.array(shape) - corners)])


@exact
def share(boxes: Any, part: int, parts: int) -> Any:
    """Return one thread's tiles. Neighbours go to different threads, since rays are denser in some places."""
    return np.ascontiguousarray(boxes[part::parts])


@inlined
def pitches(box: Any) -> tuple[int, int, int]:
    """Return the offsets between a tile's rows and between its columns, and that of its first voxel."""
    column = box[3] + -box[3] % LANES + GAP
    row = column * (box[5] + 2) | LANES  # With an odd number of vectors, rows use other cache sets.
    return row, column, SLACK + row + column


@exact
def buffer(boxes: Any) -> Any:
    """Return zeros, with room for any of `boxes`."""
    size = 0
    for box in boxes:
        size = max(size, pitches(box)[0] * (box[4] + 2))
    return simd.aligned(np.zeros(size + 2 * SLACK + LANES, np.float32))


@exact
def clear(tile: Any) -> None:
    for at in range(len(tile)):
        tile[at] = 0


@inlined
def transpose(
    source: Any, at: int, pitch: int, rows: int, columns: int, target: Any, to: int, target_pitch: int
) -> None:
    """Set target[to + j · target_pitch + i] = source[at + i · pitch + j]. Either pitch may be negative."""
    whole_rows, whole_columns = rows & -8, columns & -8
    for i in range(0, whole_rows, 8):
        for j in range(0, whole_columns, 8):
            here, there = at + i * pitch + j, to + j * target_pitch + i
            for step in (0, 7):
                lanes.within(source, here + step * pitch)
                lanes.within(target, there + step * target_pitch)
            simd.transpose_octets(source, here, pitch, target, there, target_pitch)
    for i in range(0 if whole_columns < columns else whole_rows, rows):
        for j in range(whole_columns if i < whole_rows else 0, columns):
            target[to + j * target_pitch + i] = source[at + i * pitch + j]


@exact
def exchange(volume: Any, shape: Any, box: Any, tile: Any, loads: bool) -> None:
    """Copy `box` from the flat `volume` into `tile`, or back."""
    row, column, origin = pitches(box)
    plane = shape[1] * shape[2]
    for z in range(0, box[3], 8):  # Eight slices at a time, each read along its rows.
        depth = min(8, box[3] - z)
        for y in range(box[4]):
            at, to = (box[0] + z) * plane + (box[1] + y) * shape[2] + box[2], origin + y * row + z
            if loads:
                transpose(volume, at, plane, depth, box[5], tile, to, column)
            else:
                transpose(tile, to, column, box[5], depth, volume, at, plane)
