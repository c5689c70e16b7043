"""Fourier shell correlation of two images whose noise is independent (van Heel and Schatz, 2005)."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import scipy.fft

from ...base.arguments import Array

_MOST_SHELLS = 32


class Correlation(NamedTuple):
    """Frequencies are in cycles for each voxel."""

    frequencies: list[float]
    values: list[float]
    #: At this correlation, a shell of the whole scan holds half a bit of information for each of its terms.
    thresholds: list[float]

    @property
    def period(self) -> float:
        """The period, in voxels, from which on the correlation is under the threshold. It is at least 2.

        Shells with few terms scatter. So the crossing is that before which the margins add up to most.
        """
        margins = np.subtract(self.values, self.thresholds)
        first = int(np.argmax(np.cumsum([0, *margins])))
        if first == len(margins):
            return 2.0
        around = [first, max(first - 1, 0)]
        return 1 / float(np.interp(0, margins[around], np.array(self.frequencies)[around]))


def shell_correlation(first: Array, second: Array, slice_spacing: float) -> Correlation:
    """Correlate two volumes in each shell of frequency, or two single slices in each ring."""
    # The taper keeps the sample's faces, which both images share, out of the high frequencies.
    from scipy.signal.windows import tukey  # Loading it would slow every command by half a second.

    taper = math.prod(np.ix_(*(tukey(size + 2, 0.5)[1:-1] for size in first.shape)))
    one, other = (
        scipy.fft.rfftn(np.float32((image - image.mean()) * taper)).ravel() for image in (first, second)
    )
    depth, rows, columns = first.shape
    axes = np.ix_(np.fft.fftfreq(depth, slice_spacing), np.fft.fftfreq(rows), np.fft.rfftfreq(columns))
    count = min(_MOST_SHELLS, max(min(rows, columns) // 4, 1))
    shells = np.rint(2 * count * np.sqrt(sum(axis**2 for axis in axes))).astype(int).ravel()

    def totals(values: Array | None) -> Array:
        return np.bincount(shells, values, count + 1)[1 : count + 1]

    powers = np.sqrt(totals(np.abs(one) ** 2) * totals(np.abs(other) ** 2))
    values = totals((one * other.conj()).real) / np.maximum(powers, 1e-300)
    roots = np.sqrt(np.maximum(totals(None), 1))
    thresholds = (0.2071 + 1.9102 / roots) / (1.2071 + 0.9102 / roots)
    return Correlation((np.arange(1, count + 1) / (2 * count)).tolist(), values.tolist(), thresholds.tolist())
