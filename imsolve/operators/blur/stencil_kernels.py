"""The loops of `Stencil`. Each thread keeps the few rows that a line of pixels sees in a ring, with their
borders.

`field` is the table, the sources' indices, each row's place between the table's rows of nodes, each pixel's
span, half a PSF's width, and whether the border is a mirror. A span is a first node, a count of segments
from it, and how far light comes.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numba import prange

from ..compiled import simd
from ..compiled.jit import exact, helper, inlined, threaded
from ..compiled.simd import LANES, load, load_one, multiply_add

_PAIR = 2 * LANES  # A row's values and slopes.


@exact
def find_spans(index: Any, reaches: Any, spans: Any) -> None:
    half = (index.shape[1] - LANES - spans.shape[1]) // 2
    least, most = (
        np.empty((half + 1, index.shape[1]), index.dtype),
        np.empty((half + 1, index.shape[1]), index.dtype),
    )
    for row in range(len(index)):
        for reach in range(half + 1):  # Over the rows within each reach.
            above, below = index[max(row - reach, 0)], index[min(row + reach, len(index) - 1)]
            lower, upper = (least[reach - 1], most[reach - 1]) if reach else (above, above)
            for i in range(len(above)):
                least[reach, i], most[reach, i] = (
                    min(lower[i], above[i], below[i]),
                    max(upper[i], above[i], below[i]),
                )
        for column in range(spans.shape[1]):
            high = index.dtype.type(0)
            for i in range(2 * half + 1):
                high = max(high, load_one(most, half * most.shape[1] + column + i))
            reach = reaches[int(np.ceil(high))]
            low, high, at = high, index.dtype.type(0), reach * most.shape[1] + column + half - reach
            for i in range(2 * reach + 1):
                low, high = min(low, load_one(least, at + i)), max(high, load_one(most, at + i))
            node = max(min(int(low), len(reaches) - 2), 0)  # The last node ends a segment, and begins none.
            spans[row, column, 0], spans[row, column, 2] = node, reach
            spans[row, column, 1] = max(int(np.ceil(high)) - node, 1)


@inlined
def _ramp(index: Any) -> Any:
    return simd.minimum(simd.maximum(index, 0), 1)


@helper
def _prepare_line(field: Any, line: int, first: int, end: int, pitch: int, rows: Any, local: Any) -> Any:
    """Find where each row of a PSF finds its source in the ring and in the indices, and a grid's PSFs for
    those sources. Sources outside `first:end` get the ring's spare row. Returns the range of the others.
    """
    table, index, down, _, _, reflect = field
    height, size = table.shape[3], table.size // len(table)
    low, high, slot = height, 0, line % height
    for row in range(height):
        source = line + row - height // 2
        if reflect:
            source = -1 - source if source < 0 else min(source, 2 * len(down) - 1 - source)
        rows[row], rows[height + row] = height * pitch, 0
        if first <= source < end:
            turned = slot + source - line  # source % height, with no division.
            rows[row] = (turned + height * ((turned < 0) - (turned >= height))) * pitch
            rows[height + row] = min(source, len(index) - 1) * index.shape[1]
            low, high, node = min(low, row), row + 1, int(down[source])
            share, at = simd.filled(table, down[source] - node), row * _PAIR
            while at < len(local):
                for half in (at, at + LANES):
                    near, far = load(table, node * size + half), load(table, (node + 1) * size + half)
                    simd.store(local, half, multiply_add(share, far - near, near))
                at += height * _PAIR
    return low, high


@helper
def _map_line(
    field: Any, line: int, low: int, high: int, rows: Any, ring: Any, columns: Any, values: Any, spreads: bool
) -> None:
    """Compute a line's `values` from the ring, two segments at a time; or with `spreads`, apply the
    transpose.
    """
    table, index, _, spans, _, _ = field
    vectors, height, zero = table.shape[2], table.shape[3], simd.filled(ring, 0)
    pitch, is_whole = vectors * height * _PAIR, not len(columns)
    for i in range(len(values)):
        column = i if is_whole else np.int64(load_one(columns, i))
        span = 3 * (spans.shape[1] * line + column)
        node, reach = np.int64(load_one(spans, span)), load_one(spans, span + 2)
        top, bottom = max(low, height // 2 - reach), min(high, height // 2 + reach + 1)
        total, value = zero, simd.filled(ring, load_one(values, i))
        segment, vector, end = node, 0, node + load_one(spans, span + 1)
        while segment < end:
            left, at = column + vector * LANES, segment * pitch + (vector * height + top) * _PAIR
            start, base, row = simd.filled(ring, segment), simd.filled(ring, segment == node), top
            while row < bottom:
                there = load(index, load_one(rows, height + row) + left) - start
                weights = multiply_add(_ramp(there), load(table, at + LANES), base * load(table, at))
                weights = multiply_add(_ramp(there - 1), load(table, at + pitch + LANES), weights)
                place = load_one(rows, row) + left
                if spreads:
                    simd.store(ring, place, multiply_add(weights, value, load(ring, place)))
                else:
                    total = multiply_add(weights, load(ring, place), total)
                row, at = row + 1, at + _PAIR
            segment, vector = (segment + 2, 0) if vector + 1 == vectors else (segment, vector + 1)
        if not spreads:
            simd.store_one(values, i, simd.lane_sum(total))


@helper
def _grid_line(
    field: Any, low: int, high: int, rows: Any, local: Any, ring: Any, columns: Any, values: Any
) -> None:
    """Do the same for a grid of PSFs, whose index is the same in every row.

    Four pixels share each load of the PSFs.
    """
    table, index, _, spans, _, _ = field
    vectors, height, zero, last = table.shape[2], table.shape[3], simd.filled(ring, 0), len(values) - 1
    for quad in range(last // 4 + 1):
        i, j, k, m = 4 * quad, min(4 * quad + 1, last), min(4 * quad + 2, last), min(4 * quad + 3, last)
        a, b, c, d = i, j, k, m
        if len(columns):
            a, b, c, d = (
                load_one(columns, i),
                load_one(columns, j),
                load_one(columns, k),
                load_one(columns, m),
            )
        node = np.int64(min(load_one(spans, 3 * a), load_one(spans, 3 * d)))
        end = max(
            load_one(spans, 3 * a) + load_one(spans, 3 * a + 1),
            load_one(spans, 3 * d) + load_one(spans, 3 * d + 1),
        )
        segment, vector, a_total, b_total, c_total, d_total = node, 0, zero, zero, zero, zero
        while segment < end:
            a_flat = b_flat = c_flat = d_flat = a_sloped = b_sloped = c_sloped = d_sloped = zero
            left, at, row = vector * LANES, ((segment * vectors + vector) * height + low) * _PAIR, low
            while row < high:
                place, flat, sloped = load_one(rows, row) + left, load(local, at), load(local, at + LANES)
                light = load(ring, place + a)
                a_flat, a_sloped = multiply_add(light, flat, a_flat), multiply_add(light, sloped, a_sloped)
                light = load(ring, place + b)
                b_flat, b_sloped = multiply_add(light, flat, b_flat), multiply_add(light, sloped, b_sloped)
                light = load(ring, place + c)
                c_flat, c_sloped = multiply_add(light, flat, c_flat), multiply_add(light, sloped, c_sloped)
                light = load(ring, place + d)
                d_flat, d_sloped = multiply_add(light, flat, d_flat), multiply_add(light, sloped, d_sloped)
                row, at = row + 1, at + _PAIR
            start, base = simd.filled(ring, segment), simd.filled(ring, segment == node)
            a_total = a_total + multiply_add(_ramp(load(index, left + a) - start), a_sloped, base * a_flat)
            b_total = b_total + multiply_add(_ramp(load(index, left + b) - start), b_sloped, base * b_flat)
            c_total = c_total + multiply_add(_ramp(load(index, left + c) - start), c_sloped, base * c_flat)
            d_total = d_total + multiply_add(_ramp(load(index, left + d) - start), d_sloped, base * d_flat)
            segment, vector = (segment + 1, 0) if vector + 1 == vectors else (segment, vector + 1)
        for target, total in ((i, a_total), (j, b_total), (k, c_total), (m, d_total)):
            simd.store_one(values, target, simd.lane_sum(total))


@helper
def _spread_grid_line(
    field: Any, low: int, high: int, rows: Any, local: Any, ring: Any, columns: Any, values: Any
) -> None:
    table, index, _, spans, _, _ = field
    vectors, height, is_whole = table.shape[2], table.shape[3], not len(columns)
    for i in range(len(values)):
        column = i if is_whole else np.int64(load_one(columns, i))
        node, value = np.int64(load_one(spans, 3 * column)), simd.filled(ring, load_one(values, i))
        segment, vector, end = node, 0, node + load_one(spans, 3 * column + 1)
        while segment < end:
            left, at, row = (
                column + vector * LANES,
                ((segment * vectors + vector) * height + low) * _PAIR,
                low,
            )
            flat, sloped = value * (segment == node), value * _ramp(load(index, left) - segment)
            while row < high:
                place = load_one(rows, row) + left
                added = multiply_add(flat, load(local, at), load(ring, place))
                simd.store(ring, place, multiply_add(sloped, load(local, at + LANES), added))
                row, at = row + 1, at + _PAIR
            segment, vector = (segment + 1, 0) if vector + 1 == vectors else (segment, vector + 1)


@helper
def _sweep(
    field: Any, starts: Any, columns: Any, part: int, parts: int, image: Any, values: Any, spreads: bool
) -> None:
    """Blur one thread's share of the lines; or with `spreads`, of the image's rows."""
    table, index, _, _, half, reflect = field
    (count, width), height = image.shape, table.shape[3]
    first, end, reach = count * part // parts, count * (part + 1) // parts, height // 2
    pitch = (index.shape[1] // LANES + 1) * LANES
    ring, rows = (
        simd.aligned(np.zeros((height + 1) * pitch + LANES, image.dtype)),
        np.empty(2 * height, np.int64),
    )
    local = simd.aligned(
        np.zeros(table[0, : max(table.shape[1] - 2, 1)].size * (len(index) == 1) + LANES, image.dtype)
    )
    for line in range(first - 2 * reach + spreads * reach, end + spreads * reach):
        row = line - reach if spreads else line + reach
        held = ring[row % height * pitch :]
        if not spreads and 0 <= row < count:
            simd.copy(image, row * width, held, half, width)
            for i in range(half * reflect):
                held[half - 1 - i], held[half + width + i] = held[half + i], held[half + width - 1 - i]
        if (0 if spreads else first) <= line < count and starts[line] < starts[line + 1]:
            low, high = _prepare_line(
                field, line, first * spreads, end if spreads else count, pitch, rows, local
            )
            chosen = slice(starts[line], starts[line + 1])
            if len(index) > 1:
                _map_line(field, line, low, high, rows, ring, columns[chosen], values[chosen], spreads)
            elif spreads:
                _spread_grid_line(field, low, high, rows, local, ring, columns[chosen], values[chosen])
            else:
                _grid_line(field, low, high, rows, local, ring, columns[chosen], values[chosen])
        if spreads and first <= row:
            for i in range(half * reflect):
                held[half + i] += held[half - 1 - i]
                held[half + width - 1 - i] += held[half + width + i]
            simd.copy(held, half, image, row * width, width)
            simd.clear(held, 0, pitch)


@threaded
def apply(field: Any, starts: Any, columns: Any, parts: int, images: Any, values: Any, spreads: bool) -> None:
    for task in prange(len(images) * parts):
        item, part = divmod(np.int64(task), parts)
        _sweep(field, starts, columns, part, parts, images[item], values[item], spreads)
