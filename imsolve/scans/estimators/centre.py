"""Find the centre of rotation, for fan and parallel beams."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import scipy.ndimage
import scipy.optimize

from ...base.arguments import Array
from ..angles import covered_arc
from ..scan import Scan, stack_of
from .air import CLEAR_EDGE, RIMS, background, is_in_clear_air
from .half_turn import rays_of
from .opposite_rays import Pictures

_LEAST_ARC = math.radians(135)  # Below it, an offset looks too much like a shift of the object.
_LEAST_OVERLAP = math.radians(25)  # Beyond a half turn, for opposite rays to be compared.
_MOST_VIEWS = 120
_FARTHEST = 0.33  # Of the detector, from its middle to the axis of a half turn.
_COARSE_BINS = 128
_MOST_BINS_FOR_BOTH = 512  # With more, the centre of mass alone has little noise.
_AGREEMENT = 0.3  # Bins.
_CLEARLY_BETTER = 0.9


def find_offset(scan: Scan) -> float | None:
    """The `detector_offset` that fits the data, or None if they cannot tell, as in a scan of under 135°.

    Where lines are measured twice, the two must agree. Over a half turn, the centre of mass must follow a
    sinusoid about the axis; if the object leaves the detector, the views, mirrored, must continue themselves.
    `find_axis` also finds the tilt and the sense of rotation.

    Args:
        scan: A `Scan` or a `ConeScan`.

    Returns:
        The offset, in the scan's unit of length; or None.

    Examples:
        >>> import numpy as np
        >>> from imsolve.data import head_slice
        >>> from imsolve.operators import ParallelBeam
        >>> from imsolve.scans import Scan, find_offset
        >>> angles = np.deg2rad(np.arange(0, 360, 6))
        >>> scan = Scan(ParallelBeam((32, 32), angles, 48, detector_offset=2.0)(head_slice(32) / 50), angles)
        >>> round(find_offset(scan))
        2
    """
    start, arc = covered_arc(scan.angles)
    # In a cone beam too, the mean along the axis is nearly a fan's sinogram.
    sinogram = scan._as_stack(scan.sinogram).mean(0)
    scan = stack_of(sinogram, scan._geometry)
    if arc < _LEAST_ARC or len(scan.angles) < 6 or scan.bins < 8 or np.ptp(sinogram) == 0:
        return None
    turned, views = np.unique(np.round((scan.angles - start + 1e-5) % (2 * math.pi), 6), return_index=True)
    # A median takes out the single bins that are dead, hot or striped.
    cleaned = scipy.ndimage.median_filter(sinogram[views], (1, 3))
    ordered = replace(scan, sinogram=cleaned, angles=turned, weights=None, detector_offset=0.0)
    if arc >= math.pi + _LEAST_OVERLAP:
        return _match_opposite_rays(ordered, arc == 2 * math.pi)
    offset = 0.0
    for _ in range(1 if scan.source_origin is None else 4):
        change = _half_turn_offset(as_parallel(ordered, offset))
        if change is None or abs(change) >= _FARTHEST * scan.bins - 1:
            return None
        offset += change * scan.detector_spacing
    return offset


def _fan_angles(scan: Scan, along: Array) -> Array:
    """The angle to the central ray, of the rays at these places on the detector."""
    return 0 * along if scan.source_detector is None else np.arctan(along / scan.source_detector)


def _sample(scan: Scan, angles: Array, bins: Array, is_closed: bool) -> Array:
    """Interpolate the sinogram, with NaN where it was not measured."""
    known, rows = scan.angles, scan.sinogram
    if is_closed:
        known, rows = np.append(known, known[0] + 2 * math.pi), np.vstack([rows, rows[:1]])
    wrapped = (angles - known[0] + 1e-9) % (2 * math.pi) + known[0]
    views = np.interp(wrapped, known + 1e-9, np.arange(len(known)), right=-9)
    return scipy.ndimage.map_coordinates(rows, np.broadcast_arrays(views, bins), order=1, cval=np.nan)


def _match_opposite_rays(scan: Scan, is_closed: bool) -> float:
    def mismatch(offset: float, smooth: Scan) -> float:
        # Each ray and its twin are interpolated alike, so that no offset gains by smoothing the noise.
        reach = (smooth.bins - 1) / 2 * smooth.detector_spacing - abs(offset)
        along = np.linspace(-reach, reach, min(smooth.bins, 400))
        turn = _fan_angles(smooth, along)
        angles = smooth.angles[:: math.ceil(len(smooth.angles) / _MOST_VIEWS), None]
        one, twin = (
            _sample(
                smooth,
                angles + shift + sign * turn,
                (sign * along - offset) / smooth.detector_spacing + (smooth.bins - 1) / 2,
                is_closed,
            )
            for sign, shift in ((1, 0), (-1, math.pi))
        )
        both = np.isfinite(one + twin)
        spread = np.var(one[both]) + np.var(twin[both]) if both.any() else 0
        # Air agrees with air at any offset, so the difference counts against the contrast.
        return float(np.mean((one - twin)[both] ** 2) / spread) if spread > 1e-4 * contrast else math.inf

    contrast = float(np.var(scan.sinogram))
    width, best, span = scan.bins / _COARSE_BINS, 0.0, 0.45 * scan.bins
    while True:
        width = max(width, 1.0)
        smooth = replace(scan, sinogram=scipy.ndimage.gaussian_filter1d(scan.sinogram, width, axis=1))
        steps = np.arange(-math.ceil(span / width), math.ceil(span / width) + 1)
        offsets = best + steps * width * scan.detector_spacing
        best = float(offsets[np.argmin([mismatch(offset, smooth) for offset in offsets])])
        if width == 1:
            bounds = best - scan.detector_spacing, best + scan.detector_spacing
            options = {"xatol": 0.005 * scan.detector_spacing}
            return float(scipy.optimize.minimize_scalar(mismatch, None, bounds, (smooth,), options=options).x)
        span, width = 2 * width, width / 4


def as_parallel(scan: Scan, offset: float) -> Scan:
    """Sort a fan's rays into parallel views, keeping the views that are whole."""
    if scan.source_origin is None or scan.source_detector is None:
        return scan
    middle = (scan.bins - 1) / 2
    sines = (np.arange(scan.bins) - middle) * scan.pixel_size / scan.source_origin
    turn = np.arcsin(np.clip(sines, -0.99, 0.99))
    bins = np.clip(
        (scan.source_detector * np.tan(turn) - offset) / scan.detector_spacing + middle, 0, 2 * middle
    )
    rows = _sample(scan, scan.angles[:, None] + turn, bins, is_closed=False)
    is_air = np.abs(np.nan_to_num(rows)).max(axis=0) < CLEAR_EDGE * np.nanmax(rows)
    whole = (np.isfinite(rows) | is_air).all(axis=1)
    return Scan(np.nan_to_num(rows[whole]), scan.angles[whole])


