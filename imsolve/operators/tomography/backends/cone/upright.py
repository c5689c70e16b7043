"""Joseph's model for detectors whose columns run along z, as in circular and helical scans.

All rays of one detector column share their path in the xy plane. At each step they blend the same two columns
of voxels, and sample the blend at an even stride along z. So both the volume and the projections are laid out
as columns: the volume a tile at a time, and the projections a group of views at a time.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np
import torch
from numba import prange
from torch import Tensor

from .....base.arguments import Array, Rows
from ....compiled.jit import exact, host_array, inlined, serial, threaded
from ....compiled.simd import LANES
from ...cone_geometry import TIE, ConeGeometry
from . import columns, tiles
from .columns import GAP, SLACK
from .general import ahead, clipped

_GROUP_BYTES, _LEAST_GROUP = 2**23, 24  # Each group of views lays the whole volume out again.
_MOST_LEVELS = 5  # Rows that lie closer still, near the source, are spread one by one.


def view_groups(views: int, view_bytes: int) -> list[slice]:
    count = -(-views // max(_GROUP_BYTES // view_bytes, _LEAST_GROUP))
    return [slice(views * part // count, views * (part + 1) // count) for part in range(count)]


def aligned_empty(rows: int, columns: int) -> Array:
    """Return float32 in which no vector straddles two cache lines. torch aligns its memory so."""
    return torch.empty(rows, columns, dtype=torch.float32, device="cpu").numpy()


class UprightCone:
    def __init__(self, geometry: ConeGeometry, boxes: Rows | None = None) -> None:
        self._geometry, self._sizes = geometry, np.array(geometry.voxel_size)
        self._boxes = tiles.boxes(geometry.volume_shape) if boxes is None else boxes
        # The kernels count rows upwards. Where the detector's run down, they start from its last.
        self._rays, self._flips = geometry.rays.copy(), geometry.rays[:, 3, 0] < 0
        self._rays[self._flips, 1] += (geometry.detector_shape[0] - 1) * self._rays[self._flips, 3]
        self._rays[self._flips, 3] *= -1

    def select(self, views: Rows) -> UprightCone:
        return UprightCone(self._geometry[views], self._boxes)

    @cached_property
    def _levels(self) -> int:
        """A detector column is split into 1, 2, 4, ... interleaved ones, until none is denser than the
        voxels.
        """
        source, first, column, row = self._rays[:, :, None].transpose(1, 0, 2, 3)
        corners = np.array(list(np.ndindex(1, 2, 2))) * (np.array(self._geometry.volume_shape) + 1) - 1
        normal = column[..., :0:-1] * (1, -1)
        # The share of the way to the detector at which each corner lies.
        shares = np.sum((corners - source)[..., 1:] * normal, -1) / np.sum(first[..., 1:] * normal, -1)
        least_stride = max(float((shares * row[..., 0]).min()), 2.0 ** (1 - _MOST_LEVELS))
        return 1 + max(math.ceil(-math.log2(least_stride)), 0)

    def project(self, images: Tensor) -> Tensor:
        scan, parts = self._geometry, min(torch.get_num_threads(), len(self._boxes))
        rows, count = scan.detector_shape
        pitch = tiles.rounded_up(rows) | LANES
        groups = view_groups(len(scan), 4 * count * pitch)
        # NumPy asks for huge pages, where torch does not, so that its fresh arrays fill several times sooner.
        out = np.empty((len(images), len(scan), rows, count), np.float32)
        sums = aligned_empty(parts, (groups[-1].stop - groups[-1].start) * count * pitch)
        for volume, projections in zip(host_array(images), out, strict=True):
            for group in groups:
                rays = self._rays[group]
                _project(
                    volume.reshape(-1), scan.volume_shape, self._boxes, rays, scan.detector_shape, pitch, sums
                )
                _gather_views(sums, pitch, rays, self._sizes, self._flips[group], projections[group])
        return torch.from_numpy(out)

    def back_project(self, sinograms: Tensor) -> Tensor:
        scan, parts = self._geometry, min(torch.get_num_threads(), len(self._boxes))
        rows, count = scan.detector_shape
        # Where each level starts within a detector column's values; the last entry is their length.
        layout = np.cumsum([0, *((-(-rows >> level) + GAP) << level for level in range(self._levels))])
        groups = view_groups(len(scan), 4 * count * int(layout[-1]))
        out = np.empty((len(sinograms), *scan.volume_shape), np.float32)
        values = np.zeros((groups[-1].stop - groups[-1].start) * count * layout[-1] + 2 * SLACK, np.float32)
        for projections, volume in zip(host_array(sinograms), out, strict=True):
            for group in groups:
                rays, target = self._rays[group], (scan.volume_shape, volume.reshape(-1))
                _lay_out_views(projections[group], rays, self._sizes, self._flips[group], layout, values)
                _back_project(
                    values, layout, rays, scan.detector_shape, self._boxes, parts, group.start > 0, *target
                )
        return torch.from_numpy(out)


@inlined
def _columns_through(rays: Any, view: int, box: Any, count: int) -> tuple[int, int]:
    """Return the detector columns between the rays through the tile's corners."""
    least, most = np.inf, -np.inf
    facing = rays[view, 1, 1] * rays[view, 2, 2] - rays[view, 1, 2] * rays[view, 2, 1]
    for corner in range(4):
        y = box[1] - 1 + (corner & 1) * (box[4] + 1) - rays[view, 0, 1]
        x = box[2] - 1 + (corner >> 1) * (box[5] + 1) - rays[view, 0, 2]
        depth = y * rays[view, 2, 2] - x * rays[view, 2, 1]
        if depth * facing <= 0:  # The corner is beside or behind the source.
            return 0, count
        column = (x * rays[view, 1, 1] - y * rays[view, 1, 2]) / depth
        least, most = min(least, column), max(most, column)
    return math.ceil(min(max(least, 0), count)), math.floor(max(min(most, count - 1), -1)) + 1


