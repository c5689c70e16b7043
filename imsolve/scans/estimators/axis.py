"""Find the rotation axis from the data: its offset, its tilt, and the sense in which the scan turns."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...operators.threads import map_on_threads
from ..angles import covered_arc
from ..scan import Scan
from .air import is_in_clear_air
from .centre import find_offset
from .half_turn import rays_of
from .opposite_rays import OppositeRays, Pictures
from .plane_sums import fit_tilt

LEAST_ROWS = 8  # For a tilt.
LARGEST_SIDE = 512  # Larger pictures are binned for the tilt.
_COARSE_SIDE, _FINEST_WIDTH = 40, 1.5
_CLEARLY_BETTER = 0.95  # The other sense's mismatch, over the stated one's.
_WORST_MISMATCH = 0.6
_FAR_BEHIND, _LEAST_LEAD = 3, 0.01  # A sense with so many times the mismatch, and this more, is wrong.
_LEAST_LEAN = 0.05  # Bins by which a tilt moves the detector's edge. Less is not worth the interpolation.
_SHORT_SCAN_ERROR = (
    4  # Without a full turn, a cone's opposite rays err by this many standard errors of their noise.
)


class Axis(NamedTuple):
    """What the data cannot tell is None."""

    #: The `detector_offset`, in the source's plane or the middle row.
    offset: float | None
    #: In degrees; positive if the axis moves to higher bins in higher rows. 0 if it is not significant.
    tilt: float | None
    #: Whether the scan turns against its angles, which must then be negated.
    is_reversed: bool | None


def find_axis(scan: Scan, *, row_spacing: float | None = None) -> Axis:
    """Find the rotation axis from one sinogram, or from neighbouring detector rows.

    A stack does not know how far apart its rows lie. Give that as `row_spacing` if it is not one bin.

    Args:
        scan: A `Scan` or a `ConeScan`.
        row_spacing: The distance between the rows of a stack.

    Returns:
        The axis's `offset`, `tilt` and `is_reversed`. Each is None if the views cannot show it.

    Examples:
        >>> import numpy as np
        >>> from imsolve.data import head_slice
        >>> from imsolve.operators import ParallelBeam
        >>> from imsolve.scans import Scan, find_axis
        >>> angles = np.deg2rad(np.arange(0, 360, 6))
        >>> scan = Scan(ParallelBeam((32, 32), angles, 48, detector_offset=2.0)(head_slice(32) / 50), angles)
        >>> round(find_axis(scan).offset)
        2
    """
    stack, geometry = scan._as_stack(scan.sinogram), scan._geometry
    if geometry.has_independent_rows and len(stack) < LEAST_ROWS:
        return axis_of_rows(scan)
    spacing = row_spacing if row_spacing and geometry.has_independent_rows else geometry.row_spacing
    pictures = pictures_of(scan, stack.swapaxes(0, 1), spacing, geometry.central_row)
    return axis_of(pictures, scan.detector_spacing)[0]


def pictures_of(scan: Scan, values: np.ndarray, row_spacing: float, central_row: float) -> Pictures:
    distance = (scan.source_detector or math.inf) / scan.detector_spacing
    return Pictures(values, scan.angles, row_spacing / scan.detector_spacing, central_row, distance)


def axis_of_rows(scan: Scan, offset: float | None = None, finds_sense: bool = True) -> Axis:
    """Of a few rows, which show no tilt. A known `offset` is kept."""
    row = scan.sinogram.reshape(-1, *scan.sinogram.shape[-2:]).mean(0)
    pictures = pictures_of(scan, row[:, None], scan.detector_spacing, 0).ordered()
    stated = find_offset(scan) if offset is None else offset
    if stated is None or not (finds_sense and _shows_sense(pictures)):
        return Axis(stated, None, None)
    other = find_offset(replace(scan, angles=-scan.angles)) if offset is None else offset
    # Fine detail shows the sense best, unless noise hides it.
    widths = [width for width in _width(pictures, 1.0) * 2.0 ** np.arange(4) if width < scan.bins / 8] or [
        1.0
    ]
    mismatches = min(
        (
            [
                1.0
                if found is None
                else OppositeRays(pictures, width, sense).mismatch(found / scan.detector_spacing)
                for sense, found in ((1, stated), (-1, other))
            ]
            for width in widths
        ),
        key=lambda pair: min(pair) / (max(pair) or 1),
    )
    turns_back = is_reversed(*mismatches)
    return Axis(other if turns_back else stated, None, turns_back)


def axis_of(
    pictures: Pictures,
    spacing: float,
    offset: float | None = None,
    tilt: float | None = None,
    finds_sense: bool = True,
) -> tuple[Axis, float, float]:
    """Return the axis of pictures whose bins are `spacing` wide, and the errors of its tilt and its centre.

    A known `offset` or `tilt` is kept.
    """
    pictures = pictures.ordered()
    if not pictures.has_opposite_rays or min(pictures.values.shape[1:]) < 4 or np.ptp(pictures.values) == 0:
        return Axis(offset, tilt, None), math.inf, math.inf
    factor = math.ceil(max(pictures.values.shape[1:]) / LARGEST_SIDE)
    pictures, shift = pictures.binned(factor, min(factor, pictures.values.shape[1]))
    known = None if offset is None else (offset / spacing + shift) / factor
    senses = (1, -1) if finds_sense and _shows_sense(pictures) else (1,)
    fits = _fit_senses(pictures, senses, known, tilt)
    turns_back = is_reversed(fits[0].mismatch, fits[1].mismatch) if len(fits) > 1 else None
    found, lean, error, mismatch, rays = fits[bool(turns_back)]
    if mismatch > _WORST_MISMATCH:
        return Axis(offset, tilt, None), math.inf, math.inf
    sense = -1 if turns_back else 1
    if tilt is None and covered_arc(pictures.angles)[1] < 2 * math.pi:
        error *= _SHORT_SCAN_ERROR if math.isfinite(pictures.distance) else 1
        if is_in_clear_air(pictures.values.mean(1)):
            other, other_error = fit_tilt(pictures, sense, found, lean)
            share = error**2 / (error**2 + other_error**2) if math.isfinite(error) else 1.0
            # The sums over planes hold in any cone. Opposite rays err for an object off the source's plane.
            if abs(other - lean) > 3 * math.hypot(error, other_error):
                if known is None:  # The wrong tilt has moved the offset too.
                    found = rays.fit(found, other, False)[0]
                    other, other_error = fit_tilt(pictures, sense, found, other)
                # What is left of the cone's error in the offset is a share of the disagreement.
                share, error = 1.0, max(other_error, abs(other - lean) / 16)
            lean, error = lean + share * (other - lean), min(error, other_error)
    if tilt is None:
        is_felt = (
            abs(math.tan(math.radians(lean))) * factor * max(pictures.values.shape[1:]) / 2 > _LEAST_LEAN
        )
        lean = float(lean) if is_felt and abs(lean) > min(2 * error, 0.5) else 0.0
    if offset is not None:
        return Axis(offset, lean, turns_back), error, 0.0
    found, _, (centre_error, _) = rays.fit(found, lean, False)
    return Axis((found * factor - shift) * spacing, lean, turns_back), error, centre_error * factor


class _Fit(NamedTuple):
    offset: float
    tilt: float
    tilt_error: float
    mismatch: float
    rays: OppositeRays


def _fit_senses(
    pictures: Pictures, senses: tuple[int, ...], offset: float | None, tilt: float | None
) -> list[_Fit]:
    """Return the finest fit for each sense. One that is far behind the other is not refined any further."""
    refining = {place: _fits(pictures, sense, offset, tilt) for place, sense in enumerate(senses)}
    fits = [next(levels) for levels in refining.values()]
    while refining:
        finer = map_on_threads(
            lambda levels: next(levels, None), list(refining.values()), pictures.values.size
        )
        for place, fit in zip(list(refining), finer, strict=True):
            if fit is None:
                del refining[place]
            else:
                fits[place] = fit
        if len(refining) == 2:
            better, worse = sorted(refining, key=lambda place: fits[place].mismatch)
            if fits[worse].mismatch > _FAR_BEHIND * fits[better].mismatch + _LEAST_LEAD:
                del refining[worse]
                fits[worse] = fits[worse]._replace(mismatch=1.0)
    return fits


def _fits(pictures: Pictures, sense: int, offset: float | None, tilt: float | None) -> Iterator[_Fit]:
    """Yield the fit of each level: from a search over all offsets on small pictures, to the finest."""
    rows, bins = pictures.values.shape[1:]
    factor, found, lean, error = max(1, bins // _COARSE_SIDE), offset, tilt or 0.0, math.inf
    while True:
        level, shift = pictures.binned(factor, min(factor, max(1, rows // LEAST_ROWS)))
        rays = rays_of(level, _width(level, _FINEST_WIDTH if factor == 1 else 1.0), sense)
        there = rays.search(lean) if found is None else (found + shift) / factor
        if offset is None or tilt is None:
            there, lean, (_, error) = rays.fit(there, lean, tilt is None, offset is None)
        yield _Fit(there, lean, error, rays.mismatch(there, lean), rays)
        if factor == 1:
            return
        found, factor = there * factor - shift, max(1, factor // 3)


def _width(pictures: Pictures, least: float) -> float:
    """Detail that moves by more than its width from view to view cannot be interpolated."""
    return max(least, float(np.median(np.diff(pictures.angles))) * pictures.values.shape[2] / 16)


def _shows_sense(pictures: Pictures) -> bool:
    """A parallel beam that turns the other way gives the mirror image, which fits as well."""
    return (
        math.isfinite(pictures.distance)
        and pictures.has_opposite_rays
        and pictures.values.shape[2] >= LEAST_ROWS
    )


def is_reversed(stated: float, other: float) -> bool | None:
    """Judge the sense of rotation by the mismatches under both, or return None if they are too close."""
    if other < _CLEARLY_BETTER * min(stated, _WORST_MISMATCH):
        return True
    return False if stated < _CLEARLY_BETTER * other else None
