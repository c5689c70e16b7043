"""The pixels' gains, from what stands still in all views.

A centred wall looks exactly like a ring, so no prior of the image may decide between them. The gains take
only what their own statistics allow. They are independent from pixel to pixel, or from column to column, so
their spectrum is flat, and its height shows at the finest scale, where the detector has blurred the object
away. Each band of the mean view then gives up the share N / (N + S) of a Wiener filter, for the gains' power
N and the object's power S. Where a wall stands, S is large, and the wall stays.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import scipy.ndimage

from ...base.arguments import Array
from ...base.noise import noise_from_median

_OCTAVES = 5
_ORDER = 8  # Differences of this order keep only the finest scale.
_CHANCE = 3  # A band's local power is the object's only beyond this multiple of the gains'.


def _octaves(profiles: Array, count: int) -> Iterator[Array]:
    """Yield bands along the last axis, from the finest. With what is left, they add up to the profiles."""
    for octave in range(count):
        step = 2**octave
        widths = [(0, 0)] * (profiles.ndim - 1) + [(step, step)]
        padded = np.pad(profiles, widths, "reflect", reflect_type="odd")
        smooth = profiles / 2 + (padded[..., : -2 * step] + padded[..., 2 * step :]) / 4
        yield profiles - smooth
        profiles = smooth


def _steady(groups: Array) -> tuple[Array, Array]:
    """Return the mean of the middle half of the groups, and the variance that moving edges leave in it."""
    ordered, quarter = np.sort(groups, axis=0), len(groups) // 4
    deviation = (ordered[-1 - quarter] - ordered[quarter]) / 1.35  # A Gaussian's quartiles are so far apart.
    return ordered[quarter:-quarter].mean(0), deviation**2 / len(groups)


def gains_power(profiles: Array) -> Array:
    """Return the variance of the gains in each profile, from its finest scale.

    Edges may cover more than half of the bins, so the lower third of the sizes is taken. A Gaussian's median
    size is 1.57 times that.
    """
    finest = np.quantile(np.abs(np.diff(profiles, _ORDER)), 1 / 3, axis=-1, keepdims=True)
    return noise_from_median(1.57 * finest, _ORDER) ** 2


def _wiener_share(
    band: Array, octave: int, power: Array, chance: float, moving: Array | float = 0.0
) -> Array:
    """Return N / (N + S) for a band of the mean view, where the gains have this `power` over all bands."""
    *_, response = _octaves(np.eye(1, 2 ** (octave + 3), 2 ** (octave + 2)), octave + 1)
    of_gains = power * float(np.sum(response**2))
    nearby = scipy.ndimage.gaussian_filter1d(band**2, 2**octave + 0.5)
    return of_gains / np.maximum(of_gains + np.maximum(nearby - chance * of_gains, 0) + moving, 1e-30)


def gains_of(groups: Array, strength: float = 1.0) -> Array:
    """Return what each pixel adds to its line integrals, from (groups, rows, bins) of means over views.

    Each row needs the one on either side. A higher `strength` takes the gains to be stronger than measured.
    """
    # What changes from row to row holds hardly any object. The rest also holds the gains of whole columns.
    shared = scipy.ndimage.convolve1d(groups, [0.25, 0.5, 0.25], axis=1, mode="nearest")
    gains = np.zeros_like(groups[0])
    for part in (groups - shared, shared):
        bands = [_steady(band) for band in _octaves(part, _OCTAVES)]
        power = strength * gains_power(np.sum([steady for steady, _ in bands], axis=0))
        for octave, (steady, moving) in enumerate(bands):
            gains += steady * _wiener_share(
                steady, octave, power, _CHANCE, scipy.ndimage.uniform_filter1d(moving, 3)
            )
    return gains


def gains_in_residual(residual: Array, mean_view: Array) -> Array:
    """Return the part of a fit's mean residual that may be gains. None is where `mean_view` shows a wall.

    The image has explained all that moves, so what is left is the gains' unless it stands far out of them.
    """
    power, gains = gains_power(mean_view), residual.copy()
    for octave, (own, seen) in enumerate(
        zip(_octaves(residual, _OCTAVES), _octaves(mean_view, _OCTAVES), strict=True)
    ):
        gains -= own * (1 - _wiener_share(seen, octave, power, _CHANCE**2))
    return gains
