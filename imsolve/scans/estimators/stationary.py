"""What stands still in a sinogram, and whether the detector or the object put it there.

A pixel's fault is the same in all views, and stands alone. An object's edge moves from view to view, unless
it is centred on the axis, and then its shadow lies on both sides of the axis.
"""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np
import scipy.linalg
import scipy.ndimage

from ...operators.arguments import Array
from ..geometry.base import Geometry
from .robust import running_median, spread

_SECTORS = 8  # The views are averaged in so many ranges of angle.
LEAST_VIEWS, LEAST_BINS = 2 * _SECTORS, 16
_LEAST_DEFECT = 0.08  # In the line integral. A pixel that is off by less is corrected, and not dropped.
SPECK_HALO = 2  # Rows.
_SIGNIFICANT = 5  # Standard deviations.


def axis_bins(geometry: Geometry, rows: range, tilt: float) -> Array:
    """Return the bin that the axis projects to in each of these rows. `tilt` is in degrees."""
    slope = math.tan(math.radians(tilt)) * geometry.row_spacing / geometry.detector_spacing
    return geometry.centre + slope * (np.array(rows) - geometry.central_row)


def _curvature(profiles: Array) -> Array:
    """Return the second differences along the bins, with zeros at the ends."""
    return np.pad(np.diff(profiles, 2), [(0, 0)] * (profiles.ndim - 1) + [(1, 1)])