@inlined
def _path(rays: Any, view: int, column: int, box: Any) -> Any:
    """Return a detector column's way through a tile.

    Its planes; the offsets from plane to plane and across them; its place across, as start and slope; and,
    for each plane further from the source, the rise of its first row and of the stride between its rows.
    """
    y, x = rays[view, 1, 1] + column * rays[view, 2, 1], rays[view, 1, 2] + column * rays[view, 2, 2]
    row_pitch, column_pitch, _ = tiles.pitches(box)
    axis, way, sideways = (1, y, x) if abs(y) > TIE * abs(x) else (2, x, y)
    offsets = (row_pitch, column_pitch) if axis == 1 else (column_pitch, row_pitch)
    source, inverse, width = rays[view, 0, axis] - box[axis], 1 / way, box[6 - axis]
    slope = sideways * inverse
    start = rays[view, 0, 3 - axis] - box[3 - axis] - source * slope
    first, end = ahead(0, box[3 + axis], source, way)
    first, end = clipped(first, end, start, slope, 0, width)
    rise = (rays[view, 1, 0] + column * rays[view, 2, 0]) * inverse
    return first, end, offsets, start, slope, width, source, rise, rays[view, 3, 0] * inverse


@inlined
def _between(start: float, slope: float, plane: int, width: int) -> tuple[int, tuple[float, float]]:
    """Return the first of the two columns of voxels that the path passes between, and their shares."""
    across = start + plane * slope
    near = min(int(across + 1) - 1, width - 1)
    return near, (1 - (across - near), across - near)


@exact
def _project_tile(tile: Any, box: Any, rays: Any, detector: Any, pitch: int, sums: Any) -> None:
    origin, depth = tiles.pitches(box)[2], box[3]
    for view in range(len(rays)):
        height = rays[view, 0, 0] - box[0]
        first_column, end_column = _columns_through(rays, view, box, detector[1])
        for column in range(first_column, end_column):
            first, end, (along, across), start, slope, width, source, rise, widening = _path(
                rays, view, column, box
            )
            at = (view * detector[1] + column) * pitch
            for plane in range(first, end):
                near, shares = _between(start, slope, plane, width)
                one, way = origin + plane * along + near * across, plane - source
                columns.interpolate(
                    sums,
                    at,
                    detector[0],
                    tile,
                    one,
                    one + across,
                    depth,
                    shares,
                    height + way * rise,
                    way * widening,
                )


@exact
def _project_tiles(
    volume: Any, shape: Any, boxes: Any, rays: Any, detector: Any, pitch: int, sums: Any
) -> None:
    tile, last = tiles.buffer(boxes), (boxes[0, 3], boxes[0, 4], boxes[0, 5])
    for box in boxes:
        if (box[3], box[4], box[5]) != last:
            tiles.clear(tile)
            last = box[3], box[4], box[5]
        tiles.exchange(volume, shape, box, tile, True)
        _project_tile(tile, box, rays, detector, pitch, sums)


@threaded
def _project(volume: Any, shape: Any, boxes: Any, rays: Any, detector: Any, pitch: int, sums: Any) -> None:
    """Project the volume. Each thread takes some tiles, and has its own row of `sums`."""
    for task in prange(len(sums)):
        part, own = np.int64(task), sums[task]
        for at in range(len(own)):
            own[at] = 0
        _project_tiles(volume, shape, tiles.share(boxes, part, len(sums)), rays, detector, pitch, own)


@serial
def _scale_rows(picture: Any, rays: Any, view: int, sizes: Any, is_flipped: bool, out: Any) -> None:
    """Multiply each ray by its length between two planes."""
    rows, count = picture.shape
    flat, rises, rise_steps = np.empty((3, count), np.float32)
    for column in range(count):
        y, x = rays[view, 1, 1] + column * rays[view, 2, 1], rays[view, 1, 2] + column * rays[view, 2, 2]
        inverse = 1 / (abs(y) if abs(y) > TIE * abs(x) else abs(x))
        flat[column] = ((y * sizes[1]) ** 2 + (x * sizes[2]) ** 2) * inverse**2
        rises[column] = (rays[view, 1, 0] + column * rays[view, 2, 0]) * sizes[0] * inverse
        rise_steps[column] = rays[view, 3, 0] * sizes[0] * inverse
    for row in range(rows):
        upward, source, target = np.float32(rows - 1 - row if is_flipped else row), picture[row], out[row]
        for column in range(count):
            rise = rises[column] + upward * rise_steps[column]
            target[column] = source[column] * np.sqrt(flat[column] + rise * rise)


