"""Find the centre of rotation, for fan and parallel beams."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import scipy.ndimage

from ...base.arguments import Array
from ...base.noise import noise_of
from ..angles import covered_arc
from ..scan import Scan, stack_of
from ..steps.resampling import binned
from .air import CLEAR_EDGE, RIMS, background, is_in_clear_air
from .half_turn import rays_of
from .opposite_rays import Curve, Pictures

_LEAST_ARC = math.radians(135)  # Below it, an offset looks too much like a shift of the object.
_FARTHEST = 0.33  # The axis of a half turn lies within this share of the detector from its middle.
_COARSE_BINS, _FINEST_BINS = 64, 680  # The smoothing leaves about so many bins, at first and at last.
_MOST_ROWS, _NARROW = 8, 400
_FINEST_WIDTH = 1.5  # The rays are smoothed over at least so many bins.
_FIRST_REACH = 3  # The coarse search may be off by this multiple of its smoothing.
_APART = 1e3  # The rows are taken to lie so many bins apart, so that none is smoothed with another.
_FEW_VIEWS = 60  # With fewer, the ends of a half turn lie too far apart to be compared.


def find_offset(scan: Scan) -> float | None:
    """The `detector_offset` that fits the data, or None if they cannot tell, as in a scan of under 135°.

    Where lines are measured twice, the two must agree. Over a half turn, the views, mirrored, must continue
    themselves. On a shorter arc, or with few views, the centre of mass must follow a sinusoid about the axis.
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
    arc = covered_arc(scan.angles)[1]
    if arc < _LEAST_ARC or len(scan.angles) < 6 or scan.bins < 8:
        return None
    pictures = _pictures_of_rows(scan)
    # The mean of 4 x 4 rays keeps a quarter of their noise. If it varies by hardly more, there is no object.
    if np.std(binned(binned(pictures.values, 4, 0), 4, 2)) <= 0.3 * noise_of(np.diff(pictures.values, 2), 2):
        return None
    row = stack_of(
        pictures.values.mean(1), replace(scan._geometry, angles=pictures.angles, detector_offset=0.0)
    )
    by_mass = _offset_by_mass(row) if arc < 2 * math.pi and is_in_clear_air(row.sinogram) else None
    if not pictures.has_opposite_rays or (by_mass is not None and len(scan.angles) < _FEW_VIEWS):
        return by_mass
    finest = _finest_width(pictures)
    width = max(finest, scan.bins / _COARSE_BINS)
    factor = _binning_for(width)
    coarse, shift = pictures.binned(factor)
    offset, reach = rays_of(coarse, width / factor).search() * factor - shift, _FIRST_REACH * width
    while True:
        width = max(finest, width / 2.5)
        offset = _curve(pictures, width, offset, min(reach, scan.bins / 8)).least()[0]
        if reach <= finest:
            return offset * scan.detector_spacing
        reach = finest if width == finest else width


def centre_curve(scan: Scan) -> Curve | None:
    """Return the evidence for a scan's own offset, in bins, or None if it has no opposite rays."""
    if len(scan.angles) < 6 or scan.bins < 8 or not (pictures := _pictures_of_rows(scan)).has_opposite_rays:
        return None
    width = _finest_width(pictures)
    return _curve(pictures, width, scan._geometry.detector_offset / scan.detector_spacing, 2 * width)


def _binning_for(width: float) -> int:
    """Return how many bins may be joined before they are smoothed over this width."""
    return max(math.floor(width / _FINEST_WIDTH), 1)


def _curve(pictures: Pictures, width: float, offset: float, reach: float) -> Curve:
    factor = _binning_for(width)
    coarse, shift = pictures.binned(factor)
    curve = rays_of(coarse, width / factor).curve((offset + shift) / factor, reach / factor)
    return curve._replace(offsets=curve.offsets * factor - shift)


def _pictures_of_rows(scan: Scan) -> Pictures:
    """In a cone beam too, the mean over some rows is nearly a fan's sinogram."""
    stack = scan._as_stack(scan.sinogram)
    # A wide detector has evidence enough in fewer rows.
    count = min(max(round(_MOST_ROWS * (_NARROW / scan.bins) ** 1.5), 1), _MOST_ROWS)
    stack = binned(stack, math.ceil(len(stack) / count), 0)
    distance = (scan.source_detector or math.inf) / scan.detector_spacing
    return Pictures(stack.swapaxes(0, 1), scan.angles, _APART, 0.0, distance).ordered()


def _finest_width(pictures: Pictures) -> float:
    """Detail that moves by more than its width from view to view cannot be interpolated."""
    return max(
        _FINEST_WIDTH,
        pictures.values.shape[2] / _FINEST_BINS,
        float(np.median(np.diff(pictures.angles))) * pictures.values.shape[2] / 16,
    )


def _as_parallel(scan: Scan, offset: float) -> tuple[Array, Array]:
    """Sort a fan's rays into parallel views. Return those that are whole, and their angles."""
    if scan.source_origin is None or scan.source_detector is None:
        return scan.sinogram, scan.angles
    middle = (scan.bins - 1) / 2
    sines = (np.arange(scan.bins) - middle) * scan.pixel_size / scan.source_origin
    turn = np.arcsin(np.clip(sines, -0.99, 0.99))
    bins = np.clip(
        (scan.source_detector * np.tan(turn) - offset) / scan.detector_spacing + middle, 0, 2 * middle
    )
    views = np.interp(scan.angles[:, None] + turn, scan.angles, np.arange(len(scan.angles)), -9, -9)
    rows = scipy.ndimage.map_coordinates(
        scan.sinogram, np.broadcast_arrays(views, bins), order=1, cval=np.nan
    )
    is_air = np.abs(np.nan_to_num(rows)).max(axis=0) < CLEAR_EDGE * np.nanmax(rows)
    whole = (np.isfinite(rows) | is_air).all(axis=1)
    return np.nan_to_num(rows[whole]), scan.angles[whole]


def _offset_by_mass(scan: Scan) -> float | None:
    """Return the offset of the place about which the parallel views' centres of mass swing."""
    offset = 0.0
    for _ in range(1 if scan.source_origin is None else 4):
        rows, angles = _as_parallel(scan, offset)
        if len(rows) < 4:
            return None
        # Whatever lies in the air, noise or a sloping background, would count with a long lever.
        rows = rows - background(rows)
        profile = scipy.ndimage.gaussian_filter1d(rows.mean(0), 1)
        mass = rows * scipy.ndimage.maximum_filter1d(
            profile > 0.01 * profile.max(), 2 * max(1, scan.bins // RIMS) + 1
        )
        centres = mass @ np.arange(scan.bins) / np.maximum(mass.sum(1), 1e-30)
        sinusoid = np.column_stack([np.ones(len(rows)), np.cos(angles), np.sin(angles)])
        change = (scan.bins - 1) / 2 - float(np.linalg.lstsq(sinusoid, centres)[0][0])
        if abs(change) >= _FARTHEST * scan.bins - 1:
            return None
        offset += change * scan.detector_spacing
    return offset
