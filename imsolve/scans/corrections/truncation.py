"""Objects that are wider than the detector, or than the image."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ...operators.arguments import Array

_CUT = 0.1  # Of the peak: a rim above this, in a tenth of the views, cuts the object.
_SHADOW = 0.03
_MARGIN = 1.15  # On the guess at a truncated object's radius.
_WIDEST = 3.0  # Times the reach of the detector.
_OFFSET = 0.1  # Of the bins: on a full turn, an axis this far from the middle is meant to widen the field.


class Extent(NamedTuple):
    """In bins from the axis: how far the object reaches, and how far the detector sees."""

    radius: float
    seen: float
    #: The attenuation for each bin of a cylinder like the object, if the views are truncated; or else 0.
    attenuation: float


def is_offset(bins: int, centre: float, is_full_turn: bool) -> bool:
    return is_full_turn and abs(centre - (bins - 1) / 2) > _OFFSET * bins


def find_extent(sinogram: Array, centre: float, is_full_turn: bool, has_air: bool) -> Extent:
    """Of (views, bins). Beyond the detector, the object is taken for a uniform cylinder on the axis."""
    bins, peak = sinogram.shape[1], float(np.percentile(sinogram, 99.5))
    places, rim = np.abs(np.arange(bins) - centre), max(1, bins // 100)
    rims = [(places[end], part.mean(1)) for end, part in ((0, sinogram[:, :rim]), (-1, sinogram[:, -rim:]))]
    # What an offset detector misses on its near side, it sees half a turn later.
    rims = [max(rims, key=lambda side: side[0])] if is_offset(bins, centre, is_full_turn) else rims
    cut = [
        (place, np.percentile(values, 90))
        for place, values in rims
        if np.percentile(values, 90) > _CUT * peak > 0
    ]
    seen = float(places.max()) + 0.5
    if has_air or not cut:
        smooth = (sinogram[:, :-2] + sinogram[:, 1:-1] + sinogram[:, 2:]) / 3 if bins > 2 else sinogram
        air = min(np.median(values) for _, values in rims)
        noise = np.median(np.abs(np.diff(smooth, axis=0))) if len(smooth) > 1 else 0.0
        is_shadow = np.percentile(smooth, 98, axis=0) > air + _SHADOW * peak + 3 * noise
        return Extent(
            min(float(places[bins > 2 : bins - (bins > 2)][is_shadow].max(initial=0)) + 1.5, seen), seen, 0.0
        )
    profile = sinogram.mean(0)
    middle = max(float(profile[places <= places.min() + seen / 3].mean()), 1e-3 * peak)
    # A cylinder's chord at u is 2 √(R² − u²).
    radius = max(
        place / math.sqrt(max(1 - (value / max(middle, value)) ** 2, _WIDEST**-2)) for place, value in cut
    )
    return Extent(_MARGIN * float(max(radius, seen)), seen, middle / (2 * radius))


def padded_views(sinogram: Array, centre: float, widths: tuple[int, int], attenuation: float) -> Array:
    """With so many more bins on either side. Each view goes on as the cylinder whose shadow it meets."""
    bins, rim = sinogram.shape[-1], max(1, sinogram.shape[-1] // 100)
    sides = []
    for width, place, edge in (
        (widths[0], abs(centre), sinogram[..., :rim]),
        (widths[1], abs(bins - 1 - centre), sinogram[..., -rim:]),
    ):
        value = np.maximum(edge.mean(-1, keepdims=True), 0)
        squares = ((place + 1 + np.arange(width, dtype=np.float32)) ** 2 - place**2).astype(np.float32)
        # It must end within the padding.
        reach = np.clip((value / (2 * attenuation)) ** 2, 1e-6, squares[-1] if width else 1)
        sides.append(value * np.sqrt(np.maximum(1 - squares / reach, 0)))
    return np.concatenate([sides[0][..., ::-1], sinogram, sides[1]], axis=-1)
