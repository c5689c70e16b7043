"""Estimate white noise from the median size of finite differences, which a few edges do not move."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy.ndimage

from .arguments import Array

_MEDIAN_OF_ABSOLUTE_NORMAL = 0.67449


def difference_gain(*orders: int) -> float:
    """Return the factor by which differences of these orders, each along its own axis, raise white noise."""
    return math.sqrt(math.prod(math.comb(2 * order, order) for order in orders))


def noise_from_median(median: Any, *orders: int) -> Any:
    """Return the noise's standard deviation, from the median size of differences of these orders."""
    return median / _MEDIAN_OF_ABSOLUTE_NORMAL / difference_gain(*orders)


def noise_of(differences: Array, *orders: int, axis: int | None = None) -> Any:
    """Return the standard deviation of the noise in some values, given their differences of these orders."""
    return noise_from_median(np.median(np.abs(differences), axis), *orders)


def spread(values: Array, axis: int | None = None) -> Any:
    """Return the standard deviation of Gaussian values, from their median distance to their median."""
    return noise_of(values - np.median(values, axis, keepdims=True), axis=axis)


def running_median(values: Array, reach: int) -> Array:
    """Return the median of each value and `reach` more on either side, along the last axis."""
    padded = np.pad(values, [(0, 0)] * (values.ndim - 1) + [(reach, reach)], "reflect")
    # SciPy has a much faster method for an array with one axis.
    medians = scipy.ndimage.median_filter(padded.ravel(), 2 * reach + 1)
    return medians.reshape(padded.shape)[..., reach:-reach]
