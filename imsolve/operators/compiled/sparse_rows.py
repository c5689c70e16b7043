"""Products with a compressed-sparse-row matrix, or with chosen rows of it."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import torch
from numba import prange
from torch import Tensor

from .jit import exact, host_array, parts_for, serial, threaded
from .simd import OCTET, in_octets, load_octet, load_one, multiply_add, prefetch, store, zero_octet

_AHEAD = 768  # Entries; the processor's own prefetching falls behind.
_LEAST_BATCH, _LEAST_ENTRIES_A_COLUMN = 4, 8  # For interleaving a batch into vector lanes to pay.


class SparseRows(NamedTuple):
    pointers: Any  # int64
    columns: Any  # Unsigned, which spares Numba its test for negative indices.
    values: Any
    column_count: int

    @staticmethod
    def of(matrix: Any) -> SparseRows:
        """Convert SciPy's CSR, in which no entry may be listed twice."""
        columns = matrix.indices.astype(column_type(matrix.shape[1]))
        return SparseRows(matrix.indptr.astype(np.int64), columns, matrix.data, matrix.shape[1])

    def take(self, rows: Any) -> SparseRows:
        """Return a copy of some rows. Short rows are read faster in one piece than from their places."""
        pointers = np.concatenate([[0], np.cumsum(self.pointers[rows + 1] - self.pointers[rows])])
        columns, values = (
            np.empty(pointers[-1], self.columns.dtype),
            np.empty(pointers[-1], self.values.dtype),
        )
        _copy_rows(*self[:3], rows, pointers, columns, values)
        return SparseRows(pointers, columns, values, self.column_count)

    def _chosen(self, rows: Any) -> Any:
        return np.arange(len(self.pointers) - 1) if rows is None else rows

    def _entries(self, rows: Any) -> float:
        return len(self.values) * len(rows) / (len(self.pointers) - 1)

    def _suits_lanes(self, batch: int, rows: Any) -> bool:
        return batch >= _LEAST_BATCH and self._entries(rows) >= _LEAST_ENTRIES_A_COLUMN * self.column_count

    def multiply(self, x: Tensor, rows: Any = None) -> Tensor:
        """Apply the matrix to (batch, columns), and return (batch, rows)."""
        rows = self._chosen(rows)
        if self._suits_lanes(len(x), rows):
            groups = host_array(in_octets(x).mT)
            lanes = torch.empty(len(groups), len(rows), OCTET, dtype=x.dtype)
            _multiply_octets(*self[:3], rows, groups, lanes.numpy())
            return lanes.mT.flatten(0, 1)[: len(x)].contiguous().to(x.device)
        out = torch.empty(len(x), len(rows), dtype=x.dtype)
        _multiply(*self[:3], rows, host_array(x), out.numpy())
        return out.to(x.device)

    def multiply_transposed(self, y: Tensor, rows: Any = None) -> Tensor:
        """Apply the transpose to (batch, rows), and return (batch, columns)."""
        rows = self._chosen(rows)
        # Each thread needs a sum of its own, which pays only with several entries a column.
        parts = max(
            1, min(torch.get_num_threads(), int(self._entries(rows) / (self.column_count / 2 + 4096)))
        )
        if self._suits_lanes(len(y), rows):
            groups = host_array(in_octets(y).mT)
            sums = torch.zeros(
                parts_for(len(groups), parts), len(groups), self.column_count, OCTET, dtype=y.dtype
            )
            _multiply_octets_transposed(*self[:3], rows, groups, sums.numpy())
            return sum(sums[1:], sums[0]).mT.flatten(0, 1)[: len(y)].contiguous().to(y.device)
        sums = torch.empty(parts, len(y), self.column_count, dtype=y.dtype)
        _multiply_transposed(*self[:3], rows, host_array(y), sums.numpy())
        return sum(sums[1:], sums[0]).to(y.device)


def column_type(column_count: int) -> Any:
    """Return the narrowest type of index, since these products are bound by memory traffic."""
    return np.uint16 if column_count <= 2**16 else np.uint32


