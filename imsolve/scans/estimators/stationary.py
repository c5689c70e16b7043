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

from ...base.arguments import Array
from ...base.noise import noise_of, spread
from ..geometry.base import Geometry

_SECTORS = 8  # The views are averaged in so many ranges of angle.
LEAST_VIEWS, LEAST_BINS = 2 * _SECTORS, 16
_LEAST_DEFECT = 0.08  # In the line integral. A pixel that is off by less is corrected, and not dropped.
SPECK_HALO = 2  # Rows.
_INWARD = 3  # Bins.
_LEAST_STRIPE = 0.005
_SIGNIFICANT = 4  # Standard deviations.


def axis_bins(geometry: Geometry, rows: range, tilt: float) -> Array:
    """Return the bin that the axis projects to in each of these rows. `tilt` is in degrees."""
    slope = math.tan(math.radians(tilt)) * geometry.row_spacing / geometry.detector_spacing
    return geometry.centre + slope * (np.array(rows) - geometry.central_row)


def _curvature(profiles: Array) -> Array:
    """Return the second differences along the bins, with zeros at the ends."""
    return np.pad(np.diff(profiles, 2), [(0, 0)] * (profiles.ndim - 1) + [(1, 1)])


class Stationary:
    """The pattern that a `sinogram` of (rows, views, bins) keeps over its views.

    `centres` has the axis's bin in each row. With more `strength`, wider and deeper things count as stripes.
    """

    def __init__(self, sinogram: Array, angles: Array, centres: Array, strength: float = 1.0) -> None:
        count = _SECTORS * min(len(angles) // _SECTORS, 3)
        groups = np.array_split(np.argsort(angles % (2 * math.pi), kind="stable"), count)
        self._groups = np.stack([sinogram[:, views].mean(1) for views in groups])  # (groups, rows, bins)
        self._centres, self._strength = centres, strength
        bins = sinogram.shape[2]
        self._widest = min(max(round(strength * max(3, bins / 100)), 1), bins // 4)
        #: Stripes are told from the object above this frequency, in radians for each bin.
        self._lowest_frequency = min(max(40 / bins, 0.1), 0.6) / strength

    @cached_property
    def _slopes(self) -> tuple[Array, Array]:
        """The median step from each bin to the next, and how far the middle half of the groups spread.

        An edge of the object passes a bin in few groups, so it shows in neither. The step into bin u is at
        u + 2. Beyond each end stands a bin from a little further in, so that a run may lie at the very end.
        """
        ends = self._groups[..., [_INWARD] * 3], self._groups, self._groups[..., [-1 - _INWARD] * 3]
        slopes = np.sort(np.diff(np.concatenate(ends, axis=2)), axis=0)
        count = len(slopes)
        return (slopes[count // 2 - 1] + slopes[count // 2]) / 2, slopes[-1 - count // 4] - slopes[count // 4]

    @cached_property
    def _lone_offsets(self) -> Array:
        """What runs of faulty pixels add, as (rows, bins).

        The sinogram steps up into such a run and back by as much, and goes on as smoothly as it came.
        """
        slopes, spreads = self._slopes
        offsets: Array = np.zeros_like(self._groups[0])
        # The slopes' own uncertainty, or the pixels' usual differences in gain if those are larger.
        usual = noise_of(np.diff(slopes), axis=1)[:, None] / math.sqrt(3)
        # Edges make the groups' slopes far from Gaussian, hence the margin.
        errors = np.maximum(
            1.5 * scipy.ndimage.uniform_filter1d(spreads, 3) / math.sqrt(len(self._groups)), usual
        )
        is_step = np.abs(np.diff(slopes)) > np.maximum(_SIGNIFICANT / 2 * errors[:, 1:], _LEAST_STRIPE)

        def trend(places: Array, outwards: int) -> Array:
            """Return the slope beside a run. Two that cancel belong to another faulty pixel."""
            near, far = slopes[rows, places], slopes[rows, places + outwards]
            return np.where(np.abs(near + far) < 0.3 * np.abs(near), (near + far) / 2, near)[:, None]

        rows, firsts = np.nonzero(is_step[:, 1 : 1 + offsets.shape[1]])
        for width in range(1, self._widest + 1):
            fits = firsts + width <= offsets.shape[1]
            rows, firsts = rows[fits], firsts[fits]
            # These are the slopes before the run, into it, within it, out of it and after it.
            around = rows[:, None], firsts[:, None] + 1 + np.arange(width + 3)
            before, after = trend(firsts + 1, -1), trend(firsts + width + 3, 1)
            steps = slopes[around][:, 1:-1]
            # The heights are over the straight line between the run's two neighbours.
            inside = np.cumsum(steps - steps.mean(1, keepdims=True), axis=1)[:, :-1]
            misclosure = np.abs((steps - (before + after) / 2).sum(1))
            size = np.maximum(inside.min(1), -inside.max(1))  # It is negative unless all have one sign.
            error = errors[around][:, [1, -2]].mean(1)
            roughness = np.maximum(misclosure, np.abs(after - before)[:, 0] / 2)
            sway = spreads[around][:, [1, -2]].min(1) - 1.5 * np.median(spreads, axis=1)[rows]
            is_run = (
                (size > np.maximum(_SIGNIFICANT * error, _LEAST_STRIPE))
                & (roughness < 0.5 * size + 2 * error)
                & (sway < size)
            )
            for place in np.flatnonzero(is_run):
                row, bins = rows[place], slice(firsts[place], firsts[place] + width)
                if not (offsets[row, bins].any() or self._is_real(row, bins, inside[place])):
                    offsets[row, bins] = inside[place]
        return offsets

    def _is_real(self, row: int, bins: slice, heights: Array) -> bool:
        """Whether the other side of the axis shows this run too, at about its height."""
        width, middle = len(heights), (bins.start + bins.stop - 1) / 2
        if abs(middle - self._centres[row]) <= (width + 1) / 2:
            return not self._is_speck(row, bins, heights)
        profile = np.cumsum(self._slopes[0][row, 2:-3])
        opposite = 2 * self._centres[row] - middle + np.arange(-1.5, 2, 0.5)

        def at(step: float) -> Array:
            return np.interp(opposite + step, np.arange(len(profile)), profile)

        ridges = np.array([at(0) - (at(-side) + at(side)) / 2 for side in ((width + 1) / 2, (width + 3) / 2)])
        return bool(0.4 < (ridges / heights.mean()).max() < 2.5)

    def _is_speck(self, row: int, bins: slice, heights: Array) -> bool:
        """On the axis, a run is its own mirror image. What is only two pixels wide and high is a fault."""
        if len(heights) > 2 or not SPECK_HALO <= row < len(self._centres) - SPECK_HALO:
            return False
        near = self._groups[
            :, row - SPECK_HALO : row + SPECK_HALO + 1, max(bins.start - 1, 0) : bins.stop + 1
        ].mean(0)
        ridges = (near[:, 1:-1].mean(1) - near[:, [0, -1]].mean(1)) / heights.mean()
        # A bead tapers towards its poles, and its sides reach into the bins beside it.
        is_cut = (np.abs(ridges) < 0.12) | (np.abs(ridges - 1) < 0.12)
        return bool(is_cut.all() and ridges[[0, -1]].max() < 0.12 and ridges.sum() < 2.5)

    def _mirrored(self, sizes: Array) -> Array:
        """Return the largest of (rows, bins) near each bin's mirror image, or zero off the detector."""
        bins = sizes.shape[1]
        places = np.rint(2 * self._centres[:, None] - np.arange(bins)).astype(int)
        nearby = scipy.ndimage.maximum_filter1d(sizes, 5, axis=1)
        found = np.take_along_axis(nearby, places.clip(0, bins - 1), axis=1)
        return np.where((places >= 0) & (places < bins), found, 0)

    def defects(self) -> Array:
        """Mark the pixels of (rows, bins) that are far off their neighbours in most views."""
        return np.abs(self._lone_offsets) > _LEAST_DEFECT

    def stripes(self) -> Array:
        """Return what each pixel of (rows, bins) adds to its line integrals."""
        sectors = self._groups.reshape(_SECTORS, -1, *self._groups.shape[1:]).mean(1)
        return self._lone_offsets + self._faint_stripes(sectors - self._lone_offsets)

    def _one_sided_variance(self, curvature: Array) -> Array:
        """Return for each row the variance of stripes that would make it differ so from its mirror image."""
        bins = np.arange(curvature.shape[1])
        variances = np.full((len(curvature), 1), np.inf)
        for row, centre in enumerate(self._centres):
            mirrored = np.interp(2 * centre - bins, bins, curvature[row], np.nan, np.nan)
            if len(differences := (curvature[row] - mirrored)[np.isfinite(mirrored)]) >= LEAST_BINS:
                # Neighbouring second differences have a correlation of −2/3, so interpolation shrinks them.
                share = 2 * centre % 1
                variances[row] = noise_of(differences) ** 2 / (2 - 10 / 3 * share * (1 - share))
        return variances

    def _faint_stripes(self, means: Array) -> Array:
        """Return the Wiener estimate of gains that differ at random from each pixel to the next.

        With the second difference D, the steady curvature is c = D s + r, for the stripes s and the rest r.
        So s minimises Σ (c − D s)² / var r + Σ s² / var s, where var r is measured for each bin.
        """
        curvatures = _curvature(means)
        steady = np.sort(curvatures, axis=0)[_SECTORS // 4 : -_SECTORS // 4].mean(0)
        moving = scipy.ndimage.uniform_filter1d(spread(curvatures, axis=0) ** 2, 3, axis=1) / (_SECTORS / 4)
        # Two halves of the scan share the stripes, and nothing else that is so fine.
        early, late = (np.median(half, axis=0) for half in np.split(curvatures, 2))
        shared = (spread(early + late, axis=1) ** 2 - spread(early - late, axis=1) ** 2)[:, None] / 4
        # Noise leaves stripes of its own in the mean of the views.
        least = np.median(moving, axis=1, keepdims=True) / 4
        # Dense parts that move raise that too. But no stripes are larger than the two sides' difference.
        curved = np.minimum(np.maximum(shared, least), self._one_sided_variance(steady))
        variance = self._strength * (curved + 1e-12) / 6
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
