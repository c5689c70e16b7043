"""Move each projection back to where a steady stage would have put it."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ...base.arguments import Array
from ..geometry.base import Geometry, widened
from .base import Block, Step


def moved_back(stack: Array, shifts: Array, is_smooth: bool = True) -> Array:
    """Sample each view of (rows, views, bins) at its pixels plus its (bins, rows) of `shifts`.

    Values are interpolated by Keys's cubic, or else taken from the nearest pixel. An edge's value goes on.
    """
    result = np.empty(stack.shape, np.float32)
    for view, (across, along) in enumerate(shifts):
        picture = _sampled(stack[:, view], along, 0, is_smooth)
        result[:, view] = _sampled(picture, across, 1, is_smooth)
    return result


def _sampled(picture: Array, shift: float, axis: int, is_smooth: bool) -> Array:
    places = np.arange(picture.shape[axis])
    if not is_smooth or shift == round(shift):
        return picture.take(places + round(shift), axis, mode="clip")
    whole = math.floor(shift)
    t = float(shift - whole)
    taps = -t * (1 - t) ** 2, 2 - 5 * t**2 + 3 * t**3, t + 4 * t**2 - 3 * t**3, -(t**2) * (1 - t)
    parts = (tap / 2 * picture.take(places + whole + k, axis, mode="clip") for k, tap in enumerate(taps, -1))
    return sum(parts, np.zeros(picture.shape, np.float32))


def _is_inside(numbers: range, shifts: Array, count: int) -> Array:
    """Return for each view and each of these pixels whether it was measured."""
    return np.abs(np.array(numbers) + shifts[:, None] - (count - 1) / 2) <= count / 2


@dataclass(frozen=True)
class Shifts(Step):
    """In each view, the shadow lay so many (bins, rows) towards higher numbers than it should."""

    shifts: Any = field(repr=False)

    def _rows_needed(self, geometry: Geometry, rows: range) -> range:
        largest = float(np.abs(self.shifts[:, 1]).max())
        return widened(rows, math.ceil(largest) + 2 if largest else 0, geometry.rows)

    def apply(self, block: Block) -> Block:
        shifts = self.shifts[block.views]
        weights = _is_inside(block.rows, shifts[:, 1], block.geometry.rows).T[:, :, None]
        weights = weights & _is_inside(range(block.geometry.bins), shifts[:, 0], block.geometry.bins)
        if block.weights is not None:
            weights = weights * moved_back(block.weights, shifts, is_smooth=False)
        return replace(block, sinogram=moved_back(block.sinogram, shifts), weights=weights)

    def _summary(self, masked: int) -> dict[str, Any]:
        return {"root_mean_square": np.sqrt(np.mean(self.shifts**2, axis=0)).tolist()}
