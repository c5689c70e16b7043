"""The open beam of counts that have no flat field, from the air that the views show."""

from __future__ import annotations

import numpy as np

from ...operators.arguments import Array

_AIR = 0.97  # Of the open beam: what a bin must read in most views.
_LEAST_AIR_BINS = 4
_LEAST_DRIFT = 1e-3


def air_level(counts: Array) -> float:
    """Of (slices, views, bins). Air, if there is any, is at the ends of the brightest slice."""
    profiles, rim = np.median(counts, axis=1), max(1, counts.shape[-1] // 20)
    ends = (np.median(part, axis=1) for part in (profiles[:, :rim], profiles[:, -rim:]))
    return float(np.max([*ends, np.percentile(profiles, 90, axis=1)]))


def source_drift(counts: Array, level: float) -> Array | None:
    """Each view's air over the usual one; or None if that does not change by more than its noise."""
    profiles = np.median(counts, axis=1)
    bins, slices = np.nonzero(_AIR * level <= profiles.T)
    if len(bins) < _LEAST_AIR_BINS or level <= 0:
        return None
    ratios = counts[slices, :, bins] / profiles[slices, bins, None]
    # A drift is the same on both sides of the detector. Noise and a passing object are not.
    left, right = (np.median(half, axis=0) for half in np.array_split(ratios, 2))
    drift = np.median(ratios, axis=0)
    is_clear = np.std(drift) > max(1.5 * np.std(left - right), _LEAST_DRIFT)
    return drift if is_clear and drift.min() > 0 else None
