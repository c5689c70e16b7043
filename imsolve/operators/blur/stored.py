"""A blur with small PSFs, written out as a sparse matrix."""

from __future__ import annotations

from typing import Any

import numpy as np
from numba import prange

from ...base.arguments import Shape
from ..compiled.jit import serial, threaded
from ..compiled.sparse_rows import SparseRows, column_type
from .field import PSFField


def entries_per_pixel(field: PSFField) -> float:
    counts = np.count_nonzero(field.table, axis=(2, 3))
    sparser = [
        np.ceil(index[:: len(index) // 64 + 1, :: index.shape[1] // 64 + 1]).astype(int)
        for index in field[1:]
    ]
    return float(counts[sparser[0], sparser[1]].mean())


def store(field: PSFField, shape: Shape, reflect: bool, dtype: Any) -> SparseRows:
    pixels = shape[0] * shape[1]
    down, across = (np.array(np.broadcast_to(index, shape), np.float64, order="C") for index in field[1:])
    table = np.pad(field.table, [(0, 1), (0, 1), (0, 0), (0, 0)])  # So that every node has a next one.
    pointers = np.zeros(pixels + 1, np.int64)
    _fill(table, down, across, reflect, pointers, np.empty(0, column_type(pixels)), np.empty(0, dtype))
    np.cumsum(pointers, out=pointers)
    matrix = SparseRows(
        pointers, np.empty(pointers[-1], column_type(pixels)), np.empty(pointers[-1], dtype), pixels
    )
    _fill(table, down, across, reflect, *matrix[:3])
    return matrix


@serial
def _light_from_row(table: Any, down: Any, across: Any, reflect: bool, tap_row: int, windows: Any) -> None:
    """Add what one row of the scene gives to a row of pixels, whose `windows` are (columns, taps)."""
    columns, half = len(down), windows.shape[1] // 2
    for place in range(-half if reflect else 0, columns + (half if reflect else 0)):
        source = _mirrored(place, columns)
        u, v = int(down[source]), int(across[source])
        s, t = down[source] - u, across[source] - v
        for tap in range(max(half - place, 0), min(2 * half + 1, columns + half - place)):
            near = (1 - t) * table[u, v, tap_row, tap] + t * table[u, v + 1, tap_row, tap]
            far = (1 - t) * table[u + 1, v, tap_row, tap] + t * table[u + 1, v + 1, tap_row, tap]
            column = place + tap - half
            windows[column, source - column + half] += (1 - s) * near + s * far


@serial
def _mirrored(index: int, size: int) -> int:
    return -1 - index if index < 0 else min(index, 2 * size - 1 - index)


@serial
def _fill_row(
    table: Any, down: Any, across: Any, reflect: bool, row: int, pointers: Any, pixels: Any, values: Any
) -> None:
    (rows, columns), (height, width) = down.shape, table.shape[2:]
    windows = np.zeros((height, columns, width))
    for tap_row in range(height):
        place = row + height // 2 - tap_row
        source = _mirrored(place, rows)
        if reflect or source == place:
            _light_from_row(
                table, down[source], across[source], reflect, tap_row, windows[source - row + height // 2]
            )
    for column in range(columns):
        at = pointers[row * columns + column] if len(values) else 0
        for i in range(height):
            for j in range(width):
                if windows[i, column, j] != 0:
                    if len(values):
                        pixels[at] = (row + i - height // 2) * columns + column + j - width // 2
                        values[at] = windows[i, column, j]
                    at += 1
        if not len(values):
            pointers[row * columns + column + 1] = at


@threaded
def _fill(table: Any, down: Any, across: Any, reflect: bool, pointers: Any, pixels: Any, values: Any) -> None:
    """Fill the matrix; or, with empty `values`, put each pixel's count of entries in `pointers`."""
    for row in prange(len(down)):
        _fill_row(table, down, across, reflect, np.int64(row), pointers, pixels, values)
