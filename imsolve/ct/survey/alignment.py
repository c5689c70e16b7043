"""Find how far each projection is shifted, by matching it with the projection of an image of all of them.

The image x and the shifts s minimise ‖A x − T(s) b‖², where T moves each view back.
Each iteration takes an accelerated SIRT step in x and a Gauss-Newton step in s. Early images are smooth, and
coarse grids come first, so large shifts are found before small ones.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import scipy.ndimage

from ...base.arguments import Array
from ...scans.geometry.base import Geometry
from ...scans.steps.resampling import binned
from ...scans.steps.shifts import moved_back
from .image_fit import ImageFit

_COARSEST = 20  # No level has fewer bins.
_LEAST_ROWS = 6  # With fewer, shifts along the axis are not looked for.
_FIRST_ITERATIONS, _LATER_ITERATIONS = 80, 40
_PROOF, _LEAST_JITTER = (
    4,
    0.08,
)  # Jitter must exceed so many standard errors, and this share of a coarse pixel.
_BLUR = 0.8  # This blur, in pixels, keeps interpolated noise from favouring half pixels.


def halved(stack: Array, geometry: Geometry, factor: int) -> tuple[Array, Geometry]:
    """Join `factor` bins into one, and as many rows as leaves enough. It also joins independent rows."""
    coarse = geometry.binned(factor)
    if not geometry.has_independent_rows:
        return binned(binned(stack, factor, 2), factor, 0), coarse
    row_factor = max(1, min(factor, geometry.rows // (2 * _LEAST_ROWS)))
    coarse = replace(coarse, rows=geometry.rows // row_factor, row_spacing=geometry.row_spacing * row_factor)
    return binned(binned(stack, factor, 2), row_factor, 0), coarse


def find_shifts(stack: Array, geometry: Geometry, field: float, moves_along: bool) -> Array:
    """Return the (bins, rows) by which each view of (rows, views, bins) lies towards higher numbers.

    The object lies within a width of `field` detectors. Moving the whole object would explain some shifts
    just as well, so those are left out.
    """
    most_rows = geometry.bins if geometry.has_independent_rows else max(geometry.rows // _LEAST_ROWS, 1)
    halvings = max(int(math.log2(min(geometry.bins / _COARSEST, most_rows))), 0)
    lengths = np.zeros((geometry.views, 2))
    for level in range(halvings, -1, -1):
        values, coarse = halved(stack, geometry, 2**level)
        pixel = np.array([coarse.detector_spacing, coarse.row_spacing])
        iterations = _FIRST_ITERATIONS if level == halvings else _LATER_ITERATIONS
        lengths = _aligned(values, coarse, field, lengths / pixel, iterations, moves_along) * pixel
    return lengths / (geometry.detector_spacing, geometry.row_spacing)


def _shifts_that_explain(residual: Array, model: Array, weights: Array, moves_along: bool) -> Array:
    """Return for each view the shift d that minimises ‖d · ∇model − residual‖².

    Where the model has no edges in a direction, the shift in that direction is zero.
    """
    along = np.gradient(model, axis=0) if moves_along else np.zeros_like(model)
    slopes = np.stack([np.gradient(model, axis=2), along])
    normal = np.einsum("irvb,jrvb->vij", slopes * weights, slopes).astype(float)
    damping = 0.01 * np.trace(normal, axis1=1, axis2=2).mean() + 1e-30
    right = np.einsum("irvb,rvb->vi", slopes, residual * weights)
    return np.linalg.solve(normal + damping * np.eye(2), right[..., None])[..., 0]


def jitter_of(fit: ImageFit) -> Array:
    """Return the root mean square of the shifts that a fit's residual proves, in the scan's bins and rows.

    Each half of the shadow is fitted alone. A shift moves both alike, and noise or a rough image does not.
    """
    residual, model = (
        scipy.ndimage.gaussian_filter1d(part, _BLUR, mode="nearest") for part in (fit.residual, fit.model)
    )
    residual -= residual.mean(1, keepdims=True) + residual.mean(2, keepdims=True)
    edges = np.cumsum(np.sum(np.gradient(model, axis=2) ** 2, axis=0), axis=1)
    is_left = edges < edges[:, -1:] / 2
    halves = (
        _shifts_that_explain(residual, model, fit.scan.usable * side, len(model) > 3)
        for side in (is_left, ~is_left)
    )
    # What changes slowly is a creep, or else the model's own error.
    left, right = (np.diff(shifts, axis=0) / math.sqrt(2) for shifts in halves)
    shared, errors = (
        np.mean(left * right, axis=0),
        np.std(left, axis=0) * np.std(right, axis=0) * math.sqrt(1.5 / len(left)),
    )
    is_proved = shared > np.maximum(_PROOF * errors, _LEAST_JITTER**2)
    return np.sqrt(shared * is_proved) * fit.scan.binning[::-1]


def without_translation(shifts: Array, geometry: Geometry) -> Array:
    """Take out what a move of the whole object does. A wrong centre, the same in all views, stays."""
    directions = geometry.poses()[:, 2:] / np.array([[geometry.detector_spacing], [geometry.row_spacing]])
    moves = directions.reshape(-1, 3)
    centre = np.tile([1.0, 0.0], geometry.views)
    fit = np.linalg.lstsq(np.column_stack([moves, centre]), shifts.ravel())[0]
    return shifts - (moves @ fit[:3]).reshape(-1, 2)


def _aligned(
    stack: Array, geometry: Geometry, field: float, shifts: Array, iterations: int, moves_along: bool
) -> Array:
    side = math.ceil(field * geometry.bins)
    if geometry.source_origin is not None:  # The grid's corners must stay clear of the source.
        side = min(side, math.floor(1.35 * geometry.source_origin / geometry.pixel_size))
    grid = geometry.grid(side, geometry.pixel_size)
    footprint = geometry.footprint(grid, range(grid.depth), 0)
    footprint = footprint._replace(views=range(geometry.views), rows=range(geometry.rows))
    operator = geometry.operator(grid, footprint)

    def project(image: Array) -> Array:
        return geometry.arranged(operator(image))

    def spread_back(rays: Array) -> Array:
        return operator.adjoint(np.ascontiguousarray(geometry.arranged(rays)))

    stack = scipy.ndimage.gaussian_filter(stack, (_BLUR, 0, _BLUR), mode="nearest")
    ones = np.ones((len(footprint.slices), side, side), np.float32)
    chords, coverage = project(ones), spread_back(np.ones_like(stack))
    per_ray, per_voxel = (1 / np.maximum(sums, 0.05 * sums.max()) for sums in (chords, coverage))
    image = ahead = 0 * ones
    guess = shifts
    # A view with few edges fits ever better as it slides off the detector, so half of it must stay on.
    most = np.array([geometry.bins, geometry.rows]) / 2
    for iteration in range(iterations):
        model, is_measured = project(ahead), _was_on_detector(guess, stack.shape)
        residual = (model - moved_back(stack, guess)) * is_measured
        newer = np.maximum(ahead - per_voxel * spread_back(per_ray * residual), 0)
        change = 0 * guess
        # A level or a dome that the image has yet to take up would draw the views along its slope. At a
        # helix's ends, though, that level may be all that tells a view's height.
        slow = scipy.ndimage.uniform_filter1d(residual, max(geometry.bins // 6, 5), mode="nearest")
        edges = residual - slow if geometry.is_circular else residual
        if iteration >= 8:  # Before that, the image has no edges to match.
            change = _shifts_that_explain(
                edges, model, is_measured, moves_along and len(model) >= _LEAST_ROWS
            ).clip(-0.5, 0.5)
        better = without_translation((guess + 0.7 * change).clip(-most, most), geometry)
        momentum = iteration / (iteration + 3)
        ahead, guess = newer + momentum * (newer - image), better + min(momentum, 0.7) * (better - shifts)
        image, shifts = newer, better
    return shifts


def _was_on_detector(shifts: Array, shape: tuple[int, ...]) -> Array:
    """Return one for the rays of (rows, views, bins) that come from the detector, and fade to zero off it."""

    def inside(count: int, by: Array) -> Array:
        places = np.arange(count) + by[:, None]
        return np.clip(1 + np.minimum(places, count - 1 - places), 0, 1).astype(np.float32)

    return inside(shape[0], shifts[:, 1]).T[:, :, None] * inside(shape[2], shifts[:, 0])
