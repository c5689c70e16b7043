"""Sort the rays of a fan beam on a circle into parallel views.

The ray at the distance s from the axis, from the source at the angle β on a circle of radius R, belongs to
the parallel view at θ = β − asin(s / R). So each bin's series of views is shifted by an angle of its own.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .filters import RayWeights
from .geometry import Floats, Geometry

#: From view to view, the rim of the field may move by so many pixels. Interpolation would blur it beyond.
_WIDEST_STEP = 2.5
_UNEVENNESS = 0.05  # Views count as even if they are off by less than this share of a step.


def _angular_step(geometry: Geometry) -> float:
    angles = np.unwrap(geometry.angles)
    return float(angles[-1] - angles[0]) / max(len(angles) - 1, 1)


def can_rebin(geometry: Geometry, rays: RayWeights) -> bool:
    """Return whether the views are turns of each other, in order, evenly spaced, and close enough."""
    angles, step = np.unwrap(geometry.angles), _angular_step(geometry)
    if len(rays.from_axis) > 1 or not step:
        return False
    is_even = np.abs(angles - angles[0] - step * np.arange(len(angles))).max() <= _UNEVENNESS * abs(step)
    radius = min(np.abs(rays.from_axis).max(), math.hypot(*geometry.image_shape) / 2 * geometry.pixel_size)
    return bool(is_even and radius * abs(step) <= _WIDEST_STEP * max(geometry.pixel_size, *rays.bin_at_axis))


class Rebinning:
    """`parallel` has the fan's step of angle, and more views at both ends, which hold only some rays."""

    def __init__(self, fan: Geometry, rays: RayWeights) -> None:
        from_axis, spacing, step = rays.from_axis[0], float(rays.bin_at_axis[0]), _angular_step(fan)
        distances = np.arange(from_axis.min(), from_axis.max(), spacing)
        order = np.argsort(from_axis)
        self._bins = np.interp(distances, from_axis[order], order)
        self._shifts = np.arcsin(distances / np.hypot(*fan.vectors[0, :2])) / step
        self._margin = math.ceil(np.abs(self._shifts).max()) + 2
        self._weights = rays.coverage / spacing

        angles = fan.angles[0] + step * np.arange(-self._margin, len(fan) + self._margin)
        along = np.column_stack([np.cos(angles), np.sin(angles)])
        vectors = np.hstack([along[:, ::-1] * (1, -1), distances.mean() * along, spacing * along])
        self.parallel = Geometry(False, fan.image_shape, fan.pixel_size, len(distances), vectors)

    def weighted_views(self, sinograms: Tensor) -> Tensor:
        """Return the parallel views of (slices, views, bins), with the weights that precede the ramp."""
        views, weights = len(self.parallel), torch.tensor(self._weights).to(sinograms)
        out = sinograms.new_zeros(len(sinograms), self.parallel.bins, views)
        for sinogram, series in zip(sinograms, out, strict=True):
            by_bin = (sinogram * weights).T.contiguous()
            moved: Any = sum(
                shares * by_bin[places.clamp(0, len(by_bin) - 1)] for places, shares in _cubic(self._bins)
            )
            padded = torch.nn.functional.pad(moved, (2 * self._margin,) * 2)
            windows = padded.unfold(1, views, 1)
            for places, shares in _cubic(self._shifts + self._margin):
                series.addcmul_(shares, windows[torch.arange(len(places)), places])
        return out.mT


def _cubic(positions: Floats) -> list[tuple[Tensor, Tensor]]:
    """Return the four nearest indices to each position, each with its share by Keys's kernel (1981)."""
    below = np.floor(positions)
    t = (positions - below)[:, None]
    shares = -t * (1 - t) ** 2, 2 - 5 * t**2 + 3 * t**3, t + 4 * t**2 - 3 * t**3, -(t**2) * (1 - t)
    return [
        (torch.from_numpy(below).long() + tap, torch.from_numpy(share / 2).float())
        for tap, share in enumerate(shares, -1)
    ]
