"""Whether a sinogram shows air on both sides of the object."""

from __future__ import annotations

import math

import numpy as np
import scipy.ndimage

from ...base.arguments import Array

RIMS = 50  # A rim is this small a part of the detector.
CLEAR_EDGE = 0.05  # Of the peak: below it, the whole object is on the detector.


def background(rows: Array) -> Array:
    """The straight line through the usual values at the detector's two rims."""
    bins, rim = rows.shape[1], max(1, rows.shape[1] // RIMS)
    left, right = np.median(rows[:, :rim].mean(1)), np.median(rows[:, -rim:].mean(1))
    return left + (right - left) * (np.arange(bins) - (rim - 1) / 2) / max(bins - rim, 1)


def is_in_clear_air(rows: Array) -> bool:
    """Whether the object stays on the detector: in nearly all views, both rims lie flat on the background."""
    air, rim = background(rows), max(2, rows.shape[1] // RIMS)
    above = scipy.ndimage.uniform_filter1d(rows - air, 3, axis=0)
    rims = np.abs([above[:, :rim].mean(1), above[:, -rim:].mean(1)]).max(0)
    noise = np.median(np.abs(np.diff(rows[:, [0, -1]], axis=0))) / math.sqrt(3 * rim)
    is_still = np.percentile(rims, 90) < CLEAR_EDGE * above.max() + 3 * noise
    # A wide cylinder or pipe on the axis is still too, but its shadow slopes from the very rim.
    sides = np.median(above[:, rim : 2 * rim]), np.median(above[:, -2 * rim : -rim])
    inner = abs(max(sides))  # A pipe's falls on both sides.
    slopes = inner > 0.005 * above.max() + 4 * noise / math.sqrt(len(rows))
    return bool(is_still and not (slopes and np.abs(air).max() > CLEAR_EDGE * above.max()))
