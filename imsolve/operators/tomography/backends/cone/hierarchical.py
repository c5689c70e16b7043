"""FDK's back projection in two steps: from each arc's views to its planes, and from those to the voxels.

Every array has z fastest, so that the geometry is worked out once for a run of vectors. The volume is held
as bands of (rows, columns, slices) until the last arc has been added. `arcs.py` has the geometry.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import torch
from numba import prange

from .....base.arguments import Array, Shape
from ....compiled import lanes, simd
from ....compiled.jit import helper, inlined, threaded
from ....compiled.simd import LANES, OCTET
from ....large import zeros
from . import tiles
from .arcs import Arc

_BAND = 128  # Slices. Thinner bands repeat the geometry more often, and thicker ones need larger planes.
_TILE = 32  # Pixels of a square of this side share their planes in the cache.
_REBINNED_ROWS = 64  # For each task of a thread.
_PAD = 4  # Columns of zeros on either side of a view.
_MOST_ARCS, _MOST_VIEWS = 3, 96  # So many are held, and added in one pass over the volume.
_PHASES, _TAPS = 64, 6


def _lanczos_table() -> Array:
    """Return the weights of six rows, for each place between the third and the fourth."""
    distances = np.arange(_TAPS) - (_TAPS // 2 - 1) - np.arange(_PHASES)[:, None] / _PHASES
    weights = np.sinc(distances) * np.sinc(distances / (_TAPS // 2))
    return (weights / weights.sum(1, keepdims=True)).astype(np.float32)


def back_project(
    filtered: Callable[[Arc], Iterable[Array]],
    arcs: list[Arc],
    axis_depths: Array,
    columns: int,
    is_wanted: Array,
    shape: Shape,
) -> Array:
    """Return the volume, in the pixels that are wanted. `filtered` yields an arc's views, a few at a time."""
    depth, height, width = tiles.rounded_up(shape[0]), *shape[1:]
    side = tiles.rounded_up(math.ceil(depth / math.ceil(depth / _BAND)))
    bands = [range(first, min(first + side, depth)) for first in range(0, depth, side)]
    rows = [np.stack([_whole_vectors(arc.rows_for(band)) for band in bands]) for arc in arcs]
    pitch = max(int(np.ptp(own)) for own in rows) | LANES  # Columns then fall into different cache sets.
    view_shape = max(len(arc.slides) for arc in arcs), columns + 2 * _PAD, pitch
    # A sample lies at plane · plane step + column · column step + row, though a plane holds only some rows.
    column_step = max(int(np.diff(own).max()) for own in rows) | LANES
    plane_step = (max(int(arc.spans.max()) for arc in arcs) * column_step + pitch) | LANES
    steps, size = (plane_step, column_step), max(len(arc.spans) for arc in arcs) * plane_step
    at_once = min(max(_MOST_VIEWS // view_shape[0], 1), _MOST_ARCS)
    views, planes = _zeros(at_once, *view_shape), _zeros(at_once, size)
    volume, table, threads = _zeros(depth, height, width), _lanczos_table(), torch.get_num_threads()

    for first in range(0, len(arcs), at_once):
        batch, own_rows = arcs[first : first + at_once], rows[first : first + at_once]
        for arc, own, held in zip(batch, own_rows, views, strict=False):
            done = 0
            for pictures in filtered(arc):
                part = slice(done, done := done + len(pictures))
                _rebin(pictures, arc.to_views[part], arc.axis_plane, own.min(), table, held[part])
        for number, band in enumerate(bands):
            maps = np.stack([arc.from_voxels for arc in batch])
            maps[:, :, 0] += band.start * maps[:, :, 1]
            for place, (arc, own) in enumerate(zip(batch, own_rows, strict=True)):
                maps[place, 2] -= own.min() * maps[place, 0]
                geometry = arc.to_views, axis_depths[arc.views], arc.spans, own[number] - own.min()
                _sum_views(views[place], *geometry, steps, threads, planes[place])
            target = volume[band.start : band.stop].reshape(height, width, -1)
            _add_planes(planes, steps, maps, is_wanted, threads, target)
    for band in bands:
        _put_slices_first(volume[band.start : band.stop])
    return volume[: shape[0]]


def _zeros(*shape: int) -> Array:
    return zeros(torch.empty(0, dtype=torch.float32, device="cpu"), shape).numpy()


def _whole_vectors(rows: Array) -> Array:
    """Return the first and the end row of whole vectors that hold these ranges, and the row after each."""
    return ((rows + np.array([-0.01, 1.01])) // LANES + np.array([0, 1])).astype(np.int64) * LANES


@threaded
def _rebin(pictures: Any, to_views: Any, axis_plane: int, first_row: int, table: Any, views: Any) -> None:
    """Resample each view's rows to those of its arc, and lay it out as columns."""
    blocks = -(-views.shape[2] // _REBINNED_ROWS)
    for task in prange(len(pictures) * blocks):
        view, block = task // blocks, task % blocks * _REBINNED_ROWS
        _rebin_rows(pictures[view], to_views[view], axis_plane, first_row, block, table, views[view])


@helper
def _rebin_rows(
    picture: Any, to_view: Any, plane: int, first_row: int, block: int, table: Any, view: Any
) -> None:
    """Eight columns share their weights."""
    (rows, columns), pitch, square = picture.shape, view.shape[1], np.empty(OCTET * OCTET, np.float32)
    scale, place, height = to_view[:, 0] + plane * to_view[:, 3]
    end = min(block + _REBINNED_ROWS, pitch)
    for group in range(0, columns, OCTET):
        first = min(group, columns - OCTET)
        # The ray of the middle one crosses the axis's plane in this column of the arc.
        middle = first + (OCTET - 1) / 2
        column = (place - middle * scale) / (middle * to_view[0, 1] - to_view[1, 1])
        inverse = _PHASES / (scale + column * to_view[0, 1])
        stride = to_view[2, 2] * inverse
        start = (height + column * to_view[2, 1]) * inverse + first_row * stride + 0.5
        for top in range(block, end, OCTET):
            for row in range(OCTET):
                position = math.floor(start + (top + row) * stride)
                low, weights = position // _PHASES - (_TAPS // 2 - 1), position % _PHASES * _TAPS
                total = simd.zero_octet(picture)
                for tap in range(_TAPS):
                    if 0 <= low + tap < rows:
                        values = simd.load_octet(picture, (low + tap) * columns + first)
                        total = simd.multiply_add(values, simd.load_one(table, weights + tap), total)
                simd.store(square, row * OCTET, total)
            simd.transpose_octets(square, 0, OCTET, view, (_PAD + first) * pitch + top, pitch)


@inlined
def _store_spline(weights: Any, fraction: Any, scale: Any) -> None:
    """Store the cubic B-spline's four weights for each lane, times `scale`, as four vectors."""
    after, before, sixth = fraction, 1 - fraction, scale * (1 / 6)
    lanes.store(weights, 0, sixth * before * before * before)
    lanes.store(weights, LANES, sixth * (4 + after * after * (3 * after - 6)))
    lanes.store(weights, 2 * LANES, sixth * (4 + before * before * (3 * before - 6)))
    lanes.store(weights, 3 * LANES, sixth * after * after * after)


@inlined
def _spline_of(weights: Any, lane: int) -> tuple[Any, Any, Any, Any]:
    return (
        simd.load_one(weights, lane),
        simd.load_one(weights, lane + LANES),
        simd.load_one(weights, lane + 2 * LANES),
        simd.load_one(weights, lane + 3 * LANES),
    )


@inlined
def _weighted(values: Any, at: int, step: int, weights: Any) -> Any:
    """Return the weighted sum of four vectors, which lie `step` apart from `at` on."""
    total = lanes.load(values, at) * weights[0]
    total = simd.multiply_add(lanes.load(values, at + step), weights[1], total)
    total = simd.multiply_add(lanes.load(values, at + 2 * step), weights[2], total)
    return simd.multiply_add(lanes.load(values, at + 3 * step), weights[3], total)


@threaded
def _sum_views(
    views: Any, to_views: Any, axis_depths: Any, spans: Any, rows: Any, steps: Any, threads: int, planes: Any
) -> None:
    """Back-project an arc's views onto these `rows` of its planes. No row depends on another."""
    for thread in prange(threads):
        for chunk in range(np.int64(thread) * LANES, spans[:, 1].max(), threads * LANES):
            _sum_chunk(views, to_views, axis_depths, spans, rows, steps, chunk, planes)


@helper
def _sum_chunk(
    views: Any, to_views: Any, axis_depths: Any, spans: Any, rows: Any, steps: Any, chunk: int, planes: Any
) -> None:
    """Do so for one vector of columns, whose sums stay in the first-level cache."""
    (_, count, pitch), (plane_step, column_step) = views.shape, steps
    weights, places = np.empty(4 * LANES, np.float32), np.empty(LANES, np.int32)
    columns = simd.lane_numbers(weights) + chunk
    for plane in range(len(spans)):
        first, end = max(spans[plane, 0] - chunk, 0), min(spans[plane, 1] - chunk, LANES)
        if first >= end:
            continue
        first_row, run = rows[plane, 0], rows[plane, 1] - rows[plane, 0]
        target = plane * plane_step + chunk * column_step + first_row
        simd.clear(planes, target + first * column_step, (end - first) * column_step)
        for view in range(len(to_views)):
            scale, place = to_views[view, 0], to_views[view, 1]
            inverse = 1 / (columns * scale[1] + (scale[0] + plane * scale[3]))
            position = (columns * place[1] + (place[0] + plane * place[3])) * inverse + (_PAD - 1)
            position = simd.minimum(simd.maximum(position, 0), count - 4)  # Beyond the view, zeros are read.
            near, weight = simd.truncate(position), inverse * axis_depths[view]
            _store_spline(weights, position - simd.to_float(weights, near), weight * weight)
            simd.store(places, 0, near)
            for lane in range(first, end):
                at = (view * count + simd.load_one(places, lane)) * pitch + first_row
                to, own = target + lane * column_step, _spline_of(weights, lane)
                for z in range(0, run, LANES):
                    lanes.store(
                        planes, to + z, lanes.load(planes, to + z) + _weighted(views, at + z, pitch, own)
                    )


@threaded
def _add_planes(planes: Any, steps: Any, maps: Any, is_wanted: Any, threads: int, band: Any) -> None:
    """Add some arcs to a band: by a B-spline between planes, and bilinearly within them, as from a view."""
    across = -(-band.shape[1] // _TILE)
    for thread in prange(threads):
        for tile in range(np.int64(thread), -(-band.shape[0] // _TILE) * across, threads):
            _add_to_tile(planes, steps, maps, is_wanted, tile // across * _TILE, tile % across * _TILE, band)


@helper
def _add_to_tile(planes: Any, steps: Any, maps: Any, is_wanted: Any, top: int, left: int, band: Any) -> None:
    (height, width, depth), column_step = band.shape, steps[1]
    blends = simd.aligned(np.zeros((LANES + 1) * column_step + 4 * LANES, np.float32))
    numbers, places = np.empty(7 * LANES, np.float32), np.empty(LANES, np.int32)
    for x in range(left, min(left + _TILE, width), LANES):
        for arc in range(len(maps)):
            for y in range(top, min(top + _TILE, height)):
                first, end = 0, min(LANES, width - x)
                while first < end and not is_wanted[y, x + first]:
                    first += 1
                while first < end and not is_wanted[y, x + end - 1]:
                    end -= 1
                _locate(maps, arc, y, x, steps, numbers, places)
                # All of the pixels' blends are stored before any is read, or each read would wait for one.
                for lane in range(first, end):
                    at, weights = (
                        arc * planes.shape[1] + simd.load_one(places, lane),
                        _spline_of(numbers, lane),
                    )
                    share, start, stride = _bilinear_of(numbers, lane)
                    for z in range(0, int(start + (depth - 1) * stride + 2.005), LANES):
                        one = _weighted(planes, at + z, steps[0], weights)
                        other = _weighted(planes, at + z + column_step, steps[0], weights)
                        lanes.store(
                            blends, lane * column_step + z, simd.multiply_add(other - one, share, one)
                        )
                        simd.prefetch(band, (y * width + x + lane) * depth + z)
                for lane in range(first, end):
                    _, start, stride = _bilinear_of(numbers, lane)
                    to = (y * width + x + lane) * depth
                    _add_resampled(blends, lane * column_step + start, stride, band, to, depth)


@inlined
def _locate(maps: Any, arc: int, y: int, x: int, steps: Any, numbers: Any, places: Any) -> None:
    """Store where a vector of pixels first reads the planes, and the `numbers` with which it interpolates."""
    xs = simd.lane_numbers(numbers) + x
    closeness = 1 / _along(maps, arc, 0, y, xs)
    column, row = _along(maps, arc, 1, y, xs) * closeness, _along(maps, arc, 2, y, xs) * closeness
    place = _along(maps, arc, 3, y, xs) * closeness
    near, low, plane = simd.truncate(column), simd.truncate(row * (1 / LANES)) * LANES, simd.truncate(place)
    simd.store(places, 0, (plane - 1) * steps[0] + near * steps[1] + low)
    _store_spline(numbers, place - simd.to_float(numbers, plane), closeness * closeness)
    lanes.store(numbers, 4 * LANES, column - simd.to_float(numbers, near))
    lanes.store(numbers, 5 * LANES, row - simd.to_float(numbers, low))
    lanes.store(numbers, 6 * LANES, closeness * maps[arc, 2, 1])


@inlined
def _bilinear_of(numbers: Any, lane: int) -> tuple[Any, Any, Any]:
    """Return a pixel's share of the next column, the row of its first slice, and the rows for each slice."""
    start, stride = simd.load_one(numbers, 5 * LANES + lane), simd.load_one(numbers, 6 * LANES + lane)
    return simd.load_one(numbers, 4 * LANES + lane), np.float64(start), np.float64(stride)


@inlined
def _along(maps: Any, arc: int, line: int, y: int, xs: Any) -> Any:
    return xs * maps[arc, line, 3] + (maps[arc, line, 0] + maps[arc, line, 2] * y)


@inlined
def _add_resampled(values: Any, start: float, stride: float, out: Any, to: int, count: int) -> None:
    """Set out[to + i] += values(start + i · stride), by linear interpolation."""
    position, advance = int(start * lanes.ONE), int(LANES * stride * lanes.ONE)
    offsets = lanes.lane_offsets(np.float32(stride))
    here, onward = lanes.same_fraction(position), lanes.same_fraction(advance)
    is_near = stride * (LANES - 1) < simd.WINDOW - 2
    for at in range(to, to + count, LANES):
        base, places = position >> lanes.BITS, here + offsets
        indices = lanes.whole(places)
        if is_near:
            below, above = simd.lookup(values, base, indices), simd.lookup(values, base, indices + 1)
        else:
            below, above = simd.gather(values, base, indices), simd.gather(values, base + 1, indices)
        share = lanes.one_plus_fraction(places) - 1
        lanes.store(out, at, simd.multiply_add(share, above - below, below + lanes.load(out, at)))
        position, here = position + advance, lanes.fraction(here + onward)


@threaded
def _put_slices_first(band: Any) -> None:
    """Reorder a band from (rows, columns, slices) to its own shape, in place."""
    depth, height, width = band.shape
    values = band.reshape(-1)
    for y in prange(height):
        at = np.int64(y) * width * depth
        tiles.transpose(values[at : at + width * depth].copy(), 0, depth, width, depth, values, at, width)
    _swap_leading_axes(values, height, depth, width)


@helper
def _swap_leading_axes(values: Any, height: int, depth: int, width: int) -> None:
    """Reorder (height, depth, width) to (depth, height, width), by moving each cycle of lines round once."""
    is_placed, spare = np.zeros(height * depth, np.bool_), np.empty(width, np.float32)
    for first in range(len(is_placed)):
        if is_placed[first]:
            continue
        simd.copy(values, first * width, spare, 0, width)
        line, origin = first, first % height * depth + first // height
        while origin != first:
            simd.copy(values, origin * width, values, line * width, width)
            is_placed[origin] = True
            line, origin = origin, origin % height * depth + origin // height
        simd.copy(spare, 0, values, line * width, width)
