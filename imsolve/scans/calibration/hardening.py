"""Beam hardening from the cupping that it leaves, for a scan of half a turn or more."""

from __future__ import annotations

import math

import numpy as np
import scipy.ndimage

from ..scan import Scan

_BINS, _SMOOTHING = 128, 1.0
_LARGEST = 1.0  # Of c · b, at the largest b.


def fit_hardening(scan: Scan) -> float:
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
    return float(np.clip(-(one @ cupping) / ((two @ cupping) or math.inf), 0, _LARGEST / b.max()))
