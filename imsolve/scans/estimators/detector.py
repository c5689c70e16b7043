"""Faults that show in a few rows of a scan's counts: clipping, starved rays, and views unlike the rest."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import scipy.ndimage

from ...base.arguments import Array
from ...base.noise import noise_of, running_median
from ..angles import are_in_order

_LEAST_CLIPPED = 5e-3  # Of the rays.
_LEAST_BEAM = 0.02  # Of the flat's bright part. Behind a collimator's blade, scatter gives about so much.
_FEWEST_COUNTS, _LEAST_TRANSMISSION = 5, 1e-3  # A ray below both is starved.
_LEAST_JUMP = 0.02  # In the line integral, of a view against its neighbours.
_REACH = 5  # A view is compared with this number of views on either side.
_DIMMEST = math.log(4)  # A view with less beam than a quarter is filled in, and not scaled.


def clipping_level(counts: Array) -> float | None:
    """Return the highest of (rows, views, bins) if whole stretches of noisy counts are cut off there.

    Air without noise also piles up at one value, as does air that a scanner limits to its white level. The
    first has no noise elsewhere, and the second comes in no long stretches.
    """
    values = np.where(np.isfinite(counts), counts, -np.inf)
    if counts.dtype.kind in "iu":  # Such rays are masked anyway.
        values = np.where(counts == np.iinfo(counts.dtype).max, -np.inf, values)
    level = values.max()
    is_top = values == level
    is_stretch = scipy.ndimage.minimum_filter1d(is_top, 5, axis=2, mode="nearest")
    if is_top.mean() < _LEAST_CLIPPED or is_stretch.sum() < 0.25 * is_top.sum() or min(counts.shape[1:]) < 8:
        return None
    # Rays without beam have only the detector's own noise, which is far less than the others'.
    darkest = values[np.isfinite(values)].min()
    has_beam = values > darkest + _LEAST_BEAM * (level - darkest)
    is_free = scipy.ndimage.minimum_filter(has_beam & ~is_top, (1, 3, 3))[:, 1:-1, 1:-1]
    if is_free.sum() < 100:
        return None
    # White noise keeps its size in this difference. Gains, drift and what is smooth either way drop out.
    mixed = np.diff(np.diff(np.where(np.isfinite(values), values, 0), 2, axis=2), 2, axis=1)[is_free] / 6
    # For noise, these two agree. The differences of an object's edges are far more often small.
    low, usual = np.percentile(np.abs(mixed), (15, 50)) / (0.189, 0.674)
    if counts.dtype.kind not in "iu":
        return float(level) if low > max(0.85 * usual, 1e-3 * level) else None
    is_noisy = low > max(0.85 * usual, 1) or low > 0.5 * math.sqrt(max(level, 4))
    return float(level) if is_noisy else None


def clipped_share(flats: Array) -> float:
    """Return the share of (frames, rows, bins) at their highest value, if the noise rules out chance."""
    is_top = flats == flats.max()
    changes = np.diff(flats, axis=0)[:, ~is_top.any(0)]
    is_steady = is_top.all(0)  # A gap between modules may read the highest value too, but it is narrow.
    is_wide = scipy.ndimage.minimum_filter(is_steady, (min(3, len(is_steady)), 5)).mean() > _LEAST_CLIPPED
    return float(is_top.mean()) if is_wide and changes.size and noise_of(changes, 1) > 1 else 0.0


def least_beam(beam: Array) -> float | None:
    """Return the open beam below which a pixel gets none, if any of these pixels has so little."""
    beam = beam[np.isfinite(beam)]
    least = _LEAST_BEAM * float(np.percentile(beam, 75)) if beam.size else 0.0
    return least if least > 0 and (beam < least).any() else None


def starved_share(signal: Array, beam: Array) -> float:
    """Return the share of the rays in (rows, views, bins) that the object has stopped.

    Pixels that are dark in most views are dead, and views that are dark in most pixels are blank. Those that
    drop out at random have bright neighbours.
    """
    with np.errstate(invalid="ignore"):
        is_dark = signal <= np.minimum(_FEWEST_COUNTS, _LEAST_TRANSMISSION * beam)
        is_dim = signal <= 0.05 * beam
    is_dark &= (is_dark.mean(1, keepdims=True) < 0.9) & (is_dark.mean((0, 2), keepdims=True) < 0.9)
    return float(np.mean(is_dark & scipy.ndimage.minimum_filter(is_dim, (1, 3, 3))))


class OddViews(NamedTuple):
    #: The views that do not show the object.
    blank: tuple[int, ...]
    #: For each view, what a dim or bright source has added to its line integrals.
    offsets: Array


def odd_views(sinogram: Array, is_lit: Array, angles: Array) -> OddViews:
    """Compare each view of (rows, views, bins) with its neighbours. `is_lit` marks views that have rays.

    The sum of a view's line integrals is the object's mass, which hardly changes from one view to the next.
    """
    views = len(angles)
    blank, offsets = ~is_lit, np.zeros(views)
    lit = np.flatnonzero(is_lit)
    if len(lit) < 12:
        return OddViews(tuple(np.flatnonzero(blank).tolist()), offsets)
    if not are_in_order(angles[lit]):
        lit = lit[np.argsort(angles[lit] % (2 * math.pi))]
    masses = sinogram.mean((0, 2))[lit]
    jumps = masses - running_median(masses, min(_REACH, len(lit) // 4))
    is_odd = np.abs(jumps) > max(8 * noise_of(np.diff(masses)), _LEAST_JUMP)
    # A wide plate's mass rises ever faster towards the ends of its arc, where the median lags behind it.
    for end in (np.s_[:_REACH], np.s_[-_REACH:]):
        is_odd[end] &= np.abs(jumps[end]) > _REACH * np.abs(np.diff(masses[end])).min()
    sound = np.flatnonzero(~is_odd)
    for place in np.flatnonzero(is_odd):
        view, nearest = lit[place], lit[sound[np.argsort(np.abs(sound - place), kind="stable")[:2]]]
        seen, due = sinogram[:, view], sinogram[:, nearest].mean(1)
        offset = float(np.median(seen - due))
        # The object's shadow has gone if the view is further from its neighbours than from an even grey.
        if np.std(seen - due) > np.std(seen) / 2 and np.std(seen - due) > 0.7 * np.std(due):
            blank[view] = True
        elif offset / jumps[place] > 0.5:
            blank[view], offsets[view] = (True, 0) if abs(offset) > _DIMMEST else (False, offset)
    return OddViews(tuple(np.flatnonzero(blank).tolist()), offsets)
