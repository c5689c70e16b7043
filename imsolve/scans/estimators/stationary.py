"""What stands still in a sinogram, and whether the detector or the object put it there.

A pixel's fault is the same in all views, and stands alone. An object's edge moves from view to view, unless
it is centred on the axis, and then its shadow lies on both sides of the axis.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np

from ...base.arguments import Array
from ...base.noise import noise_of, running_median
from ..geometry.base import Geometry
from .gains import gains_of

_SECTORS = 8  # The views are averaged in so many ranges of angle.
LEAST_VIEWS, LEAST_BINS = 2 * _SECTORS, 16
_LEAST_DEFECT = 0.08  # In the line integral. A pixel that is off by less is corrected, and not dropped.
SPECK_HALO = 2  # Rows.
_INWARD = 3  # Bins.
_LEAST_STRIPE = 0.005
_SHARP = 0.15  # A fault ends with its pixels, so its steps up and down differ by under this share.
_MIRRORED = 0.35  # A real edge has a mirror image of at least this share of its height.
_SIGNIFICANT = 4  # Standard deviations.


def axis_bins(geometry: Geometry, rows: range, tilt: float) -> Array:
    """Return the bin that the axis projects to in each of these rows. `tilt` is in degrees."""
    slope = math.tan(math.radians(tilt)) * geometry.row_spacing / geometry.detector_spacing
    return geometry.centre + slope * (np.array(rows) - geometry.central_row)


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

    def _spikes(self) -> tuple[Array, Array]:
        """Return how far the step into each bin differs from those round it, and its spread over the groups.

        An edge of the object passes a bin in few groups, so it shows in neither. The step into bin u is at
        u + 2. Beyond each end stands a bin from a little further in, so that a run may lie at the very end.
        """
        ends = self._groups[..., [_INWARD] * 3], self._groups, self._groups[..., [-1 - _INWARD] * 3]
        slopes = np.diff(np.concatenate(ends, axis=2))
        spikes, count = np.sort(slopes - running_median(slopes, 3), axis=0), len(slopes)
        return (spikes[count // 2 - 1] + spikes[count // 2]) / 2, spikes[-1 - count // 4] - spikes[count // 4]

    @cached_property
    def _lone_offsets(self) -> Array:
        """What runs of faulty pixels add, as (rows, bins).

        The sinogram steps up into such a run and back by as much, each time from one bin to the next. So its
        slope has spikes that cancel. The shadow of a wall rises as sharply, but falls slowly.
        """
        all_spikes, spreads = self._spikes()
        offsets: Array = np.zeros_like(self._groups[0])
        # The slopes' own uncertainty, or the pixels' usual differences in gain if those are larger.
        usual = noise_of(all_spikes, axis=1)[:, None]
        # Edges make the groups' slopes far from Gaussian, hence the margin.
        errors = np.maximum(1.5 * spreads / math.sqrt(len(self._groups)), usual)
        spikes = all_spikes * (
            np.abs(all_spikes) > np.maximum(_SIGNIFICANT / math.sqrt(self._strength) * errors, _LEAST_STRIPE)
        )
        sways = spreads - 1.5 * np.median(spreads, axis=1, keepdims=True)
        rows, firsts = np.nonzero(spikes[:, 2 : 2 + offsets.shape[1]])
        runs: list[tuple[Any, ...]] = []
        for width in range(1, self._widest + 1):
            fits = firsts + width <= offsets.shape[1]
            rows, firsts = rows[fits], firsts[fits]
            # These are the slopes into the run, within it and out of it.
            steps = rows[:, None], firsts[:, None] + 2 + np.arange(width + 1)
            heights = np.cumsum(spikes[steps], axis=1)
            misclosure = np.abs(heights[:, -1])
            inside = heights[:, :-1] - heights[:, -1:] / 2
            size = np.maximum(inside.min(1), -inside.max(1))  # It is negative unless all have one sign.
            error = errors[steps][:, [0, -1]].mean(1)
            is_run = (spikes[steps][:, -1] != 0) & (misclosure < 0.4 * size + error)
            is_run &= sways[steps][:, [0, -1]].min(1) < size
            beside = np.abs(all_spikes[rows[:, None], firsts[:, None] + [1, width + 3]]).max(1)
            is_sharp = np.maximum(misclosure, beside) < _SHARP * size + error
            runs += zip(
                size[is_run], rows[is_run], firsts[is_run], inside[is_run], is_sharp[is_run], strict=True
            )
        # The strongest come first, so that a fault does not pass for the mirror image of a weaker one.
        for _, row, first, heights, is_sharp in sorted(runs, key=lambda run: -run[0]):
            bins = slice(first, first + len(heights))
            is_taken = offsets[row, max(first - 1, 0) : bins.stop + 1].any()  # No step serves two runs.
            if not (is_taken or self._is_real(row, bins, heights, all_spikes[row], is_sharp)):
                offsets[row, bins] = heights
                all_spikes[row, first + 2 : bins.stop + 3] -= np.diff(heights, prepend=0, append=0)
        return offsets

    def _is_real(self, row: int, bins: slice, heights: Array, spikes: Array, is_sharp: bool) -> bool:
        """Return whether the row's `spikes` show edges like this run's on the other side of the axis too.

        Where that side is off the detector, a run is real unless it `is_sharp`.
        """
        centre, width = self._centres[row], len(heights)
        if abs((bins.start + bins.stop - 1) / 2 - centre) <= (width + 1) / 2:
            return not self._is_speck(row, bins, heights)
        first = round(2 * centre - bins.stop + 1)
        if first < 1 or first + width >= self._groups.shape[2]:
            return not is_sharp
        mirrored = np.diff(heights[::-1], prepend=0, append=0)
        shares = np.correlate(spikes[first + 1 : first + width + 4], mirrored) / (mirrored @ mirrored)
        # The pixels may cut the mirror image in two, and the axis is known only roughly.
        shares = np.append(shares, shares[1:] + shares[:-1])
        return bool(np.any((shares > _MIRRORED) & (shares < 1 / _MIRRORED)))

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

    def defects(self) -> Array:
        """Mark the pixels of (rows, bins) that are far off their neighbours in most views."""
        return np.abs(self._lone_offsets) > _LEAST_DEFECT

    def stripes(self) -> Array:
        """Return what each pixel of (rows, bins) adds to its line integrals."""
        return self._lone_offsets + gains_of(self._groups - self._lone_offsets, self._strength)
