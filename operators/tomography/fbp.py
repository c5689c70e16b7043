"""Filtered back-projection for fan and parallel beams (Kak and Slaney, chapter 3)."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from numba import prange
from torch import Tensor

from ..compiled import simd
from ..compiled.jit import exact, host_array, threaded
from ..compiled.simd import LANES, WINDOW
from .filters import coverage_weights, ramp_filter
from .geometry import Floats, Geometry


def filtered_back_projection(geometry: Geometry, sinograms: Tensor, window: str) -> Tensor:
    """(slices, views, bins) to (slices, rows, columns)."""
    # If the views are turns of each other, the first one's rays stand for all.
    shapes = (
        np.ascontiguousarray(geometry.vectors).view(np.complex128) * np.exp(-1j * geometry.angles)[:, None]
    )
    is_circular = np.abs(shapes - shapes[0]).max() <= 1e-9 * np.abs(shapes).max()
    source, centre, step = geometry.vectors[: 1 if is_circular else None].reshape(-1, 3, 2).transpose(1, 0, 2)
    bins, ray_coefficients = geometry.bins, geometry.ray_coefficients()
    spacing = np.hypot(*step.T)
    along = np.arange(bins) - (bins - 1) / 2
    if geometry.is_fan:
        x, y = ((centre - source)[:, [axis]] + along * step[:, [axis]] for axis in (0, 1))
        ray_length = np.sqrt(x * x + y * y)
        radius = np.hypot(*source.T)[:, None]
        from_axis = (source[:, [0]] * y - source[:, [1]] * x) / ray_length
        depth = np.abs(_cross(centre - source, step)) / spacing
        axis_depth = np.abs(_cross(source, step)) / spacing
        jacobian = (
            np.sqrt(np.maximum(radius**2 - from_axis**2, 0)) * (depth / axis_depth**2 / spacing)[:, None]
        )
        half_turn = math.pi - 2 * np.arcsin(np.clip(from_axis / radius, -1, 1))
        bin_at_axis = spacing * axis_depth / depth
    else:
        direction = source / np.hypot(*source.T)[:, None]
        across = _cross(direction, step)
        from_axis = _cross(direction, centre)[:, None] + along * across[:, None]
        bin_at_axis = np.abs(across)
        jacobian, half_turn = 1 / bin_at_axis[:, None], np.full((1, 1), math.pi)
    weights = jacobian * coverage_weights(geometry.angles, from_axis, half_turn)
    # The filtered rows reach beyond the detector, and an offset detector needs that part.
    margin = bins // 2 + int(np.abs(from_axis[:, 0] + from_axis[:, -1]).max() / bin_at_axis.min() / 2)
    margin = min(margin, 2 * bins)
    cutoff = min(1.0, float(bin_at_axis.mean()) / geometry.pixel_size)
    filtered = ramp_filter(
        sinograms.cpu() * torch.from_numpy(weights).to(sinograms.dtype), margin, window, cutoff
    )

    # As functions of (column, row, 1): the position in a filtered row, times the relative depth.
    middle = np.array([geometry.image_shape[1] / 2, geometry.image_shape[0] / 2, 1])
    maps = np.stack(
        [margin * ray_coefficients[:, 1] - ray_coefficients[:, 0], ray_coefficients[:, 1]], axis=1
    )
    maps /= (ray_coefficients[:, 1] @ middle)[:, None, None]
    rows, columns = geometry.image_shape
    images = filtered.new_zeros(len(sinograms), rows + -rows % LANES, columns + -columns % LANES)
    padded = host_array(torch.nn.functional.pad(filtered, (0, WINDOW)))
    _interpolate_back(padded, maps.astype(padded.dtype), images.numpy())
    return images[:, :rows, :columns].contiguous().to(sinograms.device)


def _cross(a: Floats, b: Floats) -> Floats:
    return a[:, 0] * b[:, 1] - a[:, 1] * b[:, 0]


@exact
def _add_view(filtered: Any, mapping: Any, first_row: int, band: Any) -> None:
    last = len(filtered) - WINDOW - 1
    for column in range(0, band.shape[1], LANES):
        x, y = simd.lane_numbers(band) + (column + 0.5), simd.filled(band, first_row + 0.5)
        position_start, depth_start = x * mapping[0, 0] + mapping[0, 2], x * mapping[1, 0] + mapping[1, 2]
        position_step, depth_step = mapping[0, 1], mapping[1, 1]
        for at in range(column, band.size, band.shape[1]):
            closeness = 1 / simd.maximum(simd.multiply_add(y, depth_step, depth_start), 1e-3)
            position = simd.multiply_add(y, position_step, position_start) * closeness
            position = simd.minimum(simd.maximum(position, 0), last)
            left = simd.truncate(position)
            first, other = simd.lane(left, 0), simd.lane(left, LANES - 1)
            if abs(first - other) < WINDOW - 3:
                window = max(min(first, other) - 1, 0)
                low, high = (
                    simd.lookup(filtered, window, left - window),
                    simd.lookup(filtered, window, left - (window - 1)),
                )
            else:
                low, high = simd.gather(filtered, 0, left), simd.gather(filtered, 1, left)
            value = simd.multiply_add(position - simd.to_float(band, left), high - low, low)
            simd.store(band, at, simd.multiply_add(closeness * closeness, value, simd.load(band, at)))
            y = y + 1


@threaded
def _interpolate_back(filtered: Any, maps: Any, images: Any) -> None:
    """Add to `images`, whose sides are multiples of LANES. Rows of `filtered` end in a spare WINDOW."""
    bands = images.shape[1] // LANES
    for task in prange(len(images) * bands):
        item, band = divmod(np.int64(task), bands)
        for view in range(len(maps)):
            _add_view(
                filtered[item, view],
                maps[view],
                band * LANES,
                images[item, band * LANES : (band + 1) * LANES],
            )