@exact
def _row_product(columns: Any, values: Any, x: Any) -> Any:
    # Four scalar sums in flight beat the gather instructions that LLVM would choose.
    a = b = c = d = x.dtype.type(0)
    for group in range(len(values) // 4):
        entry = 4 * group
        prefetch(values, entry + _AHEAD)
        prefetch(columns, entry + _AHEAD)
        a += values[entry] * x[columns[entry]]
        b += values[entry + 1] * x[columns[entry + 1]]
        c += values[entry + 2] * x[columns[entry + 2]]
        d += values[entry + 3] * x[columns[entry + 3]]
    for entry in range(len(values) // 4 * 4, len(values)):
        a += values[entry] * x[columns[entry]]
    return a + b + c + d


@serial
def _add_row(columns: Any, values: Any, factor: Any, out: Any) -> None:
    # A row's columns differ, so four loads can go ahead of four stores.
    for group in range(len(values) // 4):
        entry = 4 * group
        prefetch(values, entry + _AHEAD)
        prefetch(columns, entry + _AHEAD)
        i, j, k, m = columns[entry], columns[entry + 1], columns[entry + 2], columns[entry + 3]
        a, b = out[i] + factor * values[entry], out[j] + factor * values[entry + 1]
        c, d = out[k] + factor * values[entry + 2], out[m] + factor * values[entry + 3]
        out[i], out[j], out[k], out[m] = a, b, c, d
    for entry in range(len(values) // 4 * 4, len(values)):
        out[columns[entry]] += factor * values[entry]


@threaded
def _multiply(pointers: Any, columns: Any, values: Any, rows: Any, x: Any, out: Any) -> None:
    for position in prange(len(rows)):
        first, end = pointers[rows[position]], pointers[rows[position] + 1]
        for item in range(len(x)):
            out[item, position] = _row_product(columns[first:end], values[first:end], x[item])


@threaded
def _multiply_transposed(pointers: Any, columns: Any, values: Any, rows: Any, y: Any, sums: Any) -> None:
    parts = len(sums)
    for task in prange(len(y) * parts):
        part, item = divmod(np.int64(task), len(y))
        out = sums[part, item]
        out[:] = 0
        for position in range(len(rows) * part // parts, len(rows) * (part + 1) // parts):
            first, end = pointers[rows[position]], pointers[rows[position] + 1]
            _add_row(columns[first:end], values[first:end], y[item, position], out)


@threaded
def _multiply_octets(pointers: Any, columns: Any, values: Any, rows: Any, x: Any, out: Any) -> None:
    for task in prange(len(x) * len(rows)):
        group, position = divmod(np.int64(task), len(rows))
        first, end = pointers[rows[position]], pointers[rows[position] + 1]
        _row_octet(columns[first:end], values[first:end], x[group], out[group, position])


@exact
def _row_octet(columns: Any, values: Any, x: Any, out: Any) -> None:
    a = b = zero_octet(x)
    for entry in range(0, len(values) - 1, 2):
        a = multiply_add(load_one(values, entry), load_octet(x, OCTET * load_one(columns, entry)), a)
        b = multiply_add(load_one(values, entry + 1), load_octet(x, OCTET * load_one(columns, entry + 1)), b)
    if len(values) % 2:
        a = multiply_add(values[-1], load_octet(x, OCTET * columns[-1]), a)
    store(out, 0, a + b)


@threaded
def _multiply_octets_transposed(
    pointers: Any, columns: Any, values: Any, rows: Any, y: Any, sums: Any
) -> None:
    parts = len(sums)
    for task in prange(len(y) * parts):
        part, group = divmod(np.int64(task), len(y))
        for position in range(len(rows) * part // parts, len(rows) * (part + 1) // parts):
            first, end = pointers[rows[position]], pointers[rows[position] + 1]
            _add_row_octet(columns[first:end], values[first:end], y[group, position], sums[part, group])


@exact
def _add_row_octet(columns: Any, values: Any, factors: Any, out: Any) -> None:
    factor = load_octet(factors, 0)
    for entry in range(len(values)):
        at = OCTET * columns[entry]
        store(out, at, multiply_add(values[entry], factor, load_octet(out, at)))


@serial
def _copy_rows(
    pointers: Any, columns: Any, values: Any, rows: Any, new_pointers: Any, new_columns: Any, new_values: Any
) -> None:
    for position, row in enumerate(rows):
        first, at = np.uint64(pointers[row]), np.uint64(new_pointers[position])
        for entry in range(np.uint64(pointers[row + 1] - pointers[row])):
            new_columns[at + entry], new_values[at + entry] = columns[first + entry], values[first + entry]
