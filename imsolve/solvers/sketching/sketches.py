"""Random maps S from many rows to few, scaled so that E[SᵀS] = I."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.fft
import scipy.sparse
from numpy.random import Generator

from ...base.arguments import Array

_CHUNK = 2**22  # Entries that may be dense at a time.

#: Takes a size, a generator, each row's scale and matrices of those rows; returns S · diag(scales) · each.
Sketch = Callable[[int, Generator, Any, list[Any]], list[Any]]


def count(size: int, random: Generator, scales: Array, matrices: list[Any]) -> list[Any]:
    """Add each row to one of `size` rows, with a random sign. A sparse matrix stays sparse."""
    rows = len(scales)
    signs = (2 * random.integers(2, size=rows) - 1).astype(scales.dtype)
    sketch = scipy.sparse.csc_array(
        (signs * scales, random.integers(size, size=rows), np.arange(rows + 1)), (size, rows)
    )
    return [sketch @ matrix for matrix in matrices]


def gaussian(size: int, random: Generator, scales: Array, matrices: list[Any]) -> list[Any]:
    sums = [np.zeros((size, matrix.shape[1]), scales.dtype) for matrix in matrices]
    for first in range(0, len(scales), height := max(1, _CHUNK // size)):
        part = scales[first : first + height]
        sketch = random.standard_normal((size, len(part)), scales.dtype) * (part / math.sqrt(size))
        for total, matrix in zip(sums, matrices, strict=True):
            total += sketch @ matrix[first : first + height]
    return sums


def orthogonal(size: int, random: Generator, scales: Array, matrices: list[Any]) -> list[Any]:
    """Give the rows random signs, take their cosine transform,
    and keep a random choice of the result's rows.
    """
    rows = len(scales)
    signs = (2 * random.integers(2, size=rows) - 1).astype(scales.dtype) * scales * math.sqrt(rows / size)
    kept, width = random.choice(rows, size, replace=False), max(1, _CHUNK // rows)

    def transformed(part: Any) -> Array:
        dense = part.toarray() if scipy.sparse.issparse(part) else part
        return scipy.fft.dct(signs[:, None] * dense, axis=0, norm="ortho")[kept]

    return [
        np.hstack(
            [transformed(matrix[:, first : first + width]) for first in range(0, matrix.shape[1], width)]
        )
        for matrix in matrices
    ]


SKETCHES: dict[str, Sketch] = {sketch.__name__: sketch for sketch in (count, gaussian, orthogonal)}
