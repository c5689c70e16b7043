"""Objects that are wider than the detector, or than the image."""

from __future__ import annotations

import math
from typing import NamedTuple, TypeVar

import numpy as np
import scipy.ndimage

from ...base.arguments import Array
from ...base.noise import noise_of
from ...priors import TV, NonNegative
from ...scans.estimators.air import background, is_in_clear_air
from ...scans.scan import Scan, stack_of
from ...scans.steps.padding import Truncation
from ...scans.steps.resampling import binned
from ...solving import iterate

_CUT = 0.1  # Of the peak: a rim above this, in a tenth of the views, cuts the object.
_SHADOW = 0.03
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
    """Return the side, in pixels, of an image that holds the whole object, also beyond the detector.

    Args:
        scan: A `Scan` or a `ConeScan`.

    Returns:
        The side, in pixels.

    Examples:
        >>> import numpy as np
        >>> from imsolve.data import head_slice
        >>> from imsolve.operators import ParallelBeam
        >>> from imsolve.scans import Scan, field_size
        >>> angles = np.deg2rad(np.arange(0, 360, 6))
        >>> scan = Scan(ParallelBeam((32, 32), angles, 48, detector_offset=2.0)(head_slice(32) / 50), angles)
        >>> field_size(scan) >= 32
        True
    """
    side = math.ceil(2 * find_extent(scan).radius)
    return side + (side - scan.bins) % 2


def padded(scan: AnyScan) -> AnyScan:
    """Continue truncated views beyond the detector as a cylinder's would, for FBP and FDK. Others stay.

    Args:
        scan: A `Scan` or a `ConeScan`.

    Returns:
        The scan with more bins, or the scan itself if its views are whole.

    Examples:
        >>> import numpy as np
        >>> from imsolve.data import head_slice
        >>> from imsolve.operators import ParallelBeam
        >>> from imsolve.scans import Scan, padded
        >>> angles = np.deg2rad(np.arange(0, 360, 6))
        >>> scan = Scan(ParallelBeam((32, 32), angles, 48, detector_offset=2.0)(head_slice(32) / 50), angles)
        >>> padded(scan).sinogram.shape
        (60, 48)
    """
    radius, _, attenuation = find_extent(scan)
    return scan.corrected(Truncation(radius, attenuation)) if attenuation else scan


