"""Objects that are wider than the detector, or than the image."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np

from ..operators.arguments import Array
from ..priors import TV, NonNegative
from ..solving import solve
from .calibration.air import is_in_clear_air
from .scan import Scan

_CUT = 0.1  # Of the peak: a rim above this, in a tenth of the views, cuts the object.
_SHADOW = 0.03
_OFFSET = 0.1  # Of the bins: on a full turn, an axis this far from the middle is meant to widen the field.
_RADII = 1.14 ** np.arange(10)  # That are tried, over the reach of the detector.
_MARGIN = 1.15  # Of the grid, round the cylinder that stands for the object.
_COARSE_BINS, _COARSE_VIEWS, _PASSES, _WEIGHT = 48, 60, 30, 0.05
AnyScan = TypeVar("AnyScan", bound=Scan)


class Extent(NamedTuple):
    """In bins from the axis: how far the object reaches, and how far the detector sees."""

    radius: float
    seen: float
    #: The attenuation for each bin of a cylinder like the object, if the views are truncated; or else 0.
    attenuation: float


def field_size(scan: Scan) -> int:
    """The side, in pixels, of an image that holds the whole object, also beyond the detector."""
    side = math.ceil(2 * find_extent(scan).radius)
    return side + (side - scan.bins) % 2


def padded(scan: AnyScan) -> AnyScan:
    """For FBP and FDK: truncated views go on beyond the detector as a cylinder's would. Others stay."""
    radius, _, attenuation = find_extent(scan)
    return padded_to(scan, radius, attenuation, is_offset(scan))


def is_offset(scan: Scan) -> bool:
    return scan._is_full_turn and abs(scan.centre - (scan.bins - 1) / 2) > _OFFSET * scan.bins


def find_extent(scan: Scan) -> Extent:
    """Of the widest of some of its rows."""
    rows = np.moveaxis(scan.sinogram, scan._VIEW_AXIS, -2).reshape(-1, len(scan.angles), scan.bins)
    rows, places = rows[:: len(rows) // 32 + 1], np.abs(np.arange(scan.bins) - scan.centre)
    seen, rim, peak = float(places.max()) + 0.5, max(1, scan.bins // 100), float(np.percentile(rows, 99.5))
    if scan.bins < 8 or len(scan.angles) < 3 or peak <= 0:
        return Extent(min(seen, scan.bins / 2), seen, 0.0)
    # What an offset detector misses on its near side, it sees half a turn later.
    rims = np.array([rows[..., :rim].mean(-1), rows[..., -rim:].mean(-1)])
    rims = rims[[int(places[-1] > places[0])]] if is_offset(scan) else rims
    for row in np.argsort(-(cuts := np.percentile(rims, 90, axis=-1).max(0))):
        if cuts[row] > _CUT * peak and not is_in_clear_air(rows[row]):
            lengths = scan.detector_spacing, scan.source_origin, scan.source_detector, scan.detector_offset
            return _fit_cylinder(Scan(rows[row], scan.angles, *lengths), seen)
    smooth = (rows[..., :-2] + rows[..., 1:-1] + rows[..., 2:]) / 3
    level = (
        np.median(rims, axis=-1).min(0)
        + _SHADOW * peak
        + 3 * np.median(np.abs(np.diff(smooth[..., [0, -1]], axis=1)))
    )
    is_shadow = (np.percentile(smooth, 98, axis=1) > level[:, None]).any(0)
    return Extent(min(float(places[1:-1][is_shadow].max(initial=0)) + 1.5, seen), seen, 0.0)


def _fit_cylinder(scan: Scan, seen: float) -> Extent:
    """The data hardly tell how much lies outside the field. Too little cups the image and too much domes it,
    and both cost TV. So the cylinder is that from which a short, coarse solve gets lowest."""
    factor = math.ceil(scan.bins / _COARSE_BINS)
    coarse = scan.binned(factor).every(math.ceil(len(scan.angles) / _COARSE_VIEWS))
    places = np.abs(np.arange(scan.bins) - scan.centre)
    middle = float(scan.sinogram[:, places <= places.min() + seen / 3].mean())
    middle, farthest = (
        max(middle, 1e-3 * scan.sinogram.max()),
        0.67 * (scan.source_origin or math.inf) / scan.pixel_size,
    )
    radii = [radius for radius in seen * _RADII if _MARGIN * radius < farthest] or [farthest / _MARGIN]
    objectives: list[float] = []
    for radius in radii:
        side, wide = (
            2 * math.ceil(_MARGIN * radius / factor),
            padded_to(coarse, _MARGIN * radius / factor, middle * factor / (2 * radius), is_offset(scan)),
        )
        priors = [TV(_WEIGHT * middle * coarse.pixel_size), NonNegative()]
        start = wide.operator(side).fbp(wide.sinogram, "hann")
        objectives.append(
            solve(
                coarse.operator(side),
                coarse.sinogram,
                priors,
                epochs=_PASSES,
                tol=0,
                x0=start,
                progress=False,
                record_every=0,
            ).objective
        )
        if len(objectives) - np.argmin(objectives) > 2:
            break
    best = float(radii[int(np.argmin(objectives))])
    return Extent(_MARGIN * best, seen, middle / (2 * best))


def padded_to(scan: AnyScan, radius: float, attenuation: float, is_far_side_only: bool) -> AnyScan:
    """Out to `radius` bins from the axis. FBP's weights need an offset detector's near edge as it is."""
    if not attenuation:
        return scan
    places, rim = (scan.centre, scan.bins - 1 - scan.centre), max(1, scan.bins // 100)
    sides: list[Array] = []
    for place, edge in zip(places, (scan.sinogram[..., :rim], scan.sinogram[..., -rim:]), strict=True):
        width = 0 if is_far_side_only and place < max(places) else max(math.ceil(radius - place), 0)
        value = np.maximum(edge.mean(-1, keepdims=True), 0)
        # A cylinder's chord at u is 2 √(R² − u²). Each view meets one, which must end within the padding.
        squares = ((abs(place) + 1 + np.arange(width)) ** 2 - place**2).astype(np.float32)
        reach = np.clip((value / np.float32(2 * attenuation)) ** 2, 1e-6, squares[-1] if width else 1)
        sides.append(value * np.sqrt(np.maximum(1 - squares / reach, 0)))
    offset = (scan.detector_offset or 0.0) + (
        sides[1].shape[-1] - sides[0].shape[-1]
    ) / 2 * scan.detector_spacing
    sinogram = np.concatenate([sides[0][..., ::-1], scan.sinogram, sides[1]], axis=-1)
    return replace(scan, sinogram=sinogram, weights=None, detector_offset=offset)
