"""The open beam of a scan of counts: from the air that its views show, and from flats that change in time."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ...base.arguments import Array
from ...base.noise import noise_of, spread
from ..steps.resampling import binned

_STRIPS = 40  # The detector is cut into so many strips, each at least two bins wide.
# Across a strip at the rim, a wide cylinder's shadow deepens by 4 x (strip / detector) of its contrast. Air
# may change by this share of that.
_OF_A_CYLINDER = 0.15
_DARKEST_AIR = 0.2  # Of the contrast, below the brightest part of a view. Beams are dimmer at their rims.
# A cylinder of up to about four detectors' widths slopes by more than this share of its depth.
_SLOPE_OF_AN_OBJECT = 0.15
_MOST_LOST = 0.5  # Taking a bath for air must cost the image under this share of its contrast.
_STRIPS_OF_A_FALL = 3  # The fading of a pipe's shadow is measured over so many strips.
_MOST_STRIPS_OF_AIR = 10  # Further in, a wide cylinder's shadow is as level as air.
_MOST_TEXTURE = 1.25  # Air scatters among the views by at most this many times its noise.
# An object that air surrounds has the same mass in all views, but for a fan's changing magnification.
_MOST_CHANGE_OF_MASS = 0.5
_LEAST_CHANGE = 0.01  # Two groups of flats whose levels differ by less are one.
_MOST_CHANGE = 1.5  # If they differ by a larger factor, one group is faulty.


class Air(NamedTuple):
    """What the air at the detector's ends reads, as a line integral."""

    #: In each view, and its noise.
    levels: Array
    noise: float
    #: How much it changes over a whole detector's width, at least and at most. Real air has no slope.
    least_slope: float
    most_slope: float
    #: Whether what stands out of it has the same mass in all views.
    surrounds_object: bool
    #: The depth of the object's shadow.
    contrast: float

    def may_be_object(self, depth: float) -> bool:
        """Say whether air that reads this line integral could be the inside of a wide object that matters.

        A cylinder of k detectors' widths slopes by s = 2 depth / k². So its line integral over one width is
        depth / k = √(s depth / 2), and that is all that the image loses if the cylinder is taken for air.
        """
        if depth <= 0:
            return False
        if not self.surrounds_object:
            return True
        if depth < _DARKEST_AIR * self.contrast:
            return self.least_slope > _SLOPE_OF_AN_OBJECT * depth
        return self.least_slope > 0 or math.sqrt(self.most_slope * depth / 2) > _MOST_LOST * self.contrast


