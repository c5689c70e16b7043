"""Matrix-free projection of eight images at once, one in each lane of a vector.

A ray's weights are worked out once for all eight. A band of rows is interleaved into a buffer that
stays in the cache while every view passes through it. The weights are those of `single_slice`, to the bit.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numba import prange

from ....compiled import simd
from ....compiled.jit import helper, threaded
from ....compiled.simd import LANES, OCTET
from .rays import (
    BIN_STEP,
    CENTRE,
    COUNT,
    END_ROW,
    FIRST_BIN,
    FIRST_ROW,
    LEAN,
    LENGTH,
    OFFSET,
    SLOPE,
    STEEPNESS,
    TRANSPOSED,
)
from .single_slice import share_left

RIM = 2  # Pixels on either side of a row, for the rays that have left the image.
_BAND = 32


@helper
def _exchange(images: Any, transposed: int, first_row: int, rows: int, band: Any, back: bool) -> None:
    """Copy a band of eight images, or of their transposes, into `band`; or `back`, add it to them."""
    height, width = images.shape[1:]
    pixels, buffer, pitch, plane = images.reshape(-1), band.reshape(-1), band.shape[1] * OCTET, height * width
    lines, length = (height, rows) if transposed else (rows, width)
    line_step, step = (OCTET, pitch) if transposed else (pitch, OCTET)
    tile = np.empty(OCTET * OCTET, images.dtype)
    for line in range(lines):
        there, here = line * width + first_row * (1 if transposed else width), line * line_step + RIM * OCTET
        for at in range(0, length - OCTET + 1, OCTET):
            if not back:
                simd.transpose_octets(pixels, there + at, plane, buffer, here + at * step, step)
                continue
            simd.transpose_octets(buffer, here + at * step, step, tile, 0, OCTET)
            for lane in range(OCTET):
                place = there + at + lane * plane
                simd.store(
                    pixels, place, simd.load_octet(pixels, place) + simd.load_octet(tile, lane * OCTET)
                )
        for at in range(length // OCTET * OCTET, length):
            for lane in range(OCTET):
                if back:
                    pixels[there + at + lane * plane] += buffer[here + at * step + lane]
                else:
                    buffer[here + at * step + lane] = pixels[there + at + lane * plane]


@helper
def trace_packet(
    table: Any, packet: Any, rows: tuple[int, int], width: int, layout: Any, edges: Any, shares: Any
) -> None:
    """Find, for these rows and each ray, the pixel edge that the ray straddles, and its share left of that.

    Edges are offsets into a band. `layout` is that of the first row's edge 0, of a row, and of an edge.
    """
    (first, end), (top, row_step, edge_step) = rows, layout
    rays, lean = table.shape[1], packet[LEAN]
    centre = simd.load(table, CENTRE * rays + packet[OFFSET])
    steepness = simd.load(table, STEEPNESS * rays + packet[OFFSET])
    drift = simd.load(table, SLOPE * rays + packet[OFFSET]) * -lean
    origin, row_term = centre + 0.5 - drift * 0.5, simd.filled(table, 0.5 - first * lean)
    for at in range(0, (end - first) * LANES, LANES):
        edge = simd.truncate(
            simd.minimum(simd.maximum(simd.multiply_add(row_term, drift, origin), -1), width + 1)
        )
        simd.store(edges, at, edge * edge_step + top)
        simd.store(shares, at, share_left(simd.to_float(table, edge), centre, steepness, row_term))
        row_term, top = row_term - lean, top + row_step


@helper
def _sweep_band(
    images: Any,
    sinogram: Any,
    views: Any,
    table: Any,
    packets: Any,
    view_packets: Any,
    transposed: int,
    first_row: int,
    back: bool,
) -> None:
    """Add a band's projection to `sinogram`, (views, bins, 8); or `back`, its back projection to `images`."""
    height, width = (images.shape[2], images.shape[1]) if transposed else images.shape[1:]
    # An odd number of cache lines a row spreads a steep ray over the whole cache.
    rows, pitch, is_ready = min(_BAND, height - first_row), (width + 2 * RIM) // 4 * 4 + 6, False
    band = simd.aligned(np.empty(rows * pitch * OCTET + LANES, images.dtype)).reshape(rows, pitch, OCTET)
    edges = simd.aligned(np.empty((_BAND + 1) * LANES, np.int32))
    shares = simd.aligned(np.empty((_BAND + 1) * LANES, images.dtype))
    for position, view in enumerate(views):
        for packet in packets[view_packets[view] : view_packets[view + 1]]:
            first, end = max(first_row, packet[FIRST_ROW]), min(first_row + rows, packet[END_ROW])
            if packet[TRANSPOSED] != transposed or first >= end:
                continue
            if not is_ready:
                band.reshape(-1)[:], is_ready = 0, True
                if not back:
                    _exchange(images, transposed, first_row, rows, band, back)
            layout = ((first - first_row) * pitch + RIM - 1) * OCTET, pitch * OCTET, OCTET
            trace_packet(table, packet, (first, end), width, layout, edges, shares)
            for ray in range(packet[COUNT]):
                at = (position * sinogram.shape[1] + packet[FIRST_BIN] + ray * packet[BIN_STEP]) * OCTET
                value, length = simd.load_octet(sinogram, at), table[LENGTH, packet[OFFSET] + ray]
                if back:
                    _spread_ray(band, edges, shares, ray, end - first, value * length)
                else:
                    total = _sum_ray(band, edges, shares, ray, end - first)
                    simd.store(sinogram, at, simd.multiply_add(total, length, value))
    if back and is_ready:
        _exchange(images, transposed, first_row, rows, band, back)


@helper
def _sum_ray(band: Any, edges: Any, shares: Any, ray: int, count: int) -> Any:
    total = simd.zero_octet(band)
    for row in range(count):
        at = simd.load_one(edges, row * LANES + ray)
        left, right = simd.load_octet(band, at), simd.load_octet(band, at + OCTET)
        total = total + simd.multiply_add(simd.load_one(shares, row * LANES + ray), left - right, right)
    return total


@helper
def _spread_ray(band: Any, edges: Any, shares: Any, ray: int, count: int, value: Any) -> None:
    for row in range(count):
        at = simd.load_one(edges, row * LANES + ray)
        left = value * simd.load_one(shares, row * LANES + ray)
        simd.store(band, at, simd.load_octet(band, at) + left)
        simd.store(band, at + OCTET, simd.load_octet(band, at + OCTET) + (value - left))


@threaded
def sweep(
    images: Any,
    sinograms: Any,
    views: Any,
    table: Any,
    packets: Any,
    view_packets: Any,
    parts: int,
    back: bool,
) -> None:
    """Add `images`, (groups, 8, rows, columns), projected to `sinograms`, (copies, groups, views, bins, 8).

    The bands are dealt to `parts` threads, each with its own copy. Going `back`, one copy serves all.
    """
    for transposed in range(2):
        height = images.shape[2 + transposed]
        for task in prange(len(images) * parts):
            group, part = divmod(np.int64(task), parts)
            sinogram = sinograms[part % len(sinograms), group]
            for first_row in range(part * _BAND, height, parts * _BAND):
                _sweep_band(
                    images[group], sinogram, views, table, packets, view_packets, transposed, first_row, back
                )