def _rows_and_rims(scan: Scan) -> tuple[Array, Array]:
    """Return some of the scan's rows, and their means at the detector's ends as (ends, rows, views)."""
    rows = scan._as_stack(scan.sinogram)
    rows = rows[:: len(rows) // 32 + 1]
    rim = max(1, scan.bins // 100)
    rims = np.array([rows[..., :rim].mean(-1), rows[..., -rim:].mean(-1)])
    # What an offset detector misses on its near side, it sees half a turn later.
    return rows, rims[[int(scan.centre < (scan.bins - 1) / 2)]] if scan._geometry.is_offset else rims


def _usual_peak(rows: Array) -> float:
    """Return the depth of the shadow in most views. Seen edge on, a plate has a far deeper one."""
    return float(np.median(np.percentile(rows, 99.5, axis=(0, 2))))


def cut_rows(scan: Scan) -> list[Array]:
    """Return the sinograms that have a shadow at the detector's ends, with the deepest first."""
    rows, rims = _rows_and_rims(scan)
    peak = _usual_peak(rows)
    rims, noise = _over_views(rims)
    cuts = np.percentile(rims, 90, axis=-1).max(0)
    return [rows[row] for row in np.argsort(-cuts) if cuts[row] > max(_CUT * peak, 5 * noise) and peak > 0]


def truncated_rows(scan: Scan, *, is_normalised: bool = True) -> list[Array]:
    """Return those of the `cut_rows` whose shadow is not merely an uneven beam.

    If the scan's air `is_normalised`, a shadow at both ends is the object's, however level it is.
    """
    return [
        row
        for row in cut_rows(scan)
        if not is_in_clear_air(row)
        or (is_normalised and background(row).min() > _CUT * _usual_peak(row[None]))
    ]


def _over_views(values: Array) -> tuple[Array, float]:
    """Return the means over neighbouring views, which are on the last axis, and the noise that is left."""
    width = values.shape[-1] // 16 + 1
    noise = float(noise_of(np.diff(values, 2), 2)) / math.sqrt(width) if values.shape[-1] > 2 else 0.0
    return scipy.ndimage.uniform_filter1d(values, width, mode="nearest"), noise


def _falling_edge(scan: Scan, seen: float) -> Extent | None:
    """Return the cylinder whose shadow falls as these views do at their ends, if nearly all of them fall.

    A cylinder's b² is 4 μ² (R² − u²), so it falls to zero along a straight line in u².
    """
    width = max(1, scan.bins // 100)
    radii, attenuations = [], []
    for side, place in ((scan.sinogram, scan.centre), (scan.sinogram[:, ::-1], scan.bins - 1 - scan.centre)):
        if scan._geometry.is_offset and place < seen - 1:
            continue
        (outer, inner), noise = _over_views(binned(side[:, : 2 * width], width, 1).T)
        is_cut = outer > max(_CUT * scan.sinogram.max(), 5 * noise)
        place -= (width - 1) / 2
        fall = ((inner - 2 * noise) ** 2 - outer**2)[is_cut] / (place**2 - (place - width) ** 2)
        fall = np.maximum(fall, 1e-30)
        radii += np.sqrt(place**2 + outer[is_cut] ** 2 / fall).tolist()
        attenuations += (np.sqrt(fall) / 2).tolist()
    if not radii or (radius := float(np.percentile(radii, 90))) > _MARGIN * seen:
        return None
    return Extent(max(radius, seen) + 1, seen, float(np.median(attenuations)))


def find_extent(scan: Scan, *, is_normalised: bool = True) -> Extent:
    """Find how far the object reaches in the widest of some of the scan's rows."""
    rows, rims = _rows_and_rims(scan)
    places = np.abs(np.arange(scan.bins) - scan.centre)
    seen = float(places.max()) + 0.5
    peak = float(np.percentile(rows, 99.5))
    if scan.bins < 8 or len(scan.angles) < 3 or peak <= 0:
        return Extent(min(seen, scan.bins / 2), seen, 0.0)
    if truncated := truncated_rows(scan, is_normalised=is_normalised):
        row = stack_of(truncated[0], scan._geometry)
        return _falling_edge(row, seen) or _fit_cylinder(row, seen)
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
    middle = max(middle, 1e-3 * scan.sinogram.max())
    farthest = 0.67 * (scan.source_origin or math.inf) / scan.pixel_size
    radii = [radius for radius in seen * _RADII if _MARGIN * radius < farthest] or [farthest / _MARGIN]
    rim = float(scan.sinogram[:, places >= places.max() - 1].mean())
    if rim > middle:
        return _fit_shell(coarse, factor, [seen + 1, *radii[1:]], seen, rim)
    objectives: list[float] = []
    for radius in radii:
        side = 2 * math.ceil(_MARGIN * radius / factor)
        wide = coarse.corrected(Truncation(_MARGIN * radius / factor, middle * factor / (2 * radius)))
        priors = [TV(_WEIGHT * middle * coarse.pixel_size), NonNegative()]
        start = wide.operator(side).fbp(wide.sinogram, "hann")
        operator = coarse.operator(side)
        *_, last = iterate(operator, coarse.sinogram, priors, epochs=_PASSES, tol=0, x0=start, record_every=0)
        objectives.append(last.objective)
        if len(objectives) - np.argmin(objectives) > 2:
            break
    best = float(radii[int(np.argmin(objectives))])
    return Extent(_MARGIN * best, seen, middle / (2 * best))


def _fit_shell(coarse: Scan, factor: int, radii: list[float], seen: float, rim: float) -> Extent:
    """A shadow that is deepest at the `rim` is a hollow object's, which no full cylinder is like.

    So the views are continued to whichever of the `radii` leaves the most even image, and the least
    below zero.
    """
    side = 2 * math.floor(seen / factor) - 2
    is_inside = np.hypot(*(np.indices((side - 1, side - 1)) - (side - 2) / 2)) < side / 2

    def extent(radius: float) -> Extent:
        return Extent(radius, seen, rim / (2 * math.sqrt(max(radius**2 - (seen - 0.5) ** 2, 1))))

    def unevenness(radius: float) -> float:
        wide = coarse.corrected(Truncation(radius / factor, extent(radius).attenuation * factor))
        image = scipy.ndimage.gaussian_filter(wide.operator(side).fbp(wide.sinogram, "hann"), 1.5)
        slopes = np.hypot(np.diff(image, axis=0)[:, 1:], np.diff(image, axis=1)[1:])
        return float((slopes + np.maximum(-image[1:, 1:], 0))[is_inside].sum())

    return extent(float(min(radii, key=unevenness)))
