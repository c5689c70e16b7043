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
_CHUNK = 16  # A plane's columns are summed this many at a time, within the first-level cache.
_PATCH, _TILE = 8, 64  # The sides of the pixels that share planes in the first and the second-level cache.
_PAD = 4  # Columns of zeros on either side of a view.
_VIEWS_SHARE = 1 / 16  # The views that are added in one pass take about this share of the volume's memory.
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
    view_shape = max(len(arc.slides) for arc in arcs), columns + -columns % OCTET + 2 * _PAD, pitch
    planes_shape = (
        max(len(arc.spans) for arc in arcs),
        max(int(arc.spans.max()) for arc in arcs),
        max(int(np.diff(own).max()) for own in rows) | LANES,
    )
    at_once = min(max(int(_VIEWS_SHARE * depth * height * width / math.prod(view_shape)), 2), len(arcs))
    views, planes = _zeros(at_once, *view_shape), _zeros(at_once, *planes_shape)
    volume, table, threads = _zeros(depth, height, width), _lanczos_table(), torch.get_num_threads()

    for first in range(0, len(arcs), at_once):
        batch, own_rows = arcs[first : first + at_once], rows[first : first + at_once]
        for arc, own, held in zip(batch, own_rows, views, strict=False):
            done = 0
            for pictures in filtered(arc):
                part = slice(done, done := done + len(pictures))
                _rebin(pictures, columns, arc.to_views[part], arc.axis_plane, own.min(), table, held[part])
        maps, first_rows = np.stack([arc.from_voxels for arc in batch]), np.zeros(planes.shape[:2], np.int64)
        for number, band in enumerate(bands):
            for place, (arc, own) in enumerate(zip(batch, own_rows, strict=True)):
                first_rows[place, : len(arc.spans)] = own[number, :, 0]
                geometry = arc.to_views, axis_depths[arc.views], arc.spans, own[number] - own.min()
                _sum_views(views[place], *geometry, threads, planes[place])
            target = volume[band.start : band.stop].reshape(height, width, -1)
            _add_planes(planes, maps, first_rows, is_wanted, band.start, threads, target)
    for band in bands:
        _put_slices_first(volume[band.start : band.stop])
    return volume[: shape[0]]


def _zeros(*shape: int) -> Array:
    return zeros(torch.empty(0, dtype=torch.float32, device="cpu"), shape).numpy()


