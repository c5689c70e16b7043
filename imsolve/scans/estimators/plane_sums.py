"""The axis's tilt from a short scan, in which few rays have an opposite.

Take a plane through two places of the source. Over the fan in that plane, ∫ g(κ) / cos κ dκ is the same from
both, where κ is a ray's angle to the normal of the line between them (Lesaint, Rit, Clackdoyle and Desbat,
2017). For a parallel beam this says that a slice's mass is the same in all views. The object must not leave
the detector at the sides.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy.ndimage

from ...base.arguments import Array
from ..steps.tilt import sampled
from .opposite_rays import Pictures

_SEPARATION = math.radians(80)
_MOST_PAIRS, _MOST_ROWS = 40, 96
_MOST_STEPS, _DEGREE_STEP = 12, 0.2


def fit_tilt(pictures: Pictures, sense: int, offset: float, tilt: float) -> tuple[float, float]:
    """From `ordered` pictures and a close guess: the tilt in degrees, and its standard error."""
    angles, (rows, bins) = pictures.angles, pictures.values.shape[1:]
    later = np.searchsorted(angles, angles + min(_SEPARATION, np.ptp(angles) / 2))
    firsts = np.flatnonzero(later < len(angles))
    firsts = firsts[:: math.ceil(len(firsts) / _MOST_PAIRS)]
    halves = sense * (angles[later[firsts]] - angles[firsts]) / 2
    values = scipy.ndimage.gaussian_filter1d(
        pictures.values, max(1.0, rows / _MOST_ROWS), axis=1, mode="nearest"
    )
    across = np.arange(bins) - (bins - 1) / 2 + offset
    fan, widest = np.arctan(across / pictures.distance), np.abs(across).max()
    if np.abs(fan).max() + np.abs(halves).max() > math.radians(80):
        return tilt, math.inf
    # Heights at the axis of planes that stay on the detector.
    spread = 1 + widest * np.tan(np.abs(halves).max()) / pictures.distance
    margin = widest * math.tan(math.radians(abs(tilt) + 1))
    low, high = ((end - pictures.central_row) * pictures.row_spacing for end in (0, rows - 1))
    low, high = max(low + margin, (low + margin) / spread), min(high - margin, (high - margin) / spread)
    if high - low < 4:
        return tilt, math.inf
    heights = np.linspace(low, high, min(rows, _MOST_ROWS))[:, None]

    def sums(view: Any, turn: float, degrees: float) -> Array:
        along = heights * (1 - across * math.tan(turn) / pictures.distance)
        sin, cos = math.sin(math.radians(degrees)), math.cos(math.radians(degrees))
        places = (
            (along * cos - across * sin) / pictures.row_spacing + pictures.central_row,
            along * sin + across * cos - offset + (bins - 1) / 2,
        )
        slopes = np.tan(fan + turn) ** 2 / (1 + (heights / pictures.distance / math.cos(turn)) ** 2)
        weights = (np.cos(fan) / np.cos(fan + turn)) ** 2 / np.sqrt(1 + slopes)
        return (sampled(values[view : view + 1], *places)[0] * weights).sum(1)

    def differences(degrees: float) -> Array:
        table = np.array(
            [
                sums(first, half, degrees) - sums(later[first], -half, degrees)
                for first, half in zip(firsts, halves, strict=True)
            ]
        )
        return (table - table.mean(1, keepdims=True)).ravel()  # A source that drifts adds a constant.

    def gradient(degrees: float) -> tuple[float, float]:
        """Of half the sum of squares; and its variance."""
        below, above = differences(degrees - _DEGREE_STEP), differences(degrees + _DEGREE_STEP)
        residual, slope = (above + below) / 2, (above - below) / (2 * _DEGREE_STEP)
        return float(residual @ slope), float(np.mean(residual**2) * (slope @ slope))

    # Noise in the slope makes Gauss-Newton steps too short, so the secant finds where the gradient is zero.
    for count in range(_MOST_STEPS):
        (low, _), (high, variance) = gradient(tilt - _DEGREE_STEP), gradient(tilt + _DEGREE_STEP)
        curvature = (high - low) / (2 * _DEGREE_STEP)
        if curvature <= 0:
            return tilt, math.inf
        change = (low + high) / 2 / curvature
        tilt -= min(max(change, -1.0), 1.0)
        if count and abs(change) < _DEGREE_STEP:
            break
    # Smoothing makes about four neighbouring rows one.
    return tilt, math.sqrt(4 * variance) / curvature
