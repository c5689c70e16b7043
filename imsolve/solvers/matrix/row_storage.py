"""The rows or the columns of a matrix, dense or sparse, in one form that kernels can read."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import torch
from numba import prange

from ...base.arguments import Array
from ...operators.compiled.jit import serial, threaded

_TILE = 32


class RowStorage(NamedTuple):
    """Line j has the `values` from `pointers[j]` to `pointers[j + 1]`. Dense lines have no `indices`."""

    pointers: Array
    indices: Array
    values: Array
    length: int

    @staticmethod
    def of(rows: Any) -> RowStorage:
        """Store the rows of a float64 array or CSR matrix."""
        count, length = rows.shape
        if scipy.sparse.issparse(rows):
            return RowStorage(rows.indptr.astype(np.int64), rows.indices.astype(np.uint32), rows.data, length)
        return RowStorage(np.arange(count + 1) * length, np.empty(0, np.uint32), rows.reshape(-1), length)

    def products(self, chosen: Array, vector: Array) -> Array:
        """Return each chosen line times `vector`."""
        out = np.empty(len(chosen))
        _products(self, chosen, vector, out)
        return out

    def combination(self, chosen: Array, factors: Array) -> Array:
        """Return the sum of the chosen lines, each times its factor."""
        sums = np.zeros((torch.get_num_threads(), self.length))
        _combine(self, chosen, factors, sums)
        return sums.sum(axis=0)


@serial
def dot(lines: Any, line: int, vector: Any) -> float:
    first, end, total = lines.pointers[line], lines.pointers[line + 1], 0.0
    if len(lines.indices):
        for entry in range(np.uint64(first), np.uint64(end)):
            total += lines.values[entry] * vector[lines.indices[entry]]
    else:
        for entry in range(np.uint64(end - first)):
            total += lines.values[np.uint64(first) + entry] * vector[entry]
    return total


@serial
def add(lines: Any, line: int, factor: float, vector: Any) -> None:
    first, end = lines.pointers[line], lines.pointers[line + 1]
    if len(lines.indices):
        for entry in range(np.uint64(first), np.uint64(end)):
            vector[lines.indices[entry]] += factor * lines.values[entry]
    else:
        for entry in range(np.uint64(end - first)):
            vector[entry] += factor * lines.values[np.uint64(first) + entry]


@serial
def row_gradient(weights: Any, row: int, prediction: float) -> float:
    """Return the loss's derivative in `DesignMatrix`'s form: least squares has no `weights`."""
    return -weights[row] / (1 + math.exp(prediction)) if len(weights) else prediction


@serial
def partial_derivative(columns: Any, column: int, weights: Any, v: Any, scale: float, u: Any) -> float:
    """Return the loss's derivative along one column, where the predictions are v + scale · u."""
    if not len(weights):
        return dot(columns, column, v) + (scale * dot(columns, column, u) if scale else 0.0)
    first, total = columns.pointers[column], 0.0
    for entry in range(first, columns.pointers[column + 1]):
        row = np.int64(columns.indices[entry]) if len(columns.indices) else entry - first
        total += columns.values[entry] * row_gradient(weights, row, v[row] + scale * u[row])
    return total


@serial
def squared_lengths(lines: Any, scales: Any) -> Any:
    """Return Σ scales · entry² along each line."""
    out = np.zeros(len(lines.pointers) - 1)
    for line in range(len(out)):
        first, end, total = lines.pointers[line], lines.pointers[line + 1], 0.0
        values = lines.values[first:end]
        if len(lines.indices):
            for entry in range(len(values)):
                total += values[entry] ** 2 * scales[lines.indices[first + entry]]
        else:
            for entry in range(len(values)):
                total += values[entry] ** 2 * scales[entry]
        out[line] = total
    return out


@serial
def distinct_draws(count: int, uniforms: Any) -> Any:
    """Return, for each row of `uniforms`, as many different numbers below `count`, by a partial shuffle."""
    pool, draws = np.arange(count), np.empty(uniforms.shape, np.int64)
    for row in range(len(draws)):
        for place in range(draws.shape[1]):
            other = min(place + int(uniforms[row, place] * (count - place)), count - 1)
            pool[place], pool[other] = pool[other], pool[place]
            draws[row, place] = pool[place]
    return draws


@threaded
def _products(lines: Any, chosen: Any, vector: Any, out: Any) -> None:
    for place in prange(len(chosen)):
        out[place] = dot(lines, chosen[place], vector)


@threaded
def _combine(lines: Any, chosen: Any, factors: Any, sums: Any) -> None:
    for task in prange(len(sums)):
        part, out = np.int64(task), sums[task]
        for place in range(len(chosen) * part // len(sums), len(chosen) * (part + 1) // len(sums)):
            if factors[place] != 0:
                add(lines, chosen[place], factors[place], out)


def transposed_copy(array: Array) -> Array:
    """Return a contiguous transpose.

    NumPy's and torch's are several times slower, which a short Lasso run would feel.
    """
    out = np.empty(array.shape[::-1])
    _transpose(array, out)
    return out


@threaded
def _transpose(array: Any, out: Any) -> None:
    for band in prange(-(-len(out) // _TILE)):
        for first in range(0, len(array), _TILE):
            for column in range(band * _TILE, min((band + 1) * _TILE, len(out))):
                for row in range(first, min(first + _TILE, len(array))):
                    out[column, row] = array[row, column]