def _whole_vectors(rows: Array) -> Array:
    """Return the first and the end row of whole vectors that hold these ranges, and the row after each."""
    return ((rows + np.array([-0.01, 1.01])) // LANES + np.array([0, 1])).astype(np.int64) * LANES


@threaded
def _rebin(
    pictures: Any, columns: int, to_views: Any, axis_plane: int, first_row: int, table: Any, views: Any
) -> None:
    """Resample each view's rows to those of its arc, and lay it out as columns."""
    blocks = -(-views.shape[2] // _TILE)
    for task in prange(len(pictures) * blocks):
        view, block = task // blocks, task % blocks * _TILE
        _rebin_rows(pictures[view], columns, to_views[view], axis_plane, first_row, block, table, views[view])


@helper
def _rebin_rows(
    picture: Any, columns: int, to_view: Any, plane: int, first_row: int, block: int, table: Any, view: Any
) -> None:
    """Eight columns share their weights. The rows of `picture` must hold whole groups of eight."""
    (rows, width), pitch, square = picture.shape, view.shape[1], np.empty(OCTET * OCTET, np.float32)
    scale, place, height = to_view[:, 0] + plane * to_view[:, 3]
    end = min(block + _TILE, pitch)
    for first in range(0, columns, OCTET):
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
                        values = simd.load_octet(picture, (low + tap) * width + first)
                        total = simd.multiply_add(values, simd.load_one(table, weights + tap), total)
                simd.store(square, row * OCTET, total)
            simd.transpose_octets(square, 0, OCTET, view, (_PAD + first) * pitch + top, pitch)
    view[_PAD + columns :, block:end] = 0


@inlined
def _spline(fraction: float, scale: float) -> tuple[Any, Any, Any, Any]:
    """Return the cubic B-spline's four weights, times `scale`."""
    after, before, sixth = np.float32(fraction), np.float32(1 - fraction), np.float32(scale * (1 / 6))
    four, six, three = np.float32(4), np.float32(6), np.float32(3)
    return (
        sixth * before * before * before,
        sixth * (four + after * after * (three * after - six)),
        sixth * (four + before * before * (three * before - six)),
        sixth * after * after * after,
    )


@inlined
def _weighted(values: Any, places: Any, shift: int, weights: Any) -> Any:
    """Return the weighted sum of the four vectors that lie `shift` beyond `places`."""
    total = lanes.load(values, places[0] + shift) * weights[0]
    total = simd.multiply_add(lanes.load(values, places[1] + shift), weights[1], total)
    total = simd.multiply_add(lanes.load(values, places[2] + shift), weights[2], total)
    return simd.multiply_add(lanes.load(values, places[3] + shift), weights[3], total)


@threaded
def _sum_views(
    views: Any, to_views: Any, axis_depths: Any, spans: Any, rows: Any, threads: int, planes: Any
) -> None:
    """Back-project an arc's views onto these `rows` of its planes. Each row is a problem in two dimensions."""
    for thread in prange(threads):
        for chunk in range(np.int64(thread) * _CHUNK, planes.shape[1], threads * _CHUNK):
            _sum_chunk(views, to_views, axis_depths, spans, rows, chunk, planes)


@helper
def _sum_chunk(
    views: Any, to_views: Any, axis_depths: Any, spans: Any, rows: Any, chunk: int, planes: Any
) -> None:
    (_, count, pitch), (_, breadth, length) = views.shape, planes.shape
    for plane in range(len(spans)):
        first, end = max(chunk, spans[plane, 0]), min(chunk + _CHUNK, spans[plane, 1])
        first_row, run = rows[plane, 0], rows[plane, 1] - rows[plane, 0]
        simd.clear(planes, (plane * breadth + first) * length, (end - first) * length)
        for view in range(len(to_views)):
            scale, per_scale = to_views[view, 0, 0] + plane * to_views[view, 0, 3], to_views[view, 0, 1]
            place, per_place = to_views[view, 1, 0] + plane * to_views[view, 1, 3], to_views[view, 1, 1]
            for column in range(first, end):
                inverse = 1 / (scale + column * per_scale)
                position = (place + column * per_place) * inverse + _PAD
                if not 1 <= position < count - 2:
                    continue
                near = int(position)
                weights = _spline(position - near, (axis_depths[view] * inverse) ** 2)
                at, to = (view * count + near) * pitch + first_row, (plane * breadth + column) * length
                places = at - pitch, at, at + pitch, at + 2 * pitch
                for z in range(0, run, LANES):
                    lanes.store(planes, to + z, lanes.load(planes, to + z) + _weighted(views, places, z, weights))


@threaded
def _add_planes(
    planes: Any, maps: Any, first_rows: Any, is_wanted: Any, first_slice: int, threads: int, band: Any
) -> None:
    """Add some arcs to a band: by a B-spline between planes, and bilinearly within them, as from a view."""
    across = -(-band.shape[1] // _TILE)
    for thread in prange(threads):
        for tile in range(np.int64(thread), -(-band.shape[0] // _TILE) * across, threads):
            corner = tile // across * _TILE, tile % across * _TILE
            _add_to_tile(planes, maps, first_rows, is_wanted, first_slice, corner, band)


@helper
def _add_to_tile(
    planes: Any, maps: Any, first_rows: Any, is_wanted: Any, first_slice: int, corner: Any, band: Any
) -> None:
    (height, width, depth), (_, count, breadth, length) = band.shape, planes.shape
    blends = simd.aligned(np.zeros(_PATCH * length + 4 * LANES, np.float32))
    starts, strides = np.empty(_PATCH), np.empty(_PATCH)
    for top in range(corner[0], min(corner[0] + _TILE, height), _PATCH):
        for left in range(corner[1], min(corner[1] + _TILE, width), _PATCH):
            right = min(left + _PATCH, width)
            for arc in range(len(maps)):
                for y in range(top, min(top + _PATCH, height)):
                    # All of a row's blends are stored before any is read, or each read would wait for one.
                    for x in range(left, right):
                        if not is_wanted[y, x]:
                            continue
                        closeness = 1 / _at(maps, arc, 0, first_slice, y, x)
                        column = _at(maps, arc, 1, first_slice, y, x) * closeness
                        row = _at(maps, arc, 2, first_slice, y, x) * closeness
                        place = _at(maps, arc, 3, first_slice, y, x) * closeness
                        stride, near, plane = maps[arc, 2, 1] * closeness, int(column), int(place)
                        low = math.floor(row) & -LANES
                        starts[x - left], strides[x - left] = row - low, stride
                        weights, share = _spline(place - plane, closeness**2), np.float32(column - near)
                        at, step = ((arc * count + plane) * breadth + near) * length + low, breadth * length
                        places = (
                            at - step - first_rows[arc, plane - 1],
                            at - first_rows[arc, plane],
                            at + step - first_rows[arc, plane + 1],
                            at + 2 * step - first_rows[arc, plane + 2],
                        )
                        for z in range(0, int(row - low + (depth - 1) * stride + 1.005) + 1, LANES):
                            one = _weighted(planes, places, z, weights)
                            other = _weighted(planes, places, z + length, weights)
                            lanes.store(blends, (x - left) * length + z, simd.multiply_add(other - one, share, one))
                    for x in range(left, right):
                        if is_wanted[y, x]:
                            at, to = (x - left) * length, (y * width + x) * depth
                            _add_resampled(blends, at + starts[x - left], strides[x - left], band, to, depth)


@inlined
def _at(maps: Any, arc: int, line: int, z: int, y: int, x: int) -> float:
    return maps[arc, line, 0] + maps[arc, line, 1] * z + maps[arc, line, 2] * y + maps[arc, line, 3] * x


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
