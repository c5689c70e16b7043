"""Write the traced rays out as a sparse matrix."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from numba import prange
from torch import Tensor

from ..arguments import Shape
from ..compiled.jit import exact, host_array, threaded
from ..compiled.sparse_rows import SparseRows, column_type
from ..partitions import Rows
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
from .symmetry import Symmetry


class StoredMatrix(NamedTuple):
    """One row a ray. Its columns are the pixels in an order that suits rays of any direction."""

    entries: SparseRows
    rows: Rows  # (views, bins)
    image_shape: Shape
    pixel_of_column: Any
    column_of_pixel: Any

    def select(self, views: Rows) -> StoredMatrix:
        return self._replace(rows=self.rows[views])

    def project(self, images: Tensor) -> Tensor:
        rays = self.entries.multiply(_reordered(images.flatten(1), self.pixel_of_column), self.rows.ravel())
        return rays.unflatten(1, self.rows.shape)

    def back_project(self, sinograms: Tensor) -> Tensor:
        sums = self.entries.multiply_transposed(sinograms.flatten(1), self.rows.ravel())
        return _reordered(sums, self.column_of_pixel).unflatten(1, self.image_shape)


class StoredTurns(NamedTuple):
    """The matrix of the base views alone, applied to the image in each of its turns."""

    matrix: StoredMatrix
    symmetry: Symmetry

    def select(self, views: Rows) -> StoredTurns:
        return self._replace(symmetry=self.symmetry.of(views))

    def _by_turn(self) -> Iterator[tuple[int, Rows, StoredMatrix]]:
        for turn in np.unique(self.symmetry.turns).tolist():
            views = np.flatnonzero(self.symmetry.turns == turn)
            yield turn, views, self.matrix.select(self.symmetry.bases[views])

    def project(self, images: Tensor) -> Tensor:
        out = images.new_empty(len(images), len(self.symmetry.turns), self.matrix.rows.shape[1])
        for turn, views, matrix in self._by_turn():
            out[:, views] = matrix.project(images.rot90(turn, (1, 2)))
        return out

    def back_project(self, sinograms: Tensor) -> Tensor:
        out = sinograms.new_zeros(len(sinograms), *self.matrix.image_shape)
        for turn, views, matrix in self._by_turn():
            out += matrix.back_project(sinograms[:, views]).rot90(-turn, (1, 2))
        return out


def _reordered(values: Tensor, order: Any) -> Tensor:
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
    """Pixels by 4 x 4 tiles, a cache line each. Each row of tiles starts further on, or a vertical
    ray would meet only lines that compete for one place in the cache."""
    row, column = np.indices((rows, columns)).reshape(2, -1)
    return np.lexsort(((column // 4 + 5 * (row // 4)) % -(-columns // 4), row // 4))


def store(rays: Rays, bins: int, image_shape: Shape, memory_budget: float) -> StoredMatrix | None:
    """None if the matrix would take more than `memory_budget` bytes."""
    index_type = column_type(image_shape[0] * image_shape[1])
    entry_size = np.dtype(index_type).itemsize + rays.table.itemsize
    pointers = np.zeros((len(rays.view_fans) - 1) * bins + 1, np.int64)
    order = _tiled_order(*image_shape)
    places = np.argsort(order)
    layout = rays.table, rays.packets, rays.view_packets, bins, places.reshape(image_shape)
    _walk_views(*layout, pointers, np.empty(0, index_type), np.empty(0, rays.table.dtype))
    np.cumsum(pointers, out=pointers)
    if pointers[-1] * entry_size + pointers.nbytes > memory_budget:
        return None
    matrix = SparseRows(
        pointers, np.empty(pointers[-1], index_type), np.empty(pointers[-1], rays.table.dtype), len(order)
    )
    _walk_views(*layout, *matrix[:3])
    rows = np.arange(len(pointers) - 1).reshape(-1, bins)
    return StoredMatrix(matrix, rows, image_shape, order.astype(index_type), places.astype(index_type))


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
    """With empty `pixels`, put each ray's count in `pointers`; otherwise fill the matrix."""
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
