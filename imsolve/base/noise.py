"""Statistics that a few wild values leave as they are."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.ndimage

from .arguments import Array


def spread(values: Array, axis: int | None = None, about: float | None = None) -> Any:
    """Return the standard deviation of Gaussian values, from their median distance to their median."""
    middle = np.median(values, axis, keepdims=True) if about is None else about
    return 1.4826 * np.median(np.abs(values - middle), axis)


def running_median(values: Array, reach: int) -> Array:
    """Return the median of each value and `reach` more on either side, along the last axis."""
    padded = np.pad(values, [(0, 0)] * (values.ndim - 1) + [(reach, reach)], "reflect")
    # SciPy has a much faster method for an array with one axis.
    medians = scipy.ndimage.median_filter(padded.ravel(), 2 * reach + 1)
    return medians.reshape(padded.shape)[..., reach:-reach]
