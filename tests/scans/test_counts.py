"""Filling all gaps at once gives what interpolating each view on its own does."""

import numpy as np
import pytest

from imsolve.scans.counts import filled


@pytest.mark.parametrize("seed", range(30))
def test_rays_are_filled_along_their_view_or_else_from_the_nearest_view(seed):
    random = np.random.default_rng(seed)
    sinogram = random.normal(size=random.integers(1, 8, 3))
    good = random.random(sinogram.shape) < random.choice([0.1, 0.5, 0.9])
    result, bins = filled(np.where(good, sinogram, np.nan), good), np.arange(sinogram.shape[2])
    for row, view in np.ndindex(sinogram.shape[:2]):
        seen, expected = np.flatnonzero(good[row].any(1)), 0 * bins
        if len(seen):
            nearest = seen[np.abs(seen - view).argmin()]
            known = good[row, nearest]
            expected = np.interp(bins, bins[known], sinogram[row, nearest, known])
        assert result[row, view] == pytest.approx(expected, abs=1e-5)