@serial
def _gather_view(sums: Any, pitch: int, rays: Any, view: int, sizes: Any, is_flipped: bool, out: Any) -> None:
    (rows, count), picture = out.shape, np.empty_like(out)
    total = sums[0, view * count * pitch : (view + 1) * count * pitch]
    for part in range(1, len(sums)):
        more = sums[part, view * count * pitch : (view + 1) * count * pitch]
        for at in range(len(total)):
            total[at] += more[at]
    first, step = ((rows - 1) * count, -count) if is_flipped else (0, count)
    tiles.transpose(total, 0, pitch, count, rows, picture.reshape(-1), first, step)
    _scale_rows(picture, rays, view, sizes, is_flipped, out)


@threaded
def _gather_views(sums: Any, pitch: int, rays: Any, sizes: Any, flips: Any, out: Any) -> None:
    for view in prange(len(out)):
        _gather_view(sums, pitch, rays, np.int64(view), sizes, flips[view], out[view])


@exact
def _lay_out_view(
    picture: Any, rays: Any, view: int, sizes: Any, is_flipped: bool, layout: Any, values: Any
) -> None:
    (rows, count), scaled = picture.shape, np.empty_like(picture)
    _scale_rows(picture, rays, view, sizes, is_flipped, scaled)
    first, step = ((rows - 1) * count, -count) if is_flipped else (0, count)
    for level in range(len(layout) - 1):
        phases, phase_pitch = 1 << level, (layout[level + 1] - layout[level]) >> level
        for phase in range(min(phases, rows)):
            to = SLACK + view * count * layout[-1] + layout[level] + phase * phase_pitch
            taken = (rows - phase + phases - 1) >> level
            tiles.transpose(
                scaled.reshape(-1), first + phase * step, phases * step, taken, count, values, to, layout[-1]
            )


@threaded
def _lay_out_views(projections: Any, rays: Any, sizes: Any, flips: Any, layout: Any, values: Any) -> None:
    for view in prange(len(projections)):
        _lay_out_view(projections[view], rays, np.int64(view), sizes, flips[view], layout, values)


@exact
def _back_project_tile(values: Any, layout: Any, rays: Any, detector: Any, box: Any, tile: Any) -> None:
    origin, depth, pitch = tiles.pitches(box)[2], box[3], layout[-1]
    for view in range(len(rays)):
        height = rays[view, 0, 0] - box[0]
        first_column, end_column = _columns_through(rays, view, box, detector[1])
        for column in range(first_column, end_column):
            first, end, (along, across), start, slope, width, source, rise, widening = _path(
                rays, view, column, box
            )
            at = SLACK + (view * detector[1] + column) * pitch
            for plane in range(first, end):
                near, shares = _between(start, slope, plane, width)
                one, way = origin + plane * along + near * across, plane - source
                lowest, stride = height + way * rise, way * widening
                if stride >= 1:
                    columns.spread(
                        tile, one, one + across, depth, shares, values, at, detector[0], lowest, stride, 0
                    )
                elif stride * (1 << len(layout) - 2) >= 1:
                    level = 1
                    while stride * (1 << level) < 1:
                        level += 1
                    half, phase_pitch = 1 << level - 1, (layout[level + 1] - layout[level]) >> level
                    for phase in range(half):
                        own, count = at + layout[level] + phase * phase_pitch, phase_pitch - GAP
                        spacing = lowest + phase * stride, 2 * half * stride, half * phase_pitch
                        columns.spread(tile, one, one + across, depth, shares, values, own, count, *spacing)
                else:
                    columns.scatter(
                        tile, one, one + across, depth, shares, values, at, detector[0], lowest, stride
                    )


@exact
def _back_project_tiles(
    values: Any, layout: Any, rays: Any, detector: Any, boxes: Any, adds: bool, shape: Any, volume: Any
) -> None:
    tile = tiles.buffer(boxes)
    for box in boxes:
        tiles.clear(tile)
        if adds:
            tiles.exchange(volume, shape, box, tile, True)
        _back_project_tile(values, layout, rays, detector, box, tile)
        tiles.exchange(volume, shape, box, tile, False)


@threaded
def _back_project(
    values: Any,
    layout: Any,
    rays: Any,
    detector: Any,
    boxes: Any,
    parts: int,
    adds: bool,
    shape: Any,
    volume: Any,
) -> None:
    for part in prange(parts):
        _back_project_tiles(
            values, layout, rays, detector, tiles.share(boxes, np.int64(part), parts), adds, shape, volume
        )
