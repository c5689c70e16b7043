"""Find the detector's offset where the source does not stay in one plane round the object."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy.ndimage
import scipy.optimize

from ...base.arguments import Array
from ...scans.angles import covered_arc
from ...scans.estimators.axis import Axis, is_reversed
from ...scans.geometry.path import PathGeometry

_WORST_MISMATCH = 0.3  # Beyond this share of the rays' own variation, no offset makes them agree.
_LEAST_PAIRS = 200
_TRIALS = 64  # Offsets over the middle half of the detector, among which the best is refined.
#: Takes an offset in bins, and returns two arrays of rays that should be equal.
Pairs = Callable[[float], tuple[Array, Array]]


def axis_of_path(pictures: Array, geometry: PathGeometry, offset: float | None, finds_sense: bool) -> Axis:
    """Find the axis from (views, rows, bins) with this `geometry`. A known `offset` is kept."""
    # Interpolation lowers noise most midway between samples, which would draw the fit there.
    smooth = scipy.ndimage.gaussian_filter(pictures, (0, 1, 1))
    if geometry.heights is None:
        candidates = (
            [_mirrored_mean(smooth, geometry)] if covered_arc(geometry.angles)[1] == 2 * math.pi else []
        )
    elif geometry.lamino_angle:
        candidates = []
    else:
        senses = (1, -1) if finds_sense and geometry.source_origin is not None else (1,)
        candidates = [_chords(smooth, replace(geometry, angles=sense * geometry.angles)) for sense in senses]
    known = None if offset is None else offset / geometry.detector_spacing
    fits = [_best_offset(pairs, geometry.bins, known) for pairs in candidates]
    turns_back = is_reversed(fits[0][1], fits[1][1]) if len(fits) == 2 else None
    if not fits or fits[bool(turns_back)][1] > _WORST_MISMATCH:
        return Axis(offset, None, None)
    return Axis(fits[bool(turns_back)][0] * geometry.detector_spacing, None, turns_back)


def _mirrored_mean(pictures: Array, geometry: PathGeometry) -> Pairs:
    """The mean of a full turn is a view of a body of revolution, and so is symmetric about the axis."""
    angles = geometry.angles % (2 * math.pi)
    order = np.argsort(angles)
    gaps = np.diff(angles[order], append=angles[order[0]] + 2 * math.pi)
    mean = np.tensordot((gaps + np.roll(gaps, 1)) / (4 * math.pi), pictures[order], 1)
    rows, bins = np.meshgrid(*map(np.arange, mean.shape), indexing="ij")

    def pairs(offset: float) -> tuple[Array, Array]:
        centre, distances = (geometry.bins - 1) / 2 - offset, bins + 0.5
        return _seen_twice(mean, [rows, centre + distances], [rows, centre - distances])

    return pairs


def _chords(pictures: Array, geometry: PathGeometry) -> Pairs:
    """A line that joins two places of the source is measured from both.

    The ray at the fan angle γ from the source at θ meets the helix again at θ + π − 2γ, where it is the ray
    at −γ. It climbs by the source's rise between the two.
    """
    assert geometry.heights is not None
    angles = np.unwrap(geometry.angles)
    order = np.argsort(angles)
    across = (np.arange(geometry.bins) - (geometry.bins - 1) / 2) * geometry.detector_spacing
    fan = np.arctan(across / (geometry.source_detector or math.inf))
    opposite = angles[:, None] + math.pi - 2 * fan
    other_views, other_heights = (
        np.interp(opposite, angles[order], values[order], np.nan, np.nan)
        for values in (np.arange(geometry.views), geometry.heights)
    )
    # The chord is 2 R cos γ long, and the detector lies D / cos γ along it.
    climb = (other_heights - geometry.heights[:, None]) * geometry.magnification / (2 * np.cos(fan) ** 2)
    views = np.broadcast_to(np.arange(geometry.views)[:, None], opposite.shape)

    def pairs(offset: float) -> tuple[Array, Array]:
        centre = (geometry.bins - 1) / 2 - offset
        rise, side = climb / geometry.row_spacing, across / geometry.detector_spacing + 0 * opposite
        here = [views, geometry.central_row + rise, centre + side]
        return _seen_twice(pictures, here, [other_views, geometry.central_row - rise, centre - side])

    return pairs


def _seen_twice(values: Array, here: list[Array], there: list[Array]) -> tuple[Array, Array]:
    """Return the values at two lists of fractional indices, where both lie on the detector."""
    places = np.array([here, there]).reshape(2, values.ndim, -1)
    is_inside = np.all((places >= 0) & (places <= np.array(values.shape)[:, None] - 1), (0, 1))
    first, second = (scipy.ndimage.map_coordinates(values, one[:, is_inside], order=1) for one in places)
    return first, second


def _best_offset(pairs: Pairs, bins: int, known: float | None) -> tuple[float, float]:
    """Return the offset in bins at which the pairs agree best, and their mismatch there."""

    def mismatch(offset: float) -> float:
        first, second = pairs(offset)
        variation = np.var(first) + np.var(second) if len(first) >= _LEAST_PAIRS else 0
        return float(np.mean((first - second) ** 2) / variation) if variation else 1.0

    if known is not None:
        return known, mismatch(known)
    trials, step = np.linspace(-bins / 4, bins / 4, _TRIALS + 1, retstep=True)
    best = min(trials, key=mismatch)
    found = scipy.optimize.minimize_scalar(
        mismatch, bounds=(best - step, best + step), options={"xatol": 0.01}
    )
    return float(found.x), float(found.fun)
