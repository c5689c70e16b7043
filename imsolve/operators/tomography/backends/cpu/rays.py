"""Describe every ray of a scan in the form that the projector's kernels read.

A steep ray is followed row by row; a shallow one is followed in the same way through the transposed
image. It crosses the middle of row `i` at `centre + i * slope`, and as `|slope| <= 1` it straddles
at most one pixel edge there. The share of its `length` per row that lies left of edge `e` is

    clamp(1/2 + (e - centre - i * slope) / |slope|, 0, 1)

which gives the exact length of the ray inside each pixel: ASTRA's line model.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from ....compiled.jit import exact, helper
from ....compiled.simd import LANES, WINDOW

# Each ray of a group owns a strip this wide or wider, and wide enough to hold the ray. Then a pixel
# meets two strip borders at most, and LANES pixels meet fewer than WINDOW strips.
_LEAST_STRIP = 0.56
# A ray that drifts less than this across the image runs along the axis, as it does for ASTRA.
NO_DRIFT = 1e-4

CENTRE, SLOPE, STEEPNESS, LENGTH = range(4)
OFFSET, COUNT, FIRST_BIN, BIN_STEP, TRANSPOSED, LEAN, FIRST_ROW, END_ROW = range(8)


class Rays(NamedTuple):
    """The rays that meet the image, in bundles whose positions in a row rise with their index.

    A bundle is a row of OFFSET (into `table`), COUNT, FIRST_BIN, BIN_STEP, TRANSPOSED, LEAN (the
    slopes' sign), FIRST_ROW and END_ROW. A group is a bundle of one view's rays that lean the same
    way, followed in the table by one ray of no length. A packet is a part of a group that fits one
    vector.
    """

    table: Any  # (4, rays): CENTRE, SLOPE, STEEPNESS, LENGTH
    ray_groups: Any
    # (groups, 2, 3): numerator and denominator, over (column, row, 1), of the index within the group
    # of the ray through that place, plus a half: its whole part is the strip.
    group_maps: Any
    packets: Any
    view_groups: Any  # (views + 1,): where each view's groups begin
    view_packets: Any
    most_groups: int = 0  # The most groups of rays that any view has.


def trace(
    ray_coefficients: Any, bins: int, image_shape: tuple[int, ...], pixel_size: float, dtype: Any
) -> Rays:
    """Tabulate the lines of `Geometry.ray_coefficients`, over (column, row, 1)."""
    views = len(ray_coefficients)
    fans_per_view = 8
    while True:
        capacity = views * fans_per_view
        rays = Rays(
            np.zeros((4, views * bins + capacity + 2 * WINDOW), dtype),
            np.empty((capacity, 8), np.int32),
            np.empty((capacity, 2, 3), dtype),
            np.empty((views * bins, 8), np.int32),
            np.zeros(views + 1, np.int32),
            np.zeros(views + 1, np.int32),
        )
        if _fill(ray_coefficients, bins, *image_shape, pixel_size, *rays[:-1]):
            packets = rays.packets[: rays.view_packets[-1]].copy()
            return rays._replace(packets=packets, most_groups=int(np.diff(rays.view_groups).max()))
        fans_per_view *= 4


@helper
def _describe_view(coefficients: Any, rows: int, columns: int, lines: Any, spans: Any, octants: Any) -> None:
    """Tabulate each bin's centre and slope, the rows that its ray crosses, and its octant (-1 for a miss)."""
    for bin_ in range(len(octants)):
        across = coefficients[0, 0] + bin_ * coefficients[1, 0]
        along = coefficients[0, 1] + bin_ * coefficients[1, 1]
        constant = coefficients[0, 2] + bin_ * coefficients[1, 2]
        height, width = rows, columns
        transposed = abs(along) > abs(across)
        if transposed:
            across, along, height, width = along, across, columns, rows
        slope, top = -along / across, -constant / across
        if abs(slope) * height < NO_DRIFT:
            # Rounding decides on which side of a pixel edge such a ray runs: always the far one.
            top, slope = np.floor(top + slope * height / 2 + NO_DRIFT) + 0.5, 0.0
            first, end = 0.0, float(height) if 0 <= top < width else 0.0
        else:
            enters, leaves = -top / slope, (width - top) / slope
            first = max(np.floor(min(enters, leaves)), 0.0)
            end = min(np.ceil(max(enters, leaves)), float(height))
        lines[bin_, 0], lines[bin_, 1] = top + slope / 2, slope
        octants[bin_] = -1
        if first < end:
            spans[bin_, 0], spans[bin_, 1] = first, end
            octants[bin_] = transposed + 2 * (slope < 0) + 4 * (across < 0)


@helper
def _gap(lines: Any, one: int, other: int, row: int) -> float:
    return lines[other, 0] - lines[one, 0] + row * (lines[other, 1] - lines[one, 1])


@helper
def _bundle(out: Any, offset: int, count: int, first_bin: int, step: int, octant: int, spans: Any) -> None:
    out[OFFSET], out[COUNT], out[FIRST_BIN], out[BIN_STEP] = offset, count, first_bin, step
    out[TRANSPOSED], out[LEAN] = octant & 1, 1 - (octant & 2)
    out[FIRST_ROW], out[END_ROW] = spans[first_bin, 0], 0
    for bin_ in range(first_bin, first_bin + count * step, step):
        out[FIRST_ROW] = min(out[FIRST_ROW], spans[bin_, 0])
        out[END_ROW] = max(out[END_ROW], spans[bin_, 1])


@helper
def _dealing_step(coefficients: Any, transposed: int, lines: Any, spans: Any, first: int, end: int) -> int:
    """Return the step between a group's bins, signed so that its rays run left to right.

    Rays that lie too close for their strips are interleaved into several groups.
    """
    across, turn = coefficients[0, transposed], coefficients[1, transposed]
    middle = (spans[first, 0] + spans[first, 1] - 1) / 2
    column = lines[first, 0] + middle * lines[first, 1]
    rate = turn * column + coefficients[1, 1 - transposed] * (middle + 0.5) + coefficients[1, 2]
    sign = -1 if rate * (across + first * turn) > 0 else 1
    step = 1
    while step < end - first:
        room = np.inf  # The narrowest half strip, over what it has to be.
        for bin_ in range(first, end):
            needed = max(abs(lines[bin_, 1]) + 0.02, _LEAST_STRIP) / 2
            facing = across + bin_ * turn
            narrowest = step / 2 / (abs(facing) + step / 2 * abs(turn)) / needed
            for row in (spans[bin_, 0], spans[bin_, 1] - 1):
                column = lines[bin_, 0] + row * lines[bin_, 1]
                rate = turn * column + coefficients[1, 1 - transposed] * (row + 0.5) + coefficients[1, 2]
                room = min(room, -sign * math.copysign(narrowest, facing) * rate)
        if room >= 1:
            return sign * step
        step = end - first if room * (end - first) <= step else max(math.ceil(step / room), step + 1)
    return end - first


@helper
def _map_group(out: Any, coefficients: Any, group: Any, centre: float, slope: float) -> None:
    if group[COUNT] == 1:  # A lone ray gets a strip two pixels wide.
        out[0, 0], out[0, 1], out[0, 2] = 1.0, -slope, 1 - centre
        out[1, 0], out[1, 1], out[1, 2] = 0.0, 0.0, 2.0
        return
    across, along = group[TRANSPOSED], 1 - group[TRANSPOSED]
    for term in range(2):
        out[term, 0], out[term, 1] = coefficients[term, across], coefficients[term, along]
        out[term, 2] = coefficients[term, 2] + coefficients[term, along] / 2
    row, step = group[FIRST_ROW], group[BIN_STEP]
    on_first_ray = out[1, 0] * (centre + row * slope) + out[1, 1] * row + out[1, 2]
    for term in range(3):
        out[0, term] = -(out[0, term] + (group[FIRST_BIN] - step / 2) * out[1, term]) / (step * on_first_ray)
        out[1, term] /= on_first_ray


@helper
def _pack(packets: Any, used: int, group: Any, octant: int, lines: Any, spans: Any) -> int:
    """Cut a group into packets that are never wider than a window; return the new count."""
    done, step = np.int64(0), np.int64(group[BIN_STEP])
    while done < group[COUNT]:
        packet, first_bin = packets[used], group[FIRST_BIN] + done * step
        count = min(LANES, group[COUNT] - done)
        while True:
            _bundle(packet, group[OFFSET] + done, count, first_bin, step, octant, spans)
            last_bin = first_bin + (count - 1) * step
            top, bottom = packet[FIRST_ROW], packet[END_ROW] - 1
            if (
                max(_gap(lines, first_bin, last_bin, top), _gap(lines, first_bin, last_bin, bottom))
                < WINDOW - 2.5
            ):
                break
            count -= 1
        done, used = done + count, used + 1
    return used


@exact
def _fill(
    ray_coefficients: Any,
    bins: int,
    rows: int,
    columns: int,
    pixel_size: float,
    table: Any,
    ray_groups: Any,
    group_maps: Any,
    packets: Any,
    view_groups: Any,
    view_packets: Any,
) -> bool:
    """Fill the arrays of `Rays`; return False if there is no room for all the groups."""
    lines, spans = np.empty((bins, 2)), np.empty((bins, 2), np.int64)
    octants, group_map = np.empty(bins, np.int64), np.empty((2, 3))
    group_count, packet_count, offset = np.int64(0), np.int64(0), np.int64(0)
    for view in range(len(ray_coefficients)):
        _describe_view(ray_coefficients[view], rows, columns, lines, spans, octants)
        end = np.int64(0)
        while end < bins:
            first = end
            while end < bins and octants[end] == octants[first]:
                end += 1
            if octants[first] < 0:
                continue
            step = _dealing_step(ray_coefficients[view], octants[first] & 1, lines, spans, first, end)
            for part in range(abs(step)):
                if group_count == len(ray_groups):
                    return False
                group, first_bin = ray_groups[group_count], first + part if step > 0 else end - 1 - part
                count = (end - first - part - 1) // abs(step) + 1
                _bundle(group, offset, count, first_bin, step, octants[first], spans)
                _map_group(group_map, ray_coefficients[view], group, lines[first_bin, 0], lines[first_bin, 1])
                for term in range(6):
                    group_maps[group_count, term // 3, term % 3] = group_map[term // 3, term % 3]
                for bin_ in range(first_bin, first_bin + count * step, step):
                    slope = lines[bin_, 1]
                    table[CENTRE, offset], table[SLOPE, offset] = lines[bin_, 0], slope
                    table[STEEPNESS, offset] = 1 / max(abs(slope), 1e-30)
                    table[LENGTH, offset] = pixel_size * math.sqrt(1 + slope * slope)
                    offset += 1
                packet_count = _pack(packets, packet_count, group, octants[first], lines, spans)
                group_count, offset = group_count + 1, offset + 1
        view_groups[view + 1], view_packets[view + 1] = group_count, packet_count
    return True
