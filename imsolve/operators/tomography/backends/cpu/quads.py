"""Lay a band of a square image out as quads: element k of a pixel is that pixel of `rot90(image, k)`."""

from __future__ import annotations

from typing import Any

import numpy as np

from ....compiled import simd
from ....compiled.jit import helper
from ....compiled.simd import OCTET, QUAD
from .batched import RIM
from .single_slice import transpose

_reversed = simd.shuffler(range(7, -1, -1))
_zip_low, _zip_high = (simd.shuffler(n // 2 + n % 2 * 8 + first for n in range(8)) for first in (0, 4))
_evens, _odds = (simd.shuffler(range(first, 16, 2)) for first in (0, 1))


@helper
def _interleave(a: Any, b: Any, c: Any, d: Any, quads: Any) -> None:
    """Make quads. Quad j is a[j], b[j], and then the j-th from the end of `c` and of `d`."""
    side = len(a)
    for j in range(0, side - OCTET + 1, OCTET):
        p, q = simd.load_octet(a, j), simd.load_octet(b, j)
        r, s = simd.load_octet(c, side - OCTET - j), simd.load_octet(d, side - OCTET - j)
        r, s = _reversed(r, r), _reversed(s, s)
        p, q, r, s = _zip_low(p, r), _zip_high(p, r), _zip_low(q, s), _zip_high(q, s)
        simd.store(quads, QUAD * j, _zip_low(p, r))
        simd.store(quads, QUAD * j + 8, _zip_high(p, r))
        simd.store(quads, QUAD * j + 16, _zip_low(q, s))
        simd.store(quads, QUAD * j + 24, _zip_high(q, s))
    for j in range(side - side % OCTET, side):
        quads[QUAD * j], quads[QUAD * j + 1] = a[j], b[j]
        quads[QUAD * j + 2], quads[QUAD * j + 3] = c[side - 1 - j], d[side - 1 - j]


@helper
def _separate(a: Any, b: Any, c: Any, d: Any, quads: Any) -> None:
    """Undo `_interleave`."""
    side = len(a)
    for j in range(0, side - OCTET + 1, OCTET):
        p, q = simd.load_octet(quads, QUAD * j), simd.load_octet(quads, QUAD * j + 8)
        r, s = simd.load_octet(quads, QUAD * j + 16), simd.load_octet(quads, QUAD * j + 24)
        p, q, r, s = _evens(p, q), _evens(r, s), _odds(p, q), _odds(r, s)
        p, q, r, s = _evens(p, q), _evens(r, s), _odds(p, q), _odds(r, s)
        simd.store(a, j, p)
        simd.store(b, j, q)
        simd.store(c, side - OCTET - j, _reversed(r, r))
        simd.store(d, side - OCTET - j, _reversed(s, s))
    for j in range(side - side % OCTET, side):
        a[j], b[j] = quads[QUAD * j], quads[QUAD * j + 1]
        c[side - 1 - j], d[side - 1 - j] = quads[QUAD * j + 2], quads[QUAD * j + 3]


@helper
def fill_band(image: Any, first_row: int, rows: int, band: Any, pitch: int) -> None:
    side = len(image)
    columns = np.empty((2 * rows, side), image.dtype)
    for half, first in enumerate((first_row, side - first_row - rows)):
        transpose(image, first, side, side, rows, columns, half * rows * side, side)
    for row in range(rows):
        simd.store(band, row * pitch, simd.zero_octet(band))
        simd.store(band, row * pitch + (RIM + side) * QUAD, simd.zero_octet(band))
        upper, lower = image[first_row + row], image[side - 1 - first_row - row]
        _interleave(upper, columns[-1 - row], lower, columns[row], band[row * pitch + RIM * QUAD :])


@helper
def empty_band(image: Any, spare: Any, first_row: int, rows: int, band: Any, pitch: int) -> None:
    """Apply the adjoint of `fill_band`. The columns go to `spare`, so that no two bands write one pixel."""
    side = len(image)
    columns = np.empty((2 * rows, side), image.dtype)
    if 2 * (first_row + rows) > side:  # The middle row of an odd side holds each of its pixels twice.
        middle = band[(rows - 1) * pitch + RIM * QUAD :]
        for at in range(side * QUAD // 2):
            twin = side * QUAD - 2 - at + 2 * (at % 2)
            middle[at] = middle[twin] = middle[at] + middle[twin]
    for row in range(rows):
        upper, lower = image[first_row + row], image[side - 1 - first_row - row]
        _separate(upper, columns[-1 - row], lower, columns[row], band[row * pitch + RIM * QUAD :])
    for half, first in enumerate((first_row, side - first_row - rows)):
        transpose(columns, half * rows * side, side, rows, side, spare, first, side)
