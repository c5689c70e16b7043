"""Plant small balls in a scan's data, and measure the share of their contrast that a method gives back."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.ndimage

from ...base.arguments import Array
from ...scans.geometry.base import as_slice
from ..methods.base import Task

#: What each kind of ball adds, as a share of the attenuation around it.
KINDS = {"pore": -1.0, "faint": 0.2, "dense": 2.0}
DIAMETERS = (2, 3, 6)
_SPACING = 13  # Voxels between two balls' centres, so that the largest stay apart.
_SUBSAMPLES = (np.arange(4) - 1.5) / 4  # The places within a voxel, or within a detector's pixel.


class Ball(NamedTuple):
    """Lengths are in voxels. In a sample that is too thin for balls, it is a rod through all slices."""

    kind: str
    diameter: int
    #: Its (slice, row, column) among the sample's voxels.
    centre: tuple[float, ...]
    attenuation: float
    is_rod: bool


def free_places(image: Array, level: int) -> tuple[Array, Array]:
    """Return (row, column) of places within the object's material that lie apart,
    and its attenuation there.
    """
    smooth = scipy.ndimage.gaussian_filter(image[max(level - 1, 0) : level + 2].mean(0), 1.5)
    positive = np.maximum(smooth, 0).astype(np.float64)
    # The median by mass is the material's attenuation, however much air there is.
    ranked = np.sort(positive, None)
    typical = ranked[np.searchsorted(np.cumsum(ranked), ranked.sum() / 2)]
    is_free = scipy.ndimage.minimum_filter(smooth, 5, mode="constant") > typical / 3
    places = []
    candidates = np.argwhere(is_free[::2, ::2]) * 2
    for row, column in np.random.default_rng(0).permutation(candidates).tolist():
        if is_free[row, column]:
            places.append((row, column))
            is_free[
                max(row - _SPACING + 1, 0) : row + _SPACING, max(column - _SPACING + 1, 0) : column + _SPACING
            ] = False
    found = np.reshape(places, (-1, 2)).astype(int)
    return found, smooth[tuple(found.T)]


def arrangements(
    image: Array, slab: slice, classes: Sequence[tuple[str, int]], each: int, most_runs: int
) -> list[list[Ball]]:
    """Return the balls for each run, so that all `classes` of (kind, diameter) get up to `each` balls."""
    level = (slab.start + slab.stop) // 2
    places, values = free_places(image, level)
    is_rod = slab.stop - slab.start < max(diameter for _, diameter in classes)
    random = np.random.default_rng(0)
    waiting = list(classes) * each
    runs: list[list[Ball]] = []
    while waiting and len(places) and len(runs) < most_runs:
        order = random.permutation(len(places))[: len(waiting)]
        runs.append([])
        for place, value in zip(places[order], values[order], strict=True):
            kind, diameter = waiting.pop()
            centre = np.array([level - 0.5, *place]) + random.uniform(-0.5, 0.5, 3)
            runs[-1].append(Ball(kind, diameter, tuple(centre), KINDS[kind] * float(value), is_rod))
    return runs


def projected(balls: Sequence[Ball], task: Task) -> Array:
    """Return the balls' exact line integrals as (rows, views, bins), averaged over each detector pixel.

    The operator is not used, since a solver would undo its own projector's blur better than a scanner's.
    """
    geometry, grid, (views, rows, slices) = task.geometry, task.grid, task.footprint
    source, middle, across, up = (
        geometry.with_views(as_slice(views)).vectors().reshape(-1, 4, 3).swapaxes(0, 1)
    )
    inverse = np.linalg.inv(np.stack([middle - source, across, up], -1))
    total = np.zeros((len(rows), len(views), geometry.bins), np.float32)
    for ball in balls:
        level, row, column = ball.centre
        x, y = column - (grid.side - 1) / 2, (grid.side - 1) / 2 - row
        z = 0 if geometry.has_independent_rows else slices.start + level - geometry.central_slice(grid)
        way = grid.pixel_size * np.array([x, y, z]) - source
        # The ball lies this share of the way to the detector, and its shadow's offset is in pixels.
        share, at_bin, at_row = np.einsum("vij,vj->iv", inverse, way)
        way /= np.linalg.norm(way, axis=1, keepdims=True)
        # A step on the detector moves the ray by this number of voxels at the ball.
        per_bin, per_row = (
            share * np.linalg.norm(np.cross(step, way), axis=1) / grid.pixel_size for step in (across, up)
        )
        at_bin, at_row = (
            at_bin / share + (geometry.bins - 1) / 2,
            at_row / share + (geometry.rows - 1) / 2 - rows.start,
        )
        if geometry.has_independent_rows:
            at_row, per_row = np.full(len(views), level), np.ones(len(views))
        radius = ball.diameter / 2
        bins, off_bins = _shadow(at_bin, per_bin, radius)
        levels, off_rows = _shadow(at_row, per_row, radius)
        if ball.is_rod:
            levels, off_rows = (
                np.tile(np.arange(len(rows)), (len(views), 1)),
                np.zeros((len(views), len(rows), 1)),
            )
        squares = off_rows[:, :, None, :, None] ** 2 + off_bins[:, None, :, None, :] ** 2
        chords = 2 * np.sqrt(np.maximum(radius**2 - squares, 0)).mean((3, 4))
        index = np.broadcast_arrays(levels[:, :, None], np.arange(len(views))[:, None, None], bins[:, None])
        is_on = (index[0] >= 0) & (index[0] < len(rows)) & (index[2] >= 0) & (index[2] < geometry.bins)
        total[tuple(part[is_on] for part in index)] += ball.attenuation * grid.pixel_size * chords[is_on]
    return total


def _shadow(centres: Array, steps: Array, radius: float) -> tuple[Array, Array]:
    """Return the pixels round each view's centre, and how far some rays of each miss the ball's middle."""
    reach = math.ceil(radius / steps.min()) + 1
    pixels = np.rint(centres).astype(int)[:, None] + np.arange(-reach, reach + 1)
    return pixels, ((pixels - centres[:, None])[..., None] + _SUBSAMPLES) * steps[:, None, None]


def contrast_kept(ball: Ball, change: Array) -> float:
    """Return ⟨change, p⟩ / ⟨p, p⟩, where p is the ball as perfect voxels would show it."""
    reach = ball.diameter / 2 + 1
    box = [
        slice(max(math.ceil(at - reach), 0), min(math.floor(at + reach) + 1, size))
        for at, size in zip(ball.centre, change.shape, strict=True)
    ]
    z, y, x = (place - at for place, at in zip(np.ogrid[tuple(box)], ball.centre, strict=True))
    fill = np.mean(
        [
            (not ball.is_rod) * (z + dz) ** 2 + (y + dy) ** 2 + (x + dx) ** 2 <= ball.diameter**2 / 4
            for dz, dy, dx in itertools.product(_SUBSAMPLES, repeat=3)
        ],
        0,
    )
    return float(np.sum(change[tuple(box)] * fill) / np.sum(fill**2) / ball.attenuation)
