"""Matrix-free projection of views that are quarter turns of each other, four for the price of one.

Such a view sees of the image what its base view sees of a turned image. So each pixel is replaced by
the quad of its four turns, and the two pixels that a ray straddles are then one vector of eight.

Turning that array only rotates its quads. Its upper half therefore serves every ray: one that runs
through the lower half, or through the transpose, is followed there `turn` quarter turns further on.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numba import prange

from ..compiled import simd
from ..compiled.jit import exact, threaded
from ..compiled.simd import LANES, OCTET, QUAD
from .lanes import RIM, trace_packet
from .rays import BIN_STEP, COUNT, END_ROW, FIRST_BIN, FIRST_ROW, LENGTH, OFFSET, TRANSPOSED
from .sweeps import transpose

_BAND = 32
_low, _high, _joined = simd.shuffler(range(4)), simd.shuffler(range(4, 8)), simd.shuffler(range(8))
_by_one, _by_two = simd.shuffler((1, 2, 3, 0)), simd.shuffler((2, 3, 0, 1))
_reversed = simd.shuffler(range(7, -1, -1))
_zip_low, _zip_high = (simd.shuffler(n // 2 + n % 2 * 8 + first for n in range(8)) for first in (0, 4))
_evens, _odds = (simd.shuffler(range(first, 16, 2)) for first in (0, 1))


@exact
def _interleave(a: Any, b: Any, c: Any, d: Any, quads: Any) -> None:
    """Quad j is a[j], b[j], and then the j-th from the end of `c` and of `d`."""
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


@exact
def _separate(a: Any, b: Any, c: Any, d: Any, quads: Any) -> None:
    """The inverse of `_interleave`."""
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


@exact
def _fill_band(image: Any, first_row: int, rows: int, band: Any, pitch: int) -> None:
    side = len(image)
    columns = np.empty((2 * rows, side), image.dtype)
    for half, first in enumerate((first_row, side - first_row - rows)):
        transpose(image, first, side, side, rows, columns, half * rows * side, side)
    for row in range(rows):
        simd.store(band, row * pitch, simd.zero_octet(band))
        simd.store(band, row * pitch + (RIM + side) * QUAD, simd.zero_octet(band))
        upper, lower = image[first_row + row], image[side - 1 - first_row - row]
        _interleave(upper, columns[-1 - row], lower, columns[row], band[row * pitch + RIM * QUAD :])


@exact
def _empty_band(image: Any, spare: Any, first_row: int, rows: int, band: Any, pitch: int) -> None:
    """The adjoint of `_fill_band`. The columns go to `spare`, so that no two bands write one pixel."""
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


@exact
def _rotated(quad: Any, places: int) -> Any:
    quad = _by_one(quad, quad) if places & 1 else quad
    return _by_two(quad, quad) if places & 2 else quad


@exact
def _add_row(total: Any, band: Any, edges: Any, shares: Any, at: int, sign: Any, rest: Any) -> Any:
    weights = simd.multiply_add(simd.load_one(shares, at), sign, rest)
    return simd.multiply_add(weights, simd.load_octet(band, simd.load_one(edges, at)), total)


@exact
def _sweep_band(
    band: Any,
    rows: int,
    pitch: int,
    first_row: int,
    side: int,
    quads: Any,
    bases: Any,
    table: Any,
    packets: Any,
    view_packets: Any,
    back: bool,
) -> None:
    """Add a band's projection to `quads`, (bases, bins, 4); or `back`, their back projection to the band."""
    edges = simd.aligned(np.empty((rows + 1) * LANES, np.int32))
    shares = simd.aligned(np.empty((rows + 1) * LANES, band.dtype))
    zero = simd.zero_octet(band)
    left, right = (
        _joined(_low(zero, zero) + 1, _low(zero, zero)),
        _joined(_low(zero, zero), _low(zero, zero) + 1),
    )
    for position, view in enumerate(bases):
        for packet in packets[view_packets[view] : view_packets[view + 1]]:
            for is_lower in range(2):
                turn = 3 - 2 * is_lower if packet[TRANSPOSED] else 2 * is_lower
                first = max(side - first_row - rows, (side + 1) // 2) if is_lower else first_row
                end = side - first_row if is_lower else first_row + rows
                first, end = max(first, packet[FIRST_ROW]), min(end, packet[END_ROW])
                if first >= end:
                    continue
                top = ((side - 1 - first if is_lower else first) - first_row) * pitch + (RIM - 1) * QUAD
                row_step = -pitch if is_lower else pitch
                # Two turns on, left is right. A pair's weights are share * sign + rest.
                layout = (top + side * QUAD, row_step, -QUAD) if turn & 2 else (top, row_step, QUAD)
                sign, rest = (right - left, left) if turn & 2 else (left - right, right)
                trace_packet(table, packet, (first, end), side, layout, edges, shares)
                count, stop = packet[COUNT], (end - first) * LANES
                place, step = (position * quads.shape[1] + packet[FIRST_BIN]) * QUAD, packet[BIN_STEP] * QUAD
                lengths = LENGTH * table.shape[1] + packet[OFFSET]
                if back:
                    for ray in range(count):
                        value = simd.load_quad(quads, place + ray * step) * simd.load_one(
                            table, lengths + ray
                        )
                        value = _rotated(value, -turn)
                        slope, base = _joined(value, value) * sign, _joined(value, value) * rest
                        for row in range(end - first):
                            at = row * LANES + ray
                            pair = simd.load_one(edges, at)
                            gain = simd.multiply_add(simd.load_one(shares, at), slope, base)
                            simd.store(band, pair, simd.load_octet(band, pair) + gain)
                    continue
                for ray in range(0, count, 4):
                    a = b = c = d = zero
                    for at in range(ray, stop, LANES):
                        a = _add_row(a, band, edges, shares, at, sign, rest)
                        b = _add_row(b, band, edges, shares, at + 1, sign, rest)
                        c = _add_row(c, band, edges, shares, at + 2, sign, rest)
                        d = _add_row(d, band, edges, shares, at + 3, sign, rest)
                    for done in range(ray, min(ray + 4, count)):
                        total, at = _rotated(_low(a, a) + _high(a, a), turn), place + done * step
                        length = simd.load_one(table, lengths + done)
                        simd.store(quads, at, simd.multiply_add(total, length, simd.load_quad(quads, at)))
                        a, b, c = b, c, d


@exact
def _sweep_part(
    image: Any,
    spare: Any,
    quads: Any,
    bases: Any,
    table: Any,
    packets: Any,
    view_packets: Any,
    part: int,
    parts: int,
    back: bool,
) -> None:
    side, half = len(image), (len(image) + 1) // 2
    # Each part gets as many bands as the others, of whole tiles.
    height = (half - 1) // (parts * ((half - 1) // (parts * _BAND) + 1)) // OCTET * OCTET + OCTET
    # An odd number of cache lines a row spreads a steep ray over the whole cache.
    pitch = ((side + 2 * RIM + 3) // 4 | 1) * 4 * QUAD
    buffer = simd.aligned(np.empty(height * pitch + LANES, image.dtype))
    for first_row in range(part * height, half, parts * height):
        rows = min(height, half - first_row)
        if back:
            for at in range(0, rows * pitch, OCTET):
                simd.store(buffer, at, simd.zero_octet(buffer))
        else:
            _fill_band(image, first_row, rows, buffer, pitch)
        _sweep_band(buffer, rows, pitch, first_row, side, quads, bases, table, packets, view_packets, back)
        if back:
            _empty_band(image, spare, first_row, rows, buffer, pitch)


@exact
def _add_part(spare: Any, image: Any, part: int, parts: int) -> None:
    for row in range(len(image) * part // parts, len(image) * (part + 1) // parts):
        source, target = spare[row], image[row]
        for column in range(len(target)):
            target[column] += source[column]


@threaded
def _sweep(
    images: Any,
    spares: Any,
    quads: Any,
    bases: Any,
    table: Any,
    packets: Any,
    view_packets: Any,
    parts: int,
    back: bool,
) -> None:
    """The bands are dealt to `parts` threads, each with a copy of `quads`. Going `back`, one serves all."""
    for task in prange(len(images) * parts):
        item, part = divmod(np.int64(task), parts)
        own = quads[part % len(quads), item]
        _sweep_part(images[item], spares[item], own, bases, table, packets, view_packets, part, parts, back)
    if back:
        for task in prange(len(images) * parts):
            item, part = divmod(np.int64(task), parts)
            _add_part(spares[item], images[item], part, parts)


@exact
def _exchange_views(sinograms: Any, quads: Any, places: Any, turns: Any, back: bool) -> None:
    """Add each view's lane of all copies of `quads` to `sinograms`, or `back`."""
    for copy in quads:
        for item in range(len(sinograms)):
            for view in range(len(places)):
                row, lanes, turn = sinograms[item, view], copy[item, places[view]], np.uint64(turns[view])
                for bin_ in range(len(row)):
                    if back:
                        lanes[bin_, turn] += row[bin_]
                    else:
                        row[bin_] += lanes[bin_, turn]


def project(images: Any, bins: int, orbits: Any, packets: Any, threads: int) -> Any:
    """`orbits` are the base views, and for each view its place among those and its turn."""
    (bases, places, turns), parts = orbits, threads // math.gcd(threads, len(images))
    quads = np.zeros((parts, len(images), len(bases), bins, QUAD), images.dtype)
    sinograms = np.zeros((len(images), len(places), bins), images.dtype)
    _sweep(images, images, quads, bases, *packets, parts, False)
    _exchange_views(sinograms, quads, places, turns, False)
    return sinograms


def back_project(sinograms: Any, side: int, orbits: Any, packets: Any, threads: int) -> Any:
    (bases, places, turns), (slices, _, bins) = orbits, sinograms.shape
    quads = np.zeros((1, slices, len(bases), bins, QUAD), sinograms.dtype)
    images = np.empty((slices, side, side), sinograms.dtype)
    _exchange_views(sinograms, quads, places, turns, True)
    _sweep(images, np.empty_like(images), quads, bases, *packets, threads // math.gcd(threads, slices), True)
    return images
