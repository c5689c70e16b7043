"""Beam hardening from the data, for a scan of half a turn or more."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import scipy.ndimage

from ...scans.estimators.air import is_in_clear_air
from ...scans.estimators.centre import as_parallel
from ...scans.scan import Scan
from .extent import padded

_BINS, _SMOOTHING = 128, 1.0
_LEAST_VIEWS, _LARGEST_ERROR = 12, 0.04
_LARGEST = 1.0  # Of c · b, at the largest b.


def fit_hardening(scan: Scan) -> float:
    """The c of b + c b², for one slice: from the views' masses, or from cupping if the object is too round
    for that, or truncated.
    """
    found = _from_masses(scan)
    return float(
        np.clip(
            _from_cupping(padded(scan)) if found is None else found,
            0,
            _LARGEST / max(scan.sinogram.max(), 1e-9),
        )
    )


def _from_masses(scan: Scan) -> float | None:
    """Each parallel view of true line integrals has the same sum. Hardening lowers those along the object."""
    if not is_in_clear_air(scan.sinogram):
        return None
    order = np.argsort(scan.angles)
    ordered = replace(scan, sinogram=scan.sinogram[order], angles=scan.angles[order], weights=None)
    b = as_parallel(ordered, scan.detector_offset or 0.0).sinogram.astype(np.float64)
    if len(b) < _LEAST_VIEWS:
        return None
    masses, squares = (sums - sums.mean() for sums in (b.sum(1), (b * b).sum(1)))
    # Noise is in both sums, and would bias a plain fit. The neighbouring views' is not.
    neighbours = np.convolve(squares, [0.5, 0, 0.5], "same")
    if not (lever := neighbours @ squares) > 0:
        return None
    strength = -(neighbours @ masses) / lever
    # Errors are shared by neighbouring views, so few of them count.
    error = np.linalg.norm(masses + strength * squares) / math.sqrt(lever * _LEAST_VIEWS)
    return float(strength) if error * b.max() < _LARGEST_ERROR else None


def _from_cupping(scan: Scan) -> float:
    """The c for which the image of b + c b² is flattest within its even regions (Kachelrieß et al., 2006).

    FBP is linear, so that image is f₁ + c f₂. Edges and noise are in both, so only slow changes are fitted.
    """
    scan = scan.binned(math.ceil(scan.bins / _BINS))
    b = scan.sinogram.reshape(-1, *scan.sinogram.shape[-2:])
    first, second = (
        scipy.ndimage.gaussian_filter(scan.operator().fbp(values, "hann"), (0, _SMOOTHING, _SMOOTHING))
        for values in (b, b * b)
    )
    level = np.percentile(first, 99)
    is_object = first > 0.15 * level
    slopes = np.hypot(*np.gradient(first, axis=(1, 2)))
    is_even = is_object & (slopes < max(3 * np.median(slopes[is_object]), 0.005 * level))
    plane = np.ones((1, 3, 3), bool)
    labels, count = scipy.ndimage.label(
        scipy.ndimage.binary_erosion(is_even, plane, 2), np.pad(plane, ((1, 1), (0, 0), (0, 0)))
    )
    if not count:
        return 0.0

    def within_regions(image: np.ndarray) -> np.ndarray:
        means = scipy.ndimage.mean(image, labels, np.arange(count + 1))
        return (image - means[labels])[labels > 0]

    # What f₂ has beyond a multiple of f₁ is the shape of cupping, free of the object's own texture and noise.
    one, two = within_regions(first), within_regions(second)
    cupping = within_regions(
        scipy.ndimage.gaussian_filter(second / np.maximum(first, 0.15 * level), (0, _SMOOTHING, _SMOOTHING))
        * scipy.ndimage.mean(first, labels, np.arange(count + 1))[labels]
    )
    return float(-(one @ cupping) / ((two @ cupping) or math.inf))
