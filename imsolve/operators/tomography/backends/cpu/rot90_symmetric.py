"""Matrix-free projection of views that are quarter turns of each other, four for the price of one.

Such a view sees of the image what its base view sees of a turned image. So each pixel is replaced by
the quad of its four turns, and the two pixels that a ray straddles are then one vector of eight.

Turning that array only rotates its quads. Its upper half therefore serves every ray: one that runs
through the lower half, or through the transpose, is followed there `turn` quarter turns further on.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ....compiled import simd
from ....compiled.jit import exact, helper, parts_for
from ....compiled.simd import LANES, OCTET, QUAD
from ....compiled.tasks import launcher, run
from .batched import RIM, trace_packet
from .quads import empty_band, fill_band
from .rays import BIN_STEP, COUNT, END_ROW, FIRST_BIN, FIRST_ROW, LENGTH, OFFSET, TRANSPOSED

_BAND = 32
_low, _high, _joined = simd.shuffler(range(4)), simd.shuffler(range(4, 8)), simd.shuffler(range(8))
_by_one, _by_two = simd.shuffler((1, 2, 3, 0)), simd.shuffler((2, 3, 0, 1))


@helper
def _rotated(quad: Any, places: int) -> Any:
    quad = _by_one(quad, quad) if places & 1 else quad
    return _by_two(quad, quad) if places & 2 else quad


@helper
def _add_row(total: Any, band: Any, edges: Any, shares: Any, at: int, sign: Any, rest: Any) -> Any:
    weights = simd.multiply_add(simd.load_one(shares, at), sign, rest)
    return simd.multiply_add(weights, simd.load_octet(band, simd.load_one(edges, at)), total)


@helper
def _weighting(like: Any, turn: int) -> tuple[Any, Any]:
    """Return the terms of a pair of pixels' weights, share * sign + rest.

    After two quarter turns, left and right swap.
    """
    zeros = _low(simd.zero_octet(like), simd.zero_octet(like))
    left, right = _joined(zeros + 1, zeros), _joined(zeros, zeros + 1)
    return (right - left, left) if turn & 2 else (left - right, right)


@helper
def _sum_packet(
    band: Any, edges: Any, shares: Any, rows: int, table: Any, packet: Any, turn: int, quads: Any, view: int
) -> None:
    (sign, rest), lengths = _weighting(band, turn), LENGTH * table.shape[1] + packet[OFFSET]
    place, step = (view * quads.shape[1] + packet[FIRST_BIN]) * QUAD, packet[BIN_STEP] * QUAD
    for first in range(0, packet[COUNT], 4):  # Four sums in flight hide each other's latency.
        a = b = c = d = simd.zero_octet(band)
        for at in range(first, rows * LANES, LANES):
            a = _add_row(a, band, edges, shares, at, sign, rest)
            b = _add_row(b, band, edges, shares, at + 1, sign, rest)
            c = _add_row(c, band, edges, shares, at + 2, sign, rest)
            d = _add_row(d, band, edges, shares, at + 3, sign, rest)
        for ray in range(first, min(first + 4, packet[COUNT])):
            total, at = _rotated(_low(a, a) + _high(a, a), turn), place + ray * step
            length = simd.load_one(table, lengths + ray)
            simd.store(quads, at, simd.multiply_add(total, length, simd.load_quad(quads, at)))
            a, b, c = b, c, d


@helper
def _spread_packet(
    band: Any, edges: Any, shares: Any, rows: int, table: Any, packet: Any, turn: int, quads: Any, view: int
) -> None:
    (sign, rest), lengths = _weighting(band, turn), LENGTH * table.shape[1] + packet[OFFSET]
    place, step = (view * quads.shape[1] + packet[FIRST_BIN]) * QUAD, packet[BIN_STEP] * QUAD
    for ray in range(packet[COUNT]):
        value = _rotated(simd.load_quad(quads, place + ray * step), -turn)
        both = _joined(value, value) * simd.load_one(table, lengths + ray)
        slope, base = both * sign, both * rest
        for row in range(rows):
            at = simd.load_one(edges, row * LANES + ray)
            gain = simd.multiply_add(simd.load_one(shares, row * LANES + ray), slope, base)
            simd.store(band, at, simd.load_octet(band, at) + gain)


@helper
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
                layout = (top + side * QUAD, row_step, -QUAD) if turn & 2 else (top, row_step, QUAD)
                trace_packet(table, packet, (first, end), side, layout, edges, shares)
                if back:
                    _spread_packet(band, edges, shares, end - first, table, packet, turn, quads, position)
                else:
                    _sum_packet(band, edges, shares, end - first, table, packet, turn, quads, position)


@helper
def _sweep_part(
    task: int, images: Any, spares: Any, copies: Any, bases: Any, table: Any, packets: Any, view_packets: Any,
    parts: int, back: bool,
) -> None:  # fmt: skip
    """Sweep one thread's bands.

    Each of the `parts` threads has a copy of the quads; going `back`, one copy serves all.
    """
    item, part = task // parts, task % parts
    image, spare, quads = images[item], spares[item], copies[part % len(copies), item]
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
            fill_band(image, first_row, rows, buffer, pitch)
        _sweep_band(buffer, rows, pitch, first_row, side, quads, bases, table, packets, view_packets, back)
        if back:
            empty_band(image, spare, first_row, rows, buffer, pitch)


@helper
def _add_part(task: int, spares: Any, images: Any, parts: int) -> None:
    item, part, side = task // parts, task % parts, images.shape[1]
    for row in range(side * part // parts, side * (part + 1) // parts):
        source, target = spares[item, row], images[item, row]
        for column in range(side):
            target[column] += source[column]


@helper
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


_sweep_parts, _add_parts = launcher(_sweep_part), launcher(_add_part)


@exact
def _sweep(
    loop: int, images: Any, spares: Any, sinograms: Any, quads: Any, bases: Any, places: Any, turns: Any,
    table: Any, packets: Any, view_packets: Any, parts: int, back: bool,
) -> bool:  # fmt: skip
    if back:
        _exchange_views(sinograms, quads, places, turns, back)
    count = len(images) * parts
    is_done = _sweep_parts(
        loop, count, (images, spares, quads, bases, table, packets, view_packets, parts, back)
    )
    if back:
        return is_done and _add_parts(loop, count, (spares, images, parts))
    _exchange_views(sinograms, quads, places, turns, back)
    return is_done


def project(images: Any, bins: int, orbits: Any, packets: Any, threads: int) -> Any:
    """Project through all views.

    `orbits` are the base views, and for each view its place among those and its turn.
    """
    (bases, places, _), parts = orbits, parts_for(len(images), threads)
    quads = np.zeros((parts, len(images), len(bases), bins, QUAD), images.dtype)
    sinograms = np.zeros((len(images), len(places), bins), images.dtype)
    run(_sweep, images, images, sinograms, quads, *orbits, *packets, parts, False)
    return sinograms


def back_project(sinograms: Any, side: int, orbits: Any, packets: Any, threads: int) -> Any:
    bases, (slices, _, bins) = orbits[0], sinograms.shape
    quads = np.zeros((1, slices, len(bases), bins, QUAD), sinograms.dtype)
    images = np.empty((slices, side, side), sinograms.dtype)
    run(
        _sweep,
        images,
        np.empty_like(images),
        sinograms,
        quads,
        *orbits,
        *packets,
        parts_for(slices, threads),
        True,
    )
    return images