class Stationary:
    """The pattern that a `sinogram` of (rows, views, bins) keeps over its views.

    `centres` has the axis's bin in each row. `strength` widens what may be taken for a stripe.
    """

    def __init__(self, sinogram: Array, angles: Array, centres: Array, strength: float = 1.0) -> None:
        sectors = np.array_split(np.argsort(angles % (2 * math.pi), kind="stable"), _SECTORS)
        self._means = np.stack([sinogram[:, views].mean(1) for views in sectors])  # (sectors, rows, bins)
        self._centres = centres
        bins = sinogram.shape[2]
        self._reach = min(max(round(strength * max(3, bins / 100)), 1), bins // 4)
        #: Stripes are told from the object above this frequency, in radians for each bin.
        self._lowest_frequency = min(max(25 / bins, 0.1), 0.4) / strength

    @cached_property
    def _ridges(self) -> Array:
        """What is narrow in each sector. A median leaves out edges, and taking out the slope bares ridges."""
        slopes = np.diff(self._means, prepend=self._means[..., :1])
        level = np.cumsum(slopes - running_median(slopes, self._reach), axis=2)
        return level - running_median(level, self._reach)

    def _mirrored(self, sizes: Array) -> Array:
        """Return the largest of (rows, bins) near each bin's mirror image, or zero off the detector."""
        bins = sizes.shape[1]
        places = np.rint(2 * self._centres[:, None] - np.arange(bins)).astype(int)
        nearby = scipy.ndimage.maximum_filter1d(sizes, 5, axis=1)
        found = np.take_along_axis(nearby, places.clip(0, bins - 1), axis=1)
        return np.where((places >= 0) & (places < bins), found, 0)

    @cached_property
    def _bends(self) -> Array:
        """The size of the curvature that most sectors have."""
        return np.median(np.abs(_curvature(self._means)), axis=0)

    @cached_property
    def _restlessness(self) -> Array:
        """How much the ridges at and beside each bin change between sectors. An edge near the axis sways."""
        ridges, means = (
            np.ptp(np.sort(values, axis=0)[1:-1], axis=0) for values in (self._ridges, self._means)
        )
        # A pixel that ignores the beam stays as it is while its ridge changes.
        return scipy.ndimage.maximum_filter1d(np.minimum(ridges, 2 * means), 3, axis=1)

    def _stands_out(self, sizes: Array) -> Array:
        """Mark the ridges of these sizes that neither their surroundings nor their mirror images explain."""
        # Noise of the size s has a median curvature of 0.67 √6 s.
        usual = running_median(self._bends, max(3 * self._reach, 8) if sizes.shape[1] > 24 else 4) / 1.65
        is_sharp = (sizes > _SIGNIFICANT * usual) & (self._restlessness < 0.3 * sizes + 4 * usual)
        evidence = np.maximum(self._bends, 1.5 * sizes)
        is_alone = is_sharp & (sizes > self._mirrored(evidence))
        # A strong fault does not vouch for a weak one that happens to lie opposite.
        is_taken = scipy.ndimage.maximum_filter1d(is_alone, 3, axis=1)
        return is_sharp & (sizes > self._mirrored(np.where(is_taken, 0, evidence)))

    def _specks_on_axis(self, sizes: Array) -> Array:
        """On the axis, a pixel is its own mirror image. What is only two pixels wide and high is a fault."""
        found = np.zeros(sizes.shape, bool)
        mean = self._means.mean(0)
        for row in range(SPECK_HALO, len(sizes) - SPECK_HALO):
            near = np.flatnonzero(np.abs(np.arange(2, sizes.shape[1] - 2) - self._centres[row]) <= 2) + 2
            around = [mean[row + down, near + right] for down, right in ((-2, 0), (2, 0), (0, -2), (0, 2))]
            heights = mean[row, near] - np.array(around)
            is_speck = np.abs(heights - heights.mean(0)).max(0) < 0.08 * np.abs(heights.mean(0))
            found[row, near] = is_speck & (sizes[row, near] > 0.7 * np.abs(heights.mean(0)))
        return found

    def defects(self) -> Array:
        """Mark the pixels of (rows, bins) that are far off their neighbours in nearly all sectors."""
        sizes = np.sort(np.abs(self._ridges), axis=0)[_SECTORS // 4]
        return (sizes > _LEAST_DEFECT) & (self._stands_out(sizes) | self._specks_on_axis(sizes))

    def stripes(self) -> Array:
        """Return what each pixel of (rows, bins) adds to its line integrals."""
        ridges = np.median(self._ridges, axis=0)
        is_steady = np.abs(ridges) > 3 * spread(self._ridges, axis=0)
        lone = np.where(is_steady & self._stands_out(np.abs(ridges)), ridges, 0)
        return lone + self._faint_stripes(self._means - lone)

    def _one_sided_variance(self, curvature: Array) -> Array:
        """Return for each row the variance of stripes that would make it differ so from its mirror image."""
        bins = np.arange(curvature.shape[1])
        variances = np.full((len(curvature), 1), np.inf)
        for row, centre in enumerate(self._centres):
            mirrored = np.interp(2 * centre - bins, bins, curvature[row], np.nan, np.nan)
            if len(differences := (curvature[row] - mirrored)[np.isfinite(mirrored)]) >= LEAST_BINS:
                # Neighbouring second differences have a correlation of −2/3, so interpolation shrinks them.
                share = 2 * centre % 1
                variances[row] = spread(differences, about=0) ** 2 / (2 - 10 / 3 * share * (1 - share))
        return variances

    def _faint_stripes(self, means: Array) -> Array:
        """Return the Wiener estimate of gains that differ at random from each pixel to the next.

        With the second difference D, the steady curvature is c = D s + r, for the stripes s and the rest r.
        So s minimises Σ (c − D s)² / var r + Σ s² / var s, where var r is measured for each bin.
        """
        curvatures = _curvature(means)
        steady = np.sort(curvatures, axis=0)[_SECTORS // 4 : -_SECTORS // 4].mean(0)
        moving = scipy.ndimage.uniform_filter1d(spread(curvatures, axis=0) ** 2, 3, axis=1) / (_SECTORS / 2)
        # Two halves of the scan share the stripes, and nothing else that is so fine.
        early, late = (np.median(half, axis=0) for half in np.split(curvatures, 2))
        shared = (spread(early + late, axis=1) ** 2 - spread(early - late, axis=1) ** 2)[:, None] / 4
        variance = np.maximum(np.minimum(shared, self._one_sided_variance(steady)) / 6, 1e-12)
        # What is far more curved than these stripes is the object's.
        size = np.abs(steady)
        real = np.maximum(size, np.minimum(self._mirrored(size), 3 * size)) ** 2 - 9 * (6 * variance + moving)
        real = scipy.ndimage.maximum_filter1d(np.maximum(real, 0), 3, axis=1)
        weights = variance / (variance * self._lowest_frequency**4 + moving + 4 * real)
        weights[:, [0, -1]] = 0  # That also parts the rows, which are solved as one banded system.
        weights, steady = weights.ravel().astype(float), steady.ravel()
        before, after = np.roll(weights, 1), np.roll(weights, -1)
        bands = [1 + before + 4 * weights + after, -2 * (weights + after), after]
        right = np.convolve(weights * steady, [1, -2, 1], "same")
        return scipy.linalg.solveh_banded(np.array(bands), right, lower=True).reshape(means.shape[1:])
