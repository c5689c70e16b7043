"""Split a circle of views into short arcs, for the hierarchical back projection.

The views of one arc look in nearly the same direction, so the sum of their back projections changes slowly
along their rays. It is sampled on a few planes that face the arc's middle, and the voxels interpolate those.
A point of an arc has the coordinates (column, row, plane), and lies at

    source + (first + column · column step + row · row step) / closeness,

where the closeness is one on the axis, and rises by equal steps from plane to plane. This is the first level
of the factorised back projection of Ulander, Hellsten and Stenström (2003).
"""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass

import numpy as np

from .....base.arguments import Array, Shape

#: From one plane to the next, an arc's outermost view slides by this many columns. One would just alias.
_SLIDE = 0.7
#: An arc is taken to be straight, which misplaces rays by some part of a row. Its length is chosen for the
#: first bound, at the top of a square detector. Past the second, the direct form serves.
_USUAL_MISS, _MOST_MISS = 0.15, 0.5
_MOST_CLOSENESS = 3.0  # Nearer to the source, the planes would crowd.
_LEAST_SPACING = 1.5  # Between planes, in pixels. The rim's pixels then mark every plane.
_MOST_ROWS_PER_SLICE = 4  # On the axis. The kernel's fixed-point rows would overflow at 16.
# These are the times to add a view to a sample of a plane, and an arc to a voxel, over that to add a view to
# a voxel. The third is the time to set an arc up, in the same unit and for each slice of a usual slab.
_PLANE_COST, _ARC_COST, _SET_UP_COST = 0.3, 0.8, 5e4
_LEAST_GAIN = 2  # The direct form is exact, so it is not given up for less.
#: The rows that are read beyond those that the direct form reads, on either side.
HALO = 4


@dataclass(frozen=True)
class Arc:
    views: slice
    #: (4, 4): from a voxel's (1, slice, row, column) to (1, column, row, plane), over its closeness.
    from_voxels: Array
    #: (views, 3, 4): from (1, column, row, plane) to each view's (1, column, row), up to a factor.
    to_views: Array
    #: The number of the plane through the axis, and the step in closeness between two planes.
    axis_plane: int
    step: float
    #: (planes, 2): the first column that the voxels need of each plane, and the end.
    spans: Array
    #: How many columns each view slides by from one plane to the next.
    slides: Array

    def rows_for(self, slices: range) -> Array:
        """Return the lowest and the highest row that these slices meet within reach of each plane."""
        # A point's slice, times its closeness, is linear in the arc's coordinates.
        to_slice = np.linalg.inv(self.from_voxels)[1]
        planes = np.arange(len(self.spans))[:, None, None, None] + np.array([-2, 2])[:, None, None]
        closeness = 1 + (planes - self.axis_plane) * self.step
        columns, heights = np.array([0, self.spans.max()])[:, None], np.array([slices[0], slices[-1]])
        of_row_zero = to_slice[0] + to_slice[1] * columns + to_slice[3] * planes
        rows = (heights * closeness - of_row_zero) / to_slice[2]
        return np.stack([rows.min((1, 2, 3)), rows.max((1, 2, 3))], 1)


def choose_arcs(
    rays: Array, axis_depths: Array, angles: Array, field: float, shape: Shape, is_wanted: Array
) -> list[Arc] | None:
    """Return the arcs, or None if the direct form is about as fast, or if they would not be accurate.

    `field` is the radius that the detector sees, in pixels of a slice. The arcs do not depend on which slices
    and rows a slab has, so that a slice is the same in any slab.
    """
    turned = np.r_[0, np.cumsum(np.abs(np.diff(np.unwrap(angles))))]
    pixels, distance = int(is_wanted.sum()), _source_distance(rays, axis_depths)
    rows_per_slice = 1 / float((rays[:, 3, 0] * axis_depths).min())
    if not (turned[-1] > 0 and pixels and field < distance and rows_per_slice <= _MOST_ROWS_PER_SLICE):
        return None
    column_width = float(np.median(np.hypot(*rays[:, 2, 1:].T) * axis_depths))
    # For arcs of the angle a, a pixel costs turned / a arcs, and views · a / (2 slide) samples of planes.
    per_angle = _PLANE_COST * len(rays) * rows_per_slice / (2 * _SLIDE * column_width**2)
    per_arc = _ARC_COST + _SET_UP_COST / pixels
    # The sources stray from their chord by up to a² / 12 of their distance.
    miss_per_square = field**2 * distance / (distance - field) ** 2 / column_width / 12
    angle = min(math.sqrt(per_arc * turned[-1] / per_angle), math.sqrt(_USUAL_MISS / miss_per_square))
    count = math.ceil(turned[-1] / angle)
    # The small addition keeps evenly spaced views off the arcs' borders, where rounding would decide.
    firsts = np.flatnonzero(np.diff((turned / turned[-1] * (count - 1e-4) + 1e-5).astype(int), prepend=-1))
    if _LEAST_GAIN * (per_arc * len(firsts) + per_angle * turned[-1] / count) > len(rays):
        return None
    outline = _outline(is_wanted)
    arcs = [
        _arc(rays, axis_depths, slice(first, end), outline, shape[0])
        for first, end in itertools.pairwise([*firsts.tolist(), len(rays)])
    ]
    return [arc for arc in arcs if arc] if all(arcs) else None


