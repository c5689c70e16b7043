"""Export the traced rays as a sparse `Matrix`, and project by it."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from numba import prange
from torch import Tensor

from .....base.arguments import Array, Rows, Shape
from ....compiled.jit import exact, host_array, threaded
from ....compiled.sparse_rows import SparseRows, column_type
from ....matrix import Matrix
from .rays import (
    BIN_STEP,
    CENTRE,
    COUNT,
    END_ROW,
    FIRST_BIN,
    FIRST_ROW,
    LENGTH,
    OFFSET,
    SLOPE,
    TRANSPOSED,
    Rays,
)


class StoredMatrix(NamedTuple):
    """Some views of an exported `Matrix`, whose columns are the pixels in an order that suits any ray."""

    matrix: Matrix
    rows: Rows  # (views, bins)
    pixel_of_column: Array
    column_of_pixel: Array

    @staticmethod
    def of(rays: Rays, bins: int, image_shape: Shape, memory_budget: float) -> StoredMatrix | None:
        order = _tiled_order(*image_shape).astype(column_type(math.prod(image_shape)))
        columns = np.argsort(order)
        matrix = export(rays, bins, columns.reshape(image_shape), memory_budget)
        if matrix is None:
            return None
        return StoredMatrix(
            matrix, np.arange(matrix.row_count).reshape(-1, bins), order, columns.astype(order.dtype)
        )

    def select(self, views: Rows) -> StoredMatrix:
        return self._replace(rows=self.rows[views])

    def project(self, images: Tensor) -> Tensor:
        pixels = _reordered(images.flatten(1), self.pixel_of_column)
        return self.matrix.sparse[0].multiply(pixels, self.rows.ravel()).unflatten(1, self.rows.shape)

    def back_project(self, sinograms: Tensor) -> Tensor:
        sums = self.matrix.sparse[0].multiply_transposed(sinograms.flatten(1), self.rows.ravel())
        return _reordered(sums, self.column_of_pixel).unflatten(1, self.matrix.in_shape)


def _reordered(values: Tensor, order: Array) -> Tensor:
    source = host_array(values)
    out = np.empty_like(source)
    _gather(source, order, out)
    return torch.from_numpy(out)


@threaded
def _gather(source: Any, order: Any, out: Any) -> None:
    for item in range(len(source)):
        for place in prange(len(order)):
            out[item, place] = source[item, order[place]]


def _tiled_order(rows: int, columns: int) -> Rows:
    """Order the pixels by 4 x 4 tiles, a cache line each.

    Each row of tiles starts further on, or a vertical ray would meet only lines that compete for one place in
    the cache.
    """
    row, column = np.indices((rows, columns)).reshape(2, -1)
    return np.lexsort(((column // 4 + 5 * (row // 4)) % -(-columns // 4), row // 4))


def export(rays: Rays, bins: int, columns: Rows, memory_budget: float) -> Matrix | None:
    """Return the sparse matrix, with a row for each ray and each pixel in its place in `columns`; or None if
    that takes over `memory_budget` bytes.
    """
    index_type, value_type = column_type(columns.size), rays.table.dtype
    pointers = np.zeros((len(rays.view_groups) - 1) * bins + 1, np.int64)
    layout = rays.table, rays.packets, rays.view_packets, bins, columns
    _walk_views(*layout, pointers, np.empty(0, index_type), np.empty(0, value_type))
    np.cumsum(pointers, out=pointers)
    if pointers[-1] * (np.dtype(index_type).itemsize + value_type.itemsize) + pointers.nbytes > memory_budget:
        return None
    entries = SparseRows(
        pointers, np.empty(pointers[-1], index_type), np.empty(pointers[-1], value_type), columns.size
    )
    _walk_views(*layout, *entries[:3])
    matrix = Matrix.of_checked((entries,), columns.shape, torch.from_numpy(entries.values).dtype)
    matrix.is_nonnegative = True
    return matrix


@exact
def _walk_ray(table: Any, packet: Any, ray: int, places: Any, pixels: Any, lengths: Any) -> int:
    """Count the pixels that a ray meets, and list them if there is room."""
    width = places.shape[1 - packet[TRANSPOSED]]
    centre, slope = np.float64(table[CENTRE, ray]), np.float64(table[SLOPE, ray])
    steepness, count = 1 / max(abs(slope), 1e-30), 0
    for row in range(packet[FIRST_ROW], packet[END_ROW]):
        middle = centre + row * slope
        edge = int(middle + 0.5)
        left = min(max(0.5 + (edge - middle) * steepness, 0.0), 1.0)
        for column, share in ((edge - 1, left), (edge, 1 - left)):
            if share > 0 and 0 <= column < width:
                if len(pixels):
                    pixels[count] = places[column, row] if packet[TRANSPOSED] else places[row, column]
                    lengths[count] = share * table[LENGTH, ray]
                count += 1
    return count


@threaded
def _walk_views(
    table: Any,
    packets: Any,
    view_packets: Any,
    bins: int,
    places: Any,
    pointers: Any,
    pixels: Any,
    lengths: Any,
) -> None:
    """Fill the matrix; or, with empty `pixels`, put each ray's count of entries in `pointers`."""
    for view in prange(len(view_packets) - 1):
        for packet in packets[view_packets[view] : view_packets[view + 1]]:
            for lane in range(packet[COUNT]):
                row = np.int64(view) * bins + packet[FIRST_BIN] + lane * packet[BIN_STEP]
                first = pointers[row] if len(pixels) else 0
                count = _walk_ray(
                    table, packet, packet[OFFSET] + lane, places, pixels[first:], lengths[first:]
                )
                if not len(pixels):
                    pointers[row + 1] = count
