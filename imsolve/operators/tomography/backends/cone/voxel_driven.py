"""FDK's back projection: each column of voxels samples each filtered view bilinearly,
weighted by 1 / depth².
"""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from numba import prange

from .....base.arguments import Array
from ....compiled.jit import exact, threaded
from . import columns, tiles
from .columns import GAP, SLACK


def add_views(filtered: Array, rays: Array, axis_depths: Array, is_wanted: Array, volume: Array) -> None:
    """Add the views to the float32 `volume`, in the pixels that are wanted. Their rows must run upwards.

    `axis_depths` is the share of the way from the source to the detector at which the weight is one.
    """
    (views, rows, count), boxes = filtered.shape, tiles.boxes(volume.shape)
    values = np.zeros(views * (count + 2) * (rows + GAP) + 2 * SLACK, np.float32)
    _lay_out(filtered, values)
    parts = min(torch.get_num_threads(), len(boxes))
    _add_tiles(
        values, rays, axis_depths, (rows, count), boxes, parts, is_wanted, volume.shape, volume.reshape(-1)
    )


@exact
def _lay_out_view(picture: Any, view: int, values: Any) -> None:
    rows, count = picture.shape
    tiles.transpose(
        picture.reshape(-1),
        0,
        count,
        rows,
        count,
        values,
        SLACK + (view * (count + 2) + 1) * (rows + GAP),
        rows + GAP,
    )


@threaded
def _lay_out(filtered: Any, values: Any) -> None:
    """Lay the views out as columns, with one column of zeros on either side of each view."""
    for view in prange(len(filtered)):
        _lay_out_view(filtered[view], np.int64(view), values)


@exact
def _add_tile(
    values: Any, rays: Any, axis_depths: Any, detector: Any, box: Any, wanted: Any, tile: Any
) -> None:
    (row_pitch, column_pitch, origin), (rows, count), depth = tiles.pitches(box), detector, box[3]
    pitch = rows + GAP
    for view in range(len(rays)):
        (source_z, source_y, source_x), (first_z, first_y, first_x) = rays[view, 0], rays[view, 1]
        (step_z, step_y, step_x), per_row = rays[view, 2], 1 / rays[view, 3, 0]
        facing = first_y * step_x - first_x * step_y
        for row in range(box[4]):
            for place in range(box[5]):
                # The voxels lie at source + t (first + column · step + row · row step).
                y, x = box[1] + row - source_y, box[2] + place - source_x
                inverse = facing / (y * step_x - x * step_y)
                column = (x * first_y - y * first_x) * inverse / facing
                if wanted[row, place] and 0 < inverse < 1e6 and -1 < column < count:
                    near, weight = int(column + 1) - 1, (axis_depths[view] * inverse) ** 2
                    shares = weight * (1 - (column - near)), weight * (column - near)
                    start = ((box[0] - source_z) * inverse - first_z - column * step_z) * per_row
                    at, one = (
                        origin + row * row_pitch + place * column_pitch,
                        SLACK + (view * (count + 2) + 1 + near) * pitch,
                    )
                    columns.interpolate(
                        tile, at, depth, values, one, one + pitch, rows, shares, start, inverse * per_row
                    )


@exact
def _add_some_tiles(
    values: Any,
    rays: Any,
    axis_depths: Any,
    detector: Any,
    boxes: Any,
    is_wanted: Any,
    shape: Any,
    volume: Any,
) -> None:
    tile = tiles.buffer(boxes)
    for box in boxes:
        wanted = is_wanted[box[1] : box[1] + box[4], box[2] : box[2] + box[5]]
        if not wanted.any():
            continue
        tiles.clear(tile)
        tiles.exchange(volume, shape, box, tile, True)
        _add_tile(values, rays, axis_depths, detector, box, wanted, tile)
        tiles.exchange(volume, shape, box, tile, False)


@threaded
def _add_tiles(
    values: Any,
    rays: Any,
    axis_depths: Any,
    detector: Any,
    boxes: Any,
    parts: int,
    is_wanted: Any,
    shape: Any,
    volume: Any,
) -> None:
    for part in prange(parts):
        _add_some_tiles(
            values,
            rays,
            axis_depths,
            detector,
            tiles.share(boxes, np.int64(part), parts),
            is_wanted,
            shape,
            volume,
        )
