"""From a detector's counts to line integrals and their statistical weights."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy.ndimage

from ..base.arguments import Array
from ..operators.threads import map_on_threads

LARGEST_LINE_INTEGRAL = 20
_DEAD_FLAT = 1e-4  # Of the mean flat.
_LEAST_VIEWS_TO_BE_STUCK = 16
_CACHED_VALUES = 2**18
_MOST_STUCK = 3  # Bins side by side.


def line_integrals(
    counts: Any,
    flat: Any = None,
    dark: Any = None,
    *,
    air_columns: int | None = None,
    saturation: float | None = None,
) -> tuple[Array, Array]:
    """Turn counts into line integrals, −log((counts − dark) / (flat − dark)), and give each its weight.

    A weight is the count over its slice's mean open beam, and so inverse to the variance. It is zero for a
    ray that is NaN, dead, stuck or saturated, whose value is then filled in from its neighbours.

    Args:
        counts: An array of (..., views, bins).
        flat: The open beam. It broadcasts against the counts.
        dark: The counts with no beam. It broadcasts too.
        air_columns: Also scale each view so that its first so many bins, or its last if negative, show no
            attenuation.
        saturation: The count from which a ray is saturated; by default the largest value of an integer type.

    Returns:
        The sinogram and its weights.

    Examples:
        >>> import numpy as np
        >>> from imsolve.scans import line_integrals
        >>> sinogram, weights = line_integrals(np.array([[500.0, 250.0]]), flat=1000.0)
        >>> sinogram.astype(float).round(3).tolist()
        [[0.693, 1.386]]
    """
    if flat is None and not air_columns:
        raise ValueError("counts need a `flat`, or `air_columns` to normalise on")
    counts = np.asarray(counts)
    if saturation is None:
        saturation = np.iinfo(counts.dtype).max if counts.dtype.kind in "iu" else np.inf
    if air_columns and abs(air_columns) >= counts.shape[-1]:
        raise ValueError(f"air_columns is {air_columns}, but there are only {counts.shape[-1]} bins")
    level = np.asarray(0 if dark is None else dark, np.float32)
    with np.errstate(all="ignore"):
        beam = np.ones((1, 1), np.float32) if flat is None else np.asarray(flat, np.float32) - level
    integrals, weights = np.empty(counts.shape, np.float32), np.empty(counts.shape, np.float32)
    # The flat and the dark keep a single row where all views share it.
    level, beam = (
        np.broadcast_to(frames, (*counts.shape[:-2], np.atleast_2d(frames).shape[-2], counts.shape[-1]))
        for frames in (level, beam)
    )

    def convert(part: tuple[slice, ...]) -> None:
        with np.errstate(all="ignore"):
            _convert(
                counts[part], level[part], beam[part], air_columns, saturation, integrals[part], weights[part]
            )

    map_on_threads(convert, row_groups(counts.shape), counts.size)
    return integrals, weights


def row_groups(shape: tuple[int, ...]) -> list[tuple[slice, ...]]:
    """Return indices that cut (..., views, bins) into whole sinograms, so few that they stay in the cache."""
    if len(shape) < 3:
        return [()]
    step = max(_CACHED_VALUES // max(math.prod(shape[1:]), 1), 1)
    return [(slice(first, first + step),) for first in range(0, shape[0], step)]


def _convert(
    counts: Any,
    dark: Array,
    beam: Array,
    air_columns: int | None,
    saturation: float,
    integrals: Array,
    weights: Array,
) -> None:
    """Fill the `integrals` and the `weights`. No other array of floats is as large as the counts."""
    signal = np.subtract(counts, dark, out=weights, dtype=np.float32)
    is_lit = np.isfinite(beam) & (beam > _DEAD_FLAT * _mean(beam, np.isfinite(beam), (-2, -1)))
    good = (signal > 0) & (counts < saturation) & (is_lit & ~_stuck(counts))
    if air_columns:
        air = np.s_[..., :air_columns] if air_columns > 0 else np.s_[..., air_columns:]
        beam = beam * _mean(signal[air] / beam[air], good[air], (-1,))
        good &= beam > 0
    if counts.dtype.kind == "f":
        good &= np.isfinite(signal)
    np.log(np.divide(beam, signal, out=integrals), out=integrals)
    if good.all():
        weights /= beam.mean((-2, -1), np.float64, keepdims=True).astype(np.float32)
        return
    if beam.shape[-2] == 1:
        uses = good.sum(-2, np.int32, keepdims=True)
        weights /= _mean(uses * beam.astype(float), uses > 0, (-2, -1)) / _mean(uses, uses > 0, (-2, -1))
    else:
        weights /= _mean(beam, good, (-2, -1))
    weights[~good] = 0
    fill(integrals, good)


def is_attenuation(sinogram: Array) -> bool:
    """Whether these can be −log(transmission)."""
    return bool(np.percentile(np.abs(sinogram), 99) <= LARGEST_LINE_INTEGRAL)


def _mean(values: Array, good: Array, axes: tuple[int, ...]) -> Array:
    total = np.where(good, values, 0).sum(axes, keepdims=True, dtype=np.float64)
    return (total / np.maximum(good.sum(axes, keepdims=True), 1)).astype(np.float32)


def _stuck(counts: Any) -> Array:
    """Mark runs of a few bins that never change, between bins that do."""
    still = np.ptp(counts, axis=-2, keepdims=True) == 0
    if counts.shape[-2] < _LEAST_VIEWS_TO_BE_STUCK or not still.any():
        return np.zeros_like(still)
    # An opening keeps the longer runs, and those at the ends. They are air or a shadow without noise.
    size = _MOST_STUCK + 1
    long = scipy.ndimage.minimum_filter1d(
        np.pad(still, [(0, 0)] * (still.ndim - 1) + [(size, size)], constant_values=True), size
    )
    return still & ~scipy.ndimage.maximum_filter1d(long, size, origin=size % 2 - 1)[..., size:-size]


def filled(sinogram: Array, good: Array) -> Array:
    """A copy with the rays that are not `good` interpolated, along their view or else from other views."""
    result = np.array(sinogram, np.float32, order="C")
    fill(result, good)
    return result


def fill(result: Array, good: Array) -> None:
    """Do what `filled` does, in a contiguous array itself."""
    views, bins = result.shape[-2:]
    values, bad = result.reshape(-1), np.flatnonzero(np.broadcast_to(~good, result.shape))
    if not len(bad):
        return
    values[bad] = 0
    # Each run of bad rays ends with its view at the latest.
    starts = np.flatnonzero((np.diff(bad, prepend=-2) > 1) | (bad % bins == 0))
    lengths = np.diff(starts, append=len(bad))
    before, after = bad[starts] - 1, bad[starts] + lengths
    has_before, has_after = (before + 1) % bins > 0, after % bins > 0
    low = values[np.where(has_before, before, after % len(values))]
    high = values[np.where(has_after, after, before)]
    shares = (bad - np.repeat(before, lengths)) / np.repeat(lengths + 1, lengths)
    values[bad] = np.repeat(low, lengths) + shares * np.repeat(high - low, lengths)

    is_blank = np.zeros(len(values) // bins, bool)
    is_blank[bad[starts[lengths == bins]] // bins] = True
    for image, blank in zip(result.reshape(-1, views, bins), is_blank.reshape(-1, views), strict=True):
        seen = np.flatnonzero(~blank)
        for view in np.flatnonzero(blank):
            image[view] = image[seen[np.abs(seen - view).argmin()]] if len(seen) else 0