def _source_distance(rays: Array, axis_depths: Array) -> float:
    """Return the usual distance from the source to the axis, in pixels of a slice."""
    first, step = rays[:, 1, 1:], rays[:, 2, 1:]
    to_detector = np.abs(first[:, 0] * step[:, 1] - first[:, 1] * step[:, 0]) / np.hypot(*step.T)
    return float(np.median(to_detector * axis_depths))


def _outline(is_wanted: Array) -> Array:
    """Return (1, 0, row, column) of the pixels on the rim of the wanted ones, as columns."""
    padded = np.pad(is_wanted, 1)
    is_inner = padded[:-2, 1:-1] & padded[2:, 1:-1] & padded[1:-1, :-2] & padded[1:-1, 2:]
    rows, columns = np.nonzero(is_wanted & ~is_inner)
    return np.stack([np.ones(len(rows)), np.zeros(len(rows)), rows, columns])


def _arc(rays: Array, axis_depths: Array, views: slice, outline: Array, depth: int) -> Arc | None:
    """Return the arc of these views, or None if it would not be accurate for the pixels within `outline`."""
    own, middle = rays[views], (views.start + views.stop) // 2
    # The plane through the axis has the middle view's own columns and rows.
    source, (first, column, row) = own[:, 0].mean(0), axis_depths[middle] * rays[middle, 1:]
    first = first + rays[middle, 0] - source
    # This takes (1, column, row, closeness) to a voxel's (1, slice, row, column), times its closeness.
    to_voxels = np.vstack([[0, 0, 0, 1], np.column_stack([first, column, row, source])])
    from_sources = to_voxels[1:] - own[:, 0, :, None] * to_voxels[0]
    to_views = np.linalg.solve(own[:, 1:].transpose(0, 2, 1), from_sources)

    ends = np.hstack([outline, outline + np.array([[0], [depth - 1], [0], [0]])])
    points = np.linalg.solve(to_voxels, ends)
    if points[0].min() < 1 / _MOST_CLOSENESS:
        return None
    points /= points[0]
    if _largest_miss(to_views, points) > _MOST_MISS:
        return None

    nearest = np.array([1, -(first[1:] @ column[1:]) / (column[1:] @ column[1:]), 0, 1])
    scale, place, _ = (to_views @ nearest).T
    slides = (to_views[:, 1, 3] - place / scale * to_views[:, 0, 3]) / scale
    step = _SLIDE / max(np.abs(slides).max(), 4 * _SLIDE)  # A lone view gets planes a quarter apart.
    if step * np.hypot(*(to_voxels[2:, :2] @ nearest[:2])) < _LEAST_SPACING * points[3].max() ** 2:
        return None
    planes = np.floor((points[3] - 1) / step).astype(int)
    axis_plane, first_column = 2 - planes.min(), math.floor(points[1].min()) - 1
    recount = np.array(
        [[1, 0, 0, 0], [first_column, 1, 0, 0], [0, 0, 1, 0], [1 - axis_plane * step, 0, 0, step]]
    )
    spans = _spans(planes + axis_plane, points[1] - first_column)
    from_voxels = np.linalg.inv(to_voxels @ recount)
    return Arc(views, from_voxels, to_views @ recount, int(axis_plane), step, spans, slides * step)


def _largest_miss(to_views: Array, points: Array) -> float:
    """Return by how many rows a view's ray may leave the arc's row that it has on the axis's plane."""
    # A view's source is the point (a, b, c, 1) that `to_views` takes to zero. To first order, its ray in the
    # row r climbs by c − a r for each unit of closeness.
    away = -np.linalg.solve(to_views[:, :, :3], to_views[:, :, 3:])[:, :, 0]
    some = points[:, :: max(points.shape[1] // 256, 1)]
    return float(np.abs((away[:, 2:] - away[:, :1] * some[2]) * (some[3] - 1)).max())


def _spans(planes: Array, columns: Array) -> Array:
    """Return the columns of each plane that a convex region needs, from the places of its rim's pixels."""
    count = planes.max() + 4
    first, last = np.full(count, columns.max()), np.full(count, columns.min())
    # A voxel reads from one plane before it to two after. One more allows for the gaps between pixels.
    for reach in range(-2, 4):
        np.minimum.at(first, planes + reach, columns)
        np.maximum.at(last, planes + reach, columns)
    return np.stack([np.floor(first) - 1, np.floor(last) + 3], 1).astype(np.int64)


def spline_gain(slides: Array, frequency: Array) -> Array:
    """Return the factor on each view's spectrum that undoes the blur of the two cubic B-splines.

    `frequency` is in cycles for each column. A wave of it has `slide` times as many for each plane.
    """
    # Along the columns, this is the spline's root mean square response, so that the noise keeps its power.
    waves = np.cos(2 * np.pi * np.outer(frequency, range(4)))
    along_columns = np.sqrt(waves @ (2416, 2 * 1191, 2 * 120, 2) / 5040)
    return 1 / (along_columns * np.sinc(np.outer(slides, frequency)) ** 4)