def _wedge_offset(scan: Scan) -> float | None:
    pictures = Pictures(scan.sinogram[:, None], scan.angles - scan.angles[0], 1.0, 0.0, math.inf)
    if not pictures.has_opposite_rays:
        return None
    width = max(1.0, scan.bins / _COARSE_BINS)
    offset = rays_of(pictures, width).search()
    for finer in (width, max(1.0, width / 4)):
        offset = rays_of(pictures, finer).fit(offset, 0.0, False)[0]
    return offset


def _half_turn_offset(scan: Scan) -> float | None:
    """In bins, for parallel views."""
    rows, middle = scan.sinogram, (scan.bins - 1) / 2
    if len(rows) < 4:
        return None
    if not is_in_clear_air(rows):
        return _wedge_offset(scan)
    # A background that slopes would pull the centre of mass to one side.
    offset = middle - _centre_of_mass(rows - background(rows), scan.angles)
    # Noise moves the two estimates by about as much, and apart from each other.
    pictures = Pictures(scan.sinogram[:, None], scan.angles - scan.angles[0], 1.0, 0.0, math.inf)
    if not pictures.has_opposite_rays or scan.bins > _MOST_BINS_FOR_BOTH:
        return offset
    rays = rays_of(pictures, 1.0)
    other = rays.fit(offset, 0.0, False)[0]
    if abs(other - offset) < _AGREEMENT:
        return (offset + other) / 2
    # The pixels' gains move the centre of mass in all views alike, which looks like an offset.
    return other if rays.mismatch(other) < _CLEARLY_BETTER * rays.mismatch(offset) else offset


def _centre_of_mass(rows: Array, angles: Array) -> float:
    """Return the bin about which the views' centres of mass swing."""
    bins = rows.shape[1]
    # Whatever lies in the air, noise or a sloping background, would count with a long lever.
    profile = scipy.ndimage.gaussian_filter1d(rows.mean(0), 1)
    mass = rows * scipy.ndimage.maximum_filter1d(profile > 0.01 * profile.max(), 2 * max(1, bins // RIMS) + 1)
    centres = mass @ np.arange(bins) / np.maximum(mass.sum(1), 1e-30)
    sinusoid = np.column_stack([np.ones(len(rows)), np.cos(angles), np.sin(angles)])
    return float(np.linalg.lstsq(sinusoid, centres, rcond=None)[0][0])