def air_level(counts: Array) -> float:
    """Of (slices, views, bins). Air, if there is any, is at the ends of the brightest slice."""
    profiles, rim = np.median(counts, axis=1), max(1, counts.shape[-1] // 20)
    ends = (np.median(part, axis=1) for part in (profiles[:, :rim], profiles[:, -rim:]))
    return float(np.max([*ends, np.percentile(profiles, 90, axis=1)]))


def find_air(sinogram: Array) -> Air | None:
    """Return the air of (rows, views, bins), or None if the object covers the detector's ends.

    A strip at an end shows air if it is level with the next one, and about the brightest part of its view.
    """
    _, views, bins = sinogram.shape
    width = max(2, bins // _STRIPS)
    if bins < 8 * width or views < 3:
        return None
    strips = np.concatenate([binned(side, width, 2) for side in (sinogram, sinogram[..., ::-1])])
    ends, rises = strips[..., 0], strips[..., 1] - strips[..., 0]
    brightest, darkest = np.percentile(strips, (5, 100), axis=2)
    contrast = float(np.percentile(darkest - brightest, 90))
    # A difference between neighbours in both directions holds the noise, and neither drift nor gains.
    mixed = np.diff(np.diff(np.concatenate([sinogram[..., :2], sinogram[..., -2:]]), axis=2)[..., 0], axis=1)
    noise = noise_of(mixed, 1, 1, axis=1) / math.sqrt(width)

    tolerance = _OF_A_CYLINDER * 4 * width / bins * contrast
    usual_rise, shade = np.median(rises, axis=1), ends - brightest
    # The pixels' gains make two strips differ in all views alike.
    gains = float(noise_of(np.diff(sinogram.mean(1), 4), 4)) * math.sqrt(2 / width)
    is_clear = np.abs(usual_rise) <= tolerance + 5 * noise / math.sqrt(views) + 2 * gains
    is_clear &= np.median(shade, axis=1) <= _DARKEST_AIR * contrast + 3 * noise
    if not is_clear.any():
        return None
    usual = np.median(ends, axis=1)
    is_clear &= usual <= usual[is_clear].min() + _DARKEST_AIR * contrast + noise
    ends, rises, shade, noise, usual_rise = (
        part[is_clear] for part in (ends, rises, shade, noise, usual_rise)
    )
    # In some views, the object may pass over a strip.
    allowed = (tolerance / 2 + 5 * noise)[:, None]
    is_free = np.abs(rises - usual_rise[:, None]) <= allowed
    is_free &= shade <= np.percentile(shade, 25, axis=1, keepdims=True) + allowed
    is_seen = is_free.any(0)
    if is_seen.mean() < 0.5:
        return None
    readings = np.ma.array(ends, mask=~is_free)
    own = np.ma.median(readings - np.ma.median(readings, axis=0), axis=1)[:, None]
    levels = np.ma.median(readings - own, axis=0).filled(0)
    usual_noise = 1.25 * float(np.median(noise)) / math.sqrt(is_free.sum(0)[is_seen].mean())
    unsure = max(3 * usual_noise * math.sqrt(2 / views), 1.5 * gains)
    # A pipe's shadow fades inwards. No smaller object can feign that, so it is measured over more strips.
    fall = float(np.median(strips[is_clear, :, 0] - strips[is_clear, :, _STRIPS_OF_A_FALL]))
    least_rise = max(abs(float(np.median(usual_rise))) - unsure, (fall - unsure) / _STRIPS_OF_A_FALL, 0)
    levels = np.interp(np.arange(views), np.flatnonzero(is_seen), levels[is_seen])
    least, usual_mass, most = np.percentile(sinogram.mean((0, 2)) - levels, (10, 50, 90))
    return Air(
        levels,
        usual_noise,
        least_rise * bins / width,
        _most_rise(strips[is_clear], gains) * bins / width,
        bool(most - least < _MOST_CHANGE_OF_MASS * usual_mass + 4 * usual_noise),
        contrast,
    )


def _most_rise(strips: Array, gains: float) -> float:
    """Return a bound on the rise from one strip to the next at the detector's ends, of (ends, views, strips).

    It is infinite if something passes through the outermost strips. That changes little from one view to the
    next, whereas noise is new in each.
    """
    ends, views, count = strips.shape
    rises = strips[..., 1] - strips[..., 0]
    noise = float(np.median(spread(np.diff(rises, axis=1), axis=1))) / math.sqrt(2)
    if np.median(spread(rises, axis=1)) > _MOST_TEXTURE * noise:
        return math.inf
    profile = np.median(strips - strips[..., :1], axis=1).mean(0)
    scatter = math.hypot(gains, 1.25 * noise / math.sqrt(views)) / math.sqrt(2 * ends)
    # The slope of a line through k points has the variance 12 σ² / (k³ − k).
    return min(
        abs(np.polyfit(np.arange(k), profile[:k], 1)[0]) + 3 * scatter * math.sqrt(12 / (k**3 - k))
        for k in range(2, min(count // 4, _MOST_STRIPS_OF_AIR) + 1)
    )


def first_late_flat(levels: Array) -> int | None:
    """Return where flats with these mean levels step from one group to another, if they do.

    Scanners take about as many before a scan as after it.
    """
    count = len(levels)
    for first in sorted(range(math.ceil(count / 3), 2 * count // 3 + 1), key=lambda k: abs(2 * k - count)):
        early, late = levels[:first], levels[first:]
        low, high = sorted((float(early.mean()), float(late.mean())))
        is_step = high - low > max(3 * max(np.ptp(early), np.ptp(late)), _LEAST_CHANGE * high)
        if is_step and high < _MOST_CHANGE * low:
            return first
    return None
