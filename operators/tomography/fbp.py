"""Filtered back-projection for fan and parallel beams (Kak and Slaney, chapter 3)."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy.fft
import torch
from numba import prange
from torch import Tensor

from ..compiled import simd
from ..compiled.jit import exact, host_array, threaded
from ..compiled.simd import LANES, WINDOW
from .geometry import Floats, Geometry

#: Windows on the ramp, over frequency as a fraction of the cut-off.
FILTERS = {
    "ramp": torch.ones_like,
    "shepp-logan": lambda frequency: torch.sinc(frequency / 2),
    "cosine": lambda frequency: torch.cos(math.pi * frequency / 2),
    "hann": lambda frequency: 0.5 + 0.5 * torch.cos(math.pi * frequency),
}


def filtered_back_projection(geometry: Geometry, sinograms: Tensor, window: str) -> Tensor:
    """(slices, views, bins) to (slices, rows, columns)."""
    # If the views are turns of each other, the first one's rays stand for all.
    shapes = (
        np.ascontiguousarray(geometry.vectors).view(np.complex128) * np.exp(-1j * geometry.angles)[:, None]
    )
    is_circular = np.abs(shapes - shapes[0]).max() <= 1e-9 * np.abs(shapes).max()
    source, centre, step = geometry.vectors[: 1 if is_circular else None].reshape(-1, 3, 2).transpose(1, 0, 2)
    bins, pencils = geometry.bins, geometry.pencils()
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
    weights = jacobian * _coverage_weights(geometry.angles, from_axis, half_turn)
    # The filtered rows reach beyond the detector, and an offset detector needs that part.
    margin = bins // 2 + int(np.abs(from_axis[:, 0] + from_axis[:, -1]).max() / bin_at_axis.min() / 2)
    margin = min(margin, 2 * bins)
    cutoff = min(1.0, float(bin_at_axis.mean()) / geometry.pixel_size)
    filtered = ramp_filter(
        sinograms.cpu() * torch.from_numpy(weights).to(sinograms.dtype), margin, window, cutoff
    )

    # As functions of (column, row, 1): the position in a filtered row, times the relative depth.
    middle = np.array([geometry.image_shape[1] / 2, geometry.image_shape[0] / 2, 1])
    maps = np.stack([margin * pencils[:, 1] - pencils[:, 0], pencils[:, 1]], axis=1)
    maps /= (pencils[:, 1] @ middle)[:, None, None]
    rows, columns = geometry.image_shape
    images = filtered.new_zeros(len(sinograms), rows + -rows % LANES, columns + -columns % LANES)
    padded = host_array(torch.nn.functional.pad(filtered, (0, WINDOW)))
    _interpolate_back(padded, maps.astype(padded.dtype), images.numpy())
    return images[:, :rows, :columns].contiguous().to(sinograms.device)


def _cross(a: Floats, b: Floats) -> Floats:
    return a[:, 0] * b[:, 1] - a[:, 1] * b[:, 0]


def _taper(inside: Floats, width: Any) -> Floats:
    """0 outside, rising smoothly to 1 at `width` inside."""
    t = np.clip(inside / width, 0, 1)
    return t * t * (3 - 2 * t)


def _coverage_weights(angles: Floats, from_axis: Floats, half_turn: Floats) -> Floats:
    """Each view's share of the circle, times each ray's share of a line that is measured twice.

    A line comes again `half_turn` later, on the other side of the axis. The two rays share it by
    windows that fall smoothly to zero at the ends of the arc and of the detector. That covers full
    scans, short scans (as Parker's weights do) and offset detectors.
    """
    turn = 2 * math.pi
    distinct, which, repeats = np.unique(
        np.round(angles % turn, 6) % round(turn, 6), return_inverse=True, return_counts=True
    )
    gaps = np.diff(distinct, append=distinct[0] + turn)
    widest = int(gaps.argmax())
    others = np.delete(gaps, widest)
    own, twin = np.ones((1, 1)), np.ones((1, 1))
    if len(others) and gaps[widest] > 2.5 * others.max():
        usual = float(np.median(others))
        start, arc = distinct[widest] + gaps[widest] - usual / 2, turn - gaps[widest] + usual
        gaps[widest] = usual
        width = min(max(2 * float(np.abs(half_turn - math.pi).max()), math.pi / 12), arc / 2)
        own, twin = (
            _taper(np.minimum(position, arc - position), width)
            for position in ((angles[:, None] + shift - start) % turn for shift in (0, half_turn))
        )
    half_bin = np.abs(from_axis[:, :1] - from_axis[:, 1:2]) / 2 if from_axis.shape[1] > 1 else 1.0
    low = np.minimum(from_axis[:, :1], from_axis[:, -1:]) - half_bin
    high = np.maximum(from_axis[:, :1], from_axis[:, -1:]) + half_bin
    if np.any(np.abs(low + high) > half_bin):
        edge = np.maximum(np.minimum(np.minimum(-low, high), (high - low) / 10), half_bin)
        own = own * _taper(np.minimum(from_axis - low, high - from_axis), edge)
        twin = twin * _taper(np.minimum(-from_axis - low, high + from_axis), edge)
    shares = (gaps + np.roll(gaps, 1)) / 2 / repeats
    return shares[which, None] * own / np.maximum(own + twin, 1e-300)


def ramp_filter(rows: Tensor, margin: int, window: str, cutoff: float) -> Tensor:
    """Convolve with the band-limited ramp for unit spacing, keeping `margin` more on each side."""
    bins = rows.shape[-1]
    size = scipy.fft.next_fast_len(2 * (bins + margin), real=True)
    # Sampling the ramp in space, not in frequency, keeps the image's mean right.
    lag = torch.fft.fftfreq(size, 1 / size, dtype=torch.float64).round()
    kernel = torch.where(lag % 2 == 1, -1 / (math.pi * lag) ** 2, 0.0)
    kernel[0] = 0.25
    frequency = torch.fft.rfftfreq(size, 0.5, dtype=torch.float64) / cutoff
    response = torch.fft.rfft(kernel).real * FILTERS[window](frequency) * (frequency <= 1 + 1e-6)
    spectrum = torch.fft.rfft(torch.nn.functional.pad(rows, (margin, size - bins - margin)))
    return torch.fft.irfft(spectrum * response.to(rows.dtype), size)[..., : bins + 2 * margin]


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
