"""Resample one column of values into another at an even stride, a vector at a time and with no gather.

Neighbours lie within a short window, which is loaded and permuted. Columns lie in flat float32 arrays,
with `GAP` zeros between them, so that a vector may overhang either end.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ....compiled import lanes, simd
from ....compiled.jit import inlined
from ....compiled.lanes import BITS, ONE
from ....compiled.simd import LANES

GAP = 3 * LANES
SLACK = 2 * GAP  # Before the first column and after the last, for windows whose far lanes are not used.


@inlined
def _fixed(position: float) -> int:
    return math.floor(position * ONE + 0.5)


@inlined
def _reach(start: float, inverse: float, length: int, count: int) -> tuple[int, int]:
    """Return the first and the end of the i in [0, count) with −1 < start + i / inverse < length."""
    first, last = max((-1 - start) * inverse, -1.0), min((length - start) * inverse, count)
    return (int(first + 1), math.ceil(last)) if first < last else (0, 0)


@inlined
def interpolate(
    out: Any,
    at: int,
    count: int,
    source: Any,
    one: int,
    other: int,
    length: int,
    shares: Any,
    start: float,
    stride: float,
) -> None:
    """Set out[at + i] += c(start + i · stride),
    where c blends the columns at `one` and `other` by `shares`.
    """
    first, end = _reach(start, 1 / stride, length, count)
    a, b = np.float32(shares[0]), np.float32(shares[1])
    if first >= end:
        return
    if stride > 2:
        for i in range(first, end):
            position = start + i * stride
            low = math.floor(position)
            below = a * source[one + low] + b * source[other + low]
            above = a * source[one + low + 1] + b * source[other + low + 1]
            out[at + i] += below + (position - low) * (above - below)
        return
    first &= -LANES
    position, advance = _fixed(start + first * stride), _fixed(LANES * stride)
    offsets, here, onward = (
        lanes.lane_offsets(np.float32(stride)),
        lanes.same_fraction(position),
        lanes.same_fraction(advance),
    )
    if stride * (LANES - 1) < LANES - 2:  # One vector then holds all that is needed.
        for place in range(at + first, at + end, LANES):
            base, places = position >> BITS, here + offsets
            indices, window = lanes.whole(places), _blend(source, one + base, other + base, a, b)
            _add_between(
                out, place, lanes.permute(window, indices), lanes.permute(window, indices + 1), places
            )
            position, here = position + advance, lanes.fraction(here + onward)
    elif stride <= 1:
        for place in range(at + first, at + end, LANES):
            base, places = position >> BITS, here + offsets
            indices = lanes.whole(places)
            below = lanes.permute(_blend(source, one + base, other + base, a, b), indices)
            above = lanes.permute(_blend(source, one + base + 1, other + base + 1, a, b), indices)
            _add_between(out, place, below, above, places)
            position, here = position + advance, lanes.fraction(here + onward)
    else:
        for place in range(at + first, at + end, LANES):
            base, places = position >> BITS, here + offsets
            indices = lanes.whole(places)
            low, high = (
                _blend(source, one + base, other + base, a, b),
                _blend(source, one + base + LANES, other + base + LANES, a, b),
            )
            _add_between(
                out,
                place,
                lanes.permute_two(low, high, indices),
                lanes.permute_two(low, high, indices + 1),
                places,
            )
            position, here = position + advance, lanes.fraction(here + onward)


@inlined
def _blend(source: Any, one: int, other: int, a: Any, b: Any) -> Any:
    return simd.multiply_add(lanes.load(source, one), a, lanes.load(source, other) * b)


@inlined
def _add_between(out: Any, place: int, below: Any, above: Any, places: Any) -> None:
    share = lanes.one_plus_fraction(places) - 1
    lanes.store(out, place, simd.multiply_add(share, above - below, below + lanes.load(out, place)))


@inlined
def _hats(source: Any, at: int, places: Any, spacing: Any) -> Any:
    """Return Σ value · max(0, 1 − distance) over the two values round each place, which lie `spacing` ≥ 1
    apart.
    """
    indices, offset = lanes.whole(places), lanes.one_plus_fraction(places) - 1
    below = simd.maximum(simd.multiply_add(offset, -spacing, 1), 0)
    above = simd.maximum(simd.multiply_add(offset, spacing, np.float32(1) - spacing), 0)
    next_ones = lanes.permute(lanes.load(source, at + 1), indices)
    return simd.multiply_add(lanes.permute(lanes.load(source, at), indices), below, next_ones * above)


@inlined
def spread(
    out: Any,
    one: int,
    other: int,
    length: int,
    shares: Any,
    source: Any,
    at: int,
    count: int,
    start: float,
    spacing: float,
    twin: int,
) -> None:
    """Apply the adjoint of `interpolate`, as a gather: the values from `at` on lie at start + i · spacing.

    `spacing` must be at least one, so that each place in `out` takes two values. A denser column is split
    into interleaved ones. With `twin`, a second column lies that much further on in `source`, half a spacing
    higher.
    """
    first, end = max(start - 1, -1.0), min(start + (count - 0.5) * spacing + 1, length)
    if first >= end:
        return
    first, end, inverse = int(first + 1) & -LANES, math.ceil(end), 1 / spacing
    a, b, gap = np.float32(shares[0]), np.float32(shares[1]), np.float32(spacing)
    position, advance = _fixed((first - start) * inverse), _fixed(LANES * inverse)
    offsets, here, onward = (
        lanes.lane_offsets(np.float32(inverse)),
        lanes.same_fraction(position),
        lanes.same_fraction(advance),
    )
    if not twin:
        for place in range(first, end, LANES):
            _add_to_both(
                out,
                one + place,
                other + place,
                a,
                b,
                _hats(source, at + (position >> BITS), here + offsets, gap),
            )
            position, here = position + advance, lanes.fraction(here + onward)
    else:
        there = lanes.same_fraction(position - ONE // 2)
        for place in range(first, end, LANES):
            values = _hats(source, at + (position >> BITS), here + offsets, gap)
            values = values + _hats(source, at + twin + ((position - ONE // 2) >> BITS), there + offsets, gap)
            _add_to_both(out, one + place, other + place, a, b, values)
            position, here, there = (
                position + advance,
                lanes.fraction(here + onward),
                lanes.fraction(there + onward),
            )


@inlined
def _add_to_both(out: Any, one: int, other: int, a: Any, b: Any, values: Any) -> None:
    lanes.store(out, one, simd.multiply_add(values, a, lanes.load(out, one)))
    lanes.store(out, other, simd.multiply_add(values, b, lanes.load(out, other)))


@inlined
def scatter(
    out: Any,
    one: int,
    other: int,
    length: int,
    shares: Any,
    source: Any,
    at: int,
    count: int,
    start: float,
    stride: float,
) -> None:
    """Apply the adjoint of `interpolate`, one value at a time."""
    first, end = _reach(start, 1 / stride, length, count)
    for i in range(first, end):
        position = start + i * stride
        low = math.floor(position)
        for place, part in ((low, 1 - (position - low)), (low + 1, position - low)):
            out[one + place] += shares[0] * part * source[at + i]
            out[other + place] += shares[1] * part * source[at + i]
