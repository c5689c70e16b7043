"""What a blurred picture's own pixels show: which of them are clipped or hot, and the camera's gain."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy.ndimage
import torch

from ..base.arguments import Array
from ..base.noise import difference_gain
from ..operators import Operator

_LEAST_PLATEAU = 8  # This number of pixels at the very highest value are no accident.
# A hot pixel exceeds what the blur allows by the first factor, and the noise by the second.
_HOT_MARGIN, _HOT_NOISE = 1.5, 10
_LEVELS, _LEAST_PIXELS = 12, 50  # The noise is measured at each level of brightness that has enough pixels.
# At a blank area's edge, the picture has this share of its level further in, and this multiple of its steps.
_LEAST_JUMP, _JUMP_OVER_STEPS = 0.7, 5
_PLANE = (-2, -1)


def clipped_pixels(image: Array) -> Array:
    """Mark the pixels at the highest value, if far more lie there than at any of the values just under it."""
    values = image[np.isfinite(image)]
    highest = values.max()
    count = np.count_nonzero(values == highest)
    under = values[values < highest]
    if count < _LEAST_PLATEAU or not under.size:
        return np.zeros(image.shape, bool)
    # A blurred, noisy picture thins out towards its maximum, so no level there is fuller than the next.
    return (image == highest) & (count > 2 * np.count_nonzero(under == under.max()))


def blank_pixels(image: Array) -> Array:
    """Mark the areas of exact zeros at whose edge the picture jumps, as deskewing and registering leave them.

    No blur leaves such an edge: out of a scene's own black, a picture rises gradually.
    """
    is_zero = image == 0
    cores = scipy.ndimage.minimum_filter(is_zero, 3, axes=_PLANE)
    if not cores.any():
        return cores
    blank = near = scipy.ndimage.binary_propagation(cores, mask=is_zero)
    rims = []
    for _ in range(3):
        wider = with_neighbours(near)
        rims.append(np.abs(image[wider & ~near & np.isfinite(image)]))
        near = wider
    if not (rims[0].size and rims[2].size):
        return np.zeros(image.shape, bool)
    steps = np.abs(np.diff(np.where(blank, np.nan, image)))
    step = np.mean(steps[np.isfinite(steps)]) if np.isfinite(steps).any() else np.inf
    return blank & (np.median(rims[0]) > max(_LEAST_JUMP * np.median(rims[2]), _JUMP_OVER_STEPS * step))


def with_neighbours(marks: Array) -> Array:
    return scipy.ndimage.maximum_filter(marks, 3, axes=_PLANE)


def hot_pixels(image: Array, blur: Operator, noise: Any) -> Array:
    """Mark the pixels that stand out further from their eight neighbours than light through `blur` can.

    If every PSF obeys h ≤ ρ · (the sum of h over the neighbours), so does the picture of any scene above a
    floor. Pixels that are too dark by that rule are dead, and are marked too.
    """
    ratio = _sharpness(blur)
    marks = np.zeros(image.shape, bool)
    ring = np.ones((1,) * (image.ndim - 2) + (5, 5), bool)
    ring[..., 2, 2] = False
    for values in (image, -image) if ratio < math.inf else ():
        floor = scipy.ndimage.minimum_filter(values, footprint=ring, mode="mirror")
        allowed = _HOT_MARGIN * ratio * (_sum_of_neighbours(values) - 8 * floor)
        marks |= values - floor > allowed + _HOT_NOISE * noise
    return marks


def _sum_of_neighbours(values: Array) -> Array:
    return 9 * scipy.ndimage.uniform_filter(values, 3, mode="mirror", axes=_PLANE) - values


def _sharpness(blur: Operator) -> float:
    """Return ρ, the largest of the PSFs at nine places.

    It is infinite if one is a lone pixel, or negative.
    """
    if not blur.is_nonnegative:
        return math.inf
    ratio = 0.0
    for place in np.ndindex(3, 3):
        point = torch.zeros(blur.in_shape, dtype=blur.dtype, device=blur.device)
        shares = [3] * (point.ndim - 2) + [1 + 2 * at for at in place]
        point[tuple(size * share // 6 for size, share in zip(point.shape, shares, strict=True))] = 1
        spot = blur(point).numpy(force=True)
        is_lit = spot > 0.1 * spot.max()
        with np.errstate(divide="ignore"):
            ratio = max(
                ratio, float((spot[is_lit] / _sum_of_neighbours(spot)[is_lit].clip(0)).max(initial=0))
            )
    return ratio


def gain_and_offset(image: Array) -> tuple[float, float] | None:
    """Fit variance = gain · (mean − offset), so that (image − offset) / gain are counts.

    Read noise lowers that offset, which is the usual way to take it for counts too. The result is None for a
    picture that is too small or has no noise.
    """
    if min(image.shape[-2:]) < 12:
        return None
    # Fourth differences along both axes leave the noise, times 70, and next to nothing of a blurred scene.
    detail = np.diff(np.diff(image, 4, -1), 4, -2) / difference_gain(4, 4)
    means = scipy.ndimage.uniform_filter(np.nan_to_num(image), 5, axes=_PLANE)[..., 2:-2, 2:-2]
    # Each pixel's variance enters a difference by the square of its coefficient, and so must its brightness.
    matched = np.nan_to_num(image)
    for axis in _PLANE:
        matched = scipy.ndimage.correlate1d(matched, np.array([1, 4, 6, 4, 1]) ** 2 / 70, axis, np.float64)
    is_used = np.isfinite(detail)
    matched = matched[..., 2:-2, 2:-2][is_used]
    squares, means = detail[is_used].astype(np.float64) ** 2, means[is_used].astype(np.float64)
    if not squares.any():
        return None
    # Levels lie evenly in the root of the brightness, as the noise of counts does.
    span = np.percentile(means, 99.9) - means.min()
    numbers = np.digitize(means, means.min() + span * np.linspace(0, 1, _LEVELS + 1) ** 2)
    parts = (numbers == level for level in range(1, _LEVELS + 1))
    groups = [(squares[part], matched[part]) for part in parts if part.sum() > _LEAST_PIXELS]
    # The cut keeps a few hot pixels out of a level's variance. Between sparse counts nothing varies, and
    # those pixels must not lower it.
    variances = np.array(
        [np.minimum(one, 16 * one.sum() / max(np.count_nonzero(one), 1)).mean() for one, _ in groups]
    )
    levels, counts = np.array([one.mean() for _, one in groups]), np.array([len(one) for one, _ in groups])
    if np.count_nonzero(variances) > 3:
        # Neighbouring differences share pixels, so only about every eighth is independent.
        weights = np.sqrt(counts / 16) / np.maximum(variances, 1e-3 * variances.max())
        (gain, intercept), covariance = np.polyfit(levels, variances, 1, w=weights, cov="unscaled")
        if gain > 5 * math.sqrt(covariance[0, 0]) and abs(intercept) > 3 * math.sqrt(covariance[1, 1]):
            return float(gain), float(-intercept / gain)
    return (
        (float(variances @ counts / (levels @ counts)), 0.0)
        if levels @ counts > 0 and variances.any()
        else None
    )
