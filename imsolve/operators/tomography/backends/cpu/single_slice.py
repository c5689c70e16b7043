"""Matrix-free projection and its exact adjoint, one vector of rays or pixels at a time.

Neighbouring rays meet neighbouring pixels, so both directions read a short window of memory and
permute it. Both gather, so threads never write to one place and their number does not change the
result. Both take their weights from `share_left`, so they round alike.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numba import prange

from ....compiled import simd
from ....compiled.jit import helper, threaded
from ....compiled.simd import LANES, WINDOW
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

_MARGIN = WINDOW + LANES  # Zeros between rows, for the lanes that have left the image.
_BAND = 16  # Rows handled together: a cache line of the transposed image.


@helper
def transpose(
    source: Any, offset: int, pitch: int, rows: int, columns: int, target: Any, at: int, target_pitch: int
) -> None:
    for row in range(0, rows, LANES):
        for column in range(0, columns, LANES):
            read, write = offset + row * pitch + column, at + column * target_pitch + row
            if row + LANES <= rows and column + LANES <= columns:
                simd.transpose_tile(source, read, pitch, target, write, target_pitch)
                continue
            for down in range(min(LANES, rows - row)):
                for right in range(min(LANES, columns - column)):
                    value = simd.load_one(source, read + down * pitch + right)
                    simd.store_one(target, write + right * target_pitch + down, value)


@helper
def _pad(image: Any, transposed: int, padded: Any) -> None:
    """Copy the image or its transpose into `padded`, with zeros on both sides of each row."""
    rows, columns = image.shape
    height, width = (columns, rows) if transposed else (rows, columns)
    pitch = width + _MARGIN
    for row in range(height + 1):
        for column in range(0, _MARGIN, LANES):
            simd.store(padded, row * pitch + column, simd.filled(image, 0))
    if transposed:
        transpose(image, 0, columns, rows, columns, padded, _MARGIN, pitch)
        return
    for row in range(rows):
        target = padded[row * pitch + _MARGIN :]
        for column in range(columns):
            target[column] = image[row, column]


@helper
def share_left(edge: Any, centre: Any, steepness: Any, row_term: Any) -> Any:
    """Return the share of a ray that lies left of an edge, by the formula of `rays`.

    `row_term` is 1/2 - row * lean.
    """
    return simd.minimum(simd.maximum(simd.multiply_add(edge - centre, steepness, row_term), 0), 1)


@helper
def _project_packet(padded: Any, pitch: int, table: Any, packet: Any, out: Any) -> None:
    rays, lean = table.shape[1], packet[LEAN]
    centre = simd.load(table, CENTRE * rays + packet[OFFSET])
    steepness = simd.load(table, STEEPNESS * rays + packet[OFFSET])
    drift = simd.load(table, SLOPE * rays + packet[OFFSET]) * -lean
    origin = centre + 0.5 - drift * 0.5
    total, row_term = simd.filled(out, 0), simd.filled(out, 0.5 - packet[FIRST_ROW] * lean)
    for row in range(packet[FIRST_ROW], packet[END_ROW]):
        edge = simd.truncate(simd.multiply_add(row_term, drift, origin))
        share = share_left(simd.to_float(out, edge), centre, steepness, row_term)
        first_edge = simd.lane(edge, 0)
        window, within = row * pitch + _MARGIN - 1 + first_edge, edge - first_edge
        left, right = simd.lookup(padded, window, within), simd.lookup(padded, window, within + 1)
        total = total + simd.multiply_add(share, left - right, right)
        row_term = row_term - lean
    total = total * simd.load(table, LENGTH * rays + packet[OFFSET])
    for ray in range(packet[COUNT]):
        out[packet[FIRST_BIN] + ray * packet[BIN_STEP]] = simd.lane(total, ray)


@helper
def _project_part(
    image: Any,
    views: Any,
    table: Any,
    packets: Any,
    view_packets: Any,
    transposed: int,
    part: int,
    parts: int,
    out: Any,
) -> None:
    """Project one orientation of a part of each view, from a copy that stays in this core's cache."""
    rows, columns = image.shape
    padded = np.empty(image.size + (max(rows, columns) + 1) * _MARGIN, image.dtype)
    pitch, ready = (rows if transposed else columns) + _MARGIN, False
    for position, view in enumerate(views):
        first, count = view_packets[view], view_packets[view + 1] - view_packets[view]
        turn = (part + position) % parts  # Central rays are the longest, so the parts take turns.
        for number in range(first + count * turn // parts, first + count * (turn + 1) // parts):
            if packets[number, TRANSPOSED] == transposed:
                if not ready:
                    _pad(image, transposed, padded)
                    ready = True
                _project_packet(padded, pitch, table, packets[number], out[position])


@threaded
def project(
    images: Any, views: Any, table: Any, packets: Any, view_packets: Any, parts: int, out: Any
) -> None:
    """Write the rays of `views` that meet the image into `out`, (slices, views, bins)."""
    for task in prange(len(images) * parts * 2):
        part, index = divmod(np.int64(task) // 2, len(images))
        _project_part(
            images[index], views, table, packets, view_packets, np.int64(task) % 2, part, parts, out[index]
        )


@helper
def _reach(table: Any, group: Any, rows: tuple[int, int], width: int) -> tuple[int, int]:
    """Return the blocks of edges that hold a group in these rows, with an edge to spare on either side."""
    first, last = group[OFFSET], group[OFFSET] + group[COUNT] - 1
    leftmost_row, rightmost_row = (rows[0], rows[1] - 1) if group[LEAN] > 0 else (rows[1] - 1, rows[0])
    left = max(table[CENTRE, first] + leftmost_row * table[SLOPE, first] - 1, 0.0)
    right = min(table[CENTRE, last] + rightmost_row * table[SLOPE, last] + 2, width)
    return int(left) // LANES, int(right) // LANES + 1


@helper
def _find_strips(
    group_map: Any, count: int, rows: tuple[int, int], blocks: tuple[int, int], strips: Any
) -> None:
    """Note the strip that each edge lies in; `count` stands for all that is right of the group."""
    for block in range(*blocks):
        edge, row = simd.lane_numbers(group_map) + block * LANES, simd.filled(group_map, rows[0])
        numerator, numerator_step = edge * group_map[0, 0] + group_map[0, 2], group_map[0, 1]
        denominator, denominator_step = edge * group_map[1, 0] + group_map[1, 2], group_map[1, 1]
        at = rows[0] % _BAND * strips.shape[1] + block * LANES
        for _ in range(*rows):
            strip = simd.multiply_add(row, numerator_step, numerator) / simd.maximum(
                simd.multiply_add(row, denominator_step, denominator), 1e-20
            )
            simd.store(strips, at, simd.truncate(simd.minimum(simd.maximum(strip, 0), count)))
            row, at = row + 1, at + strips.shape[1]
    for band_row in range(_BAND):
        strips[band_row, blocks[1] * LANES] = count


@helper
def _spread_group(
    table: Any,
    group: Any,
    values: Any,
    values_at: int,
    rows: tuple[int, int],
    blocks: tuple[int, int],
    strips: Any,
    sums: Any,
) -> None:
    """Add a group to a band.

    What lies left of an edge is all the rays before its strip, and a share of that strip's ray. A
    pixel is the difference of its two edges: the rays between their strips, summed in `sums[0]`,
    and the difference of the shares, which `sums[1]` sums for each edge.
    """
    centres, steepnesses = CENTRE * table.shape[1] + group[OFFSET], STEEPNESS * table.shape[1] + group[OFFSET]
    shares, lean = sums[0].size, group[LEAN]
    for block in range(*blocks):
        edge, row_term = simd.lane_numbers(table) + block * LANES, simd.filled(table, 0.5 - rows[0] * lean)
        at = rows[0] % _BAND * strips.shape[1] + block * LANES
        for _ in range(*rows):
            window = simd.load_one(strips, at)
            strip, next_strip = simd.load(strips, at) - window, simd.load(strips, at + 1) - window
            centre = simd.lookup(table, centres + window, strip)
            steepness = simd.lookup(table, steepnesses + window, strip)
            value = simd.lookup(values, values_at + window, strip)
            second_value = simd.lookup(values, values_at + window, strip + 1)
            whole = simd.add_where_less(simd.load(sums, at), value, strip, next_strip)
            simd.store(sums, at, simd.add_where_less(whole, second_value, strip + 1, next_strip))
            share = share_left(edge, centre, steepness, row_term)
            simd.store(sums, shares + at, simd.multiply_add(value, share, simd.load(sums, shares + at)))
            row_term, at = row_term - lean, at + strips.shape[1]


@helper
def _weigh_view(view: Any, table: Any, ray_groups: Any, values: Any) -> None:
    """Lay out a view's data times the rays' lengths, in the order of the table."""
    for group in ray_groups:
        lengths, target = table[LENGTH, group[OFFSET] :], values[group[OFFSET] - ray_groups[0, OFFSET] :]
        first_bin, step = group[FIRST_BIN], group[BIN_STEP]
        for ray in range(group[COUNT]):
            target[ray] = view[np.uint64(first_bin + ray * step)] * lengths[ray]
        target[group[COUNT]] = 0


@helper
def _back_project_band(
    values: Any,
    views: Any,
    table: Any,
    ray_groups: Any,
    group_maps: Any,
    view_groups: Any,
    transposed: int,
    band: int,
    out: Any,
) -> None:
    """Write a band of the transposed image into `out`, or add a band of the image to it."""
    height, width = (out.shape[1], out.shape[0]) if transposed else out.shape
    first_row, pitch = band * _BAND, (width // LANES + 2) * LANES
    rows = min(_BAND, height - first_row)
    sums = simd.aligned(np.zeros(2 * _BAND * pitch + LANES, out.dtype)).reshape(2, _BAND, pitch)
    strips = simd.aligned(np.empty(_BAND * pitch + LANES, np.int32)).reshape(_BAND, pitch)
    for position, view in enumerate(views):
        for number in range(view_groups[view], view_groups[view + 1]):
            group = ray_groups[number]
            crossed = max(first_row, group[FIRST_ROW]), min(first_row + rows, group[END_ROW])
            if group[TRANSPOSED] == transposed and crossed[0] < crossed[1]:
                at = position * values.shape[1] + group[OFFSET] - ray_groups[view_groups[view], OFFSET]
                blocks = _reach(table, group, crossed, width)
                if blocks[0] < blocks[1]:
                    _find_strips(group_maps[number], group[COUNT], crossed, blocks, strips)
                    _spread_group(table, group, values, at, crossed, blocks, strips, sums)
    for row in range(rows):
        whole, shares = sums[0, row], sums[1, row]
        for column in range(width):
            whole[column] += shares[column + 1] - shares[column]
        if not transposed:
            target = out[first_row + row]
            for column in range(width):
                target[column] += whole[column]
    if transposed:
        transpose(sums[0], 0, pitch, rows, width, out, first_row, height)


@threaded
def back_project(
    sinograms: Any,
    views: Any,
    table: Any,
    ray_groups: Any,
    group_maps: Any,
    view_groups: Any,
    values: Any,
    out: Any,
) -> None:
    """Write the adjoint into `out`. `values` is scratch: (slices, views, bins + groups + WINDOW)."""
    slices, rows, columns = out.shape
    for task in prange(slices * len(views)):
        index, position = divmod(np.int64(task), len(views))
        view = views[position]
        _weigh_view(
            sinograms[index, position],
            table,
            ray_groups[view_groups[view] : view_groups[view + 1]],
            values[index, position],
        )
    for transposed in range(1, -1, -1):
        bands = ((columns if transposed else rows) + _BAND - 1) // _BAND
        for task in prange(slices * bands):
            index, band = divmod(np.int64(task), bands)
            _back_project_band(
                values[index], views, table, ray_groups, group_maps, view_groups, transposed, band, out[index]
            )
