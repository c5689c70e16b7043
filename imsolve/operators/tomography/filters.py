"""The ramp filter and the weights of redundant rays, which FBP and FDK share."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.fft
import torch
from torch import Tensor

from .geometry import Floats, Geometry

#: Windows on the ramp, over frequency as a fraction of the cut-off.
FILTERS = {
    "ramp": torch.ones_like,
    "shepp-logan": lambda frequency: torch.sinc(frequency / 2),
    "cosine": lambda frequency: torch.cos(math.pi * frequency / 2),
    "hann": lambda frequency: 0.5 + 0.5 * torch.cos(math.pi * frequency),
}


def _taper(inside: Floats, width: float | Floats) -> Floats:
    """Return a weight that is 0 outside, and rises smoothly to 1 at `width` inside."""
    t = np.clip(inside / width, 0, 1)
    return t * t * (3 - 2 * t)


def coverage_weights(angles: Floats, from_axis: Floats, half_turn: Floats) -> Floats:
    """Return each view's share of the circle, times each ray's share of a line that is measured twice.

    A line comes again `half_turn` later, on the other side of the axis. The two rays share it by windows that
    fall smoothly to zero at the ends of the arc and of the detector. That covers full scans, short scans (as
    Parker's weights do) and offset detectors.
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
        wanted = np.maximum((high - low) / 10, 16 * half_bin)  # A fall within fewer than 8 bins leaves rings.
        edge = np.maximum(np.minimum(np.minimum(-low, high), wanted), half_bin)
        own = own * _taper(np.minimum(from_axis - low, high - from_axis), edge)
        twin = twin * _taper(np.minimum(-from_axis - low, high + from_axis), edge)
    shares = (gaps + np.roll(gaps, 1)) / 2 / repeats
    return shares[which, None] * own / np.maximum(own + twin, 1e-300)


@functools.lru_cache(maxsize=8)
def ramp_response(size: int, window: str, cutoff: float, dtype: torch.dtype) -> Tensor:
    # Sampling the ramp in space, not in frequency, keeps the image's mean right.
    with torch.inference_mode(False):
        lag = torch.fft.fftfreq(size, 1 / size, dtype=torch.float64).round()
        kernel = torch.where(lag % 2 == 1, -1 / (math.pi * lag) ** 2, 0.0)
        kernel[0] = 0.25
        frequency = torch.fft.rfftfreq(size, 0.5, dtype=torch.float64) / cutoff
        return (torch.fft.rfft(kernel).real * FILTERS[window](frequency) * (frequency <= 1 + 1e-6)).to(dtype)


def ramp_filter(
    rows: Tensor, margin: int, window: str, cutoff: float, gain: Callable[[Floats], Floats] | None = None
) -> Tensor:
    """Convolve with the band-limited ramp for unit spacing, keeping `margin` more on each side.

    `gain` takes frequencies in cycles for each bin, and returns further factors as (views, frequencies).
    """
    bins = rows.shape[-1]
    # The longest lags may wrap round to slightly shorter ones, since the ramp is all but flat there. That
    # keeps the transform of 2ⁿ bins at a power of two, which is twice as fast as the next length.
    size = scipy.fft.next_fast_len(2 * (bins + max(margin - bins // 64, 0)), real=True)
    spectrum = torch.fft.rfft(torch.nn.functional.pad(rows, (margin, size - bins - margin)))
    response = ramp_response(size, window, cutoff, spectrum.dtype)
    if gain is not None:
        response = response * torch.from_numpy(gain(np.arange(size // 2 + 1) / size)).to(response)[:, None]
    return torch.fft.irfft(spectrum.mul_(response.to(rows.device)), size)[..., : bins + 2 * margin]


class RayWeights(NamedTuple):
    """Each array has a row for each view, or one for all."""

    weights: Floats  # (views, bins), to apply before the ramp filter.
    from_axis: Floats  # Each ray's signed distance from the axis.
    bin_at_axis: Floats  # The width of a bin there.
    coverage: Floats  # The weights without the Jacobian.


def ray_weights(geometry: Geometry) -> RayWeights:
    """Return the Jacobian from a fan's rays to parallel ones, times each ray's share of its line."""
    # If the views are turns of each other, the first one's rays stand for all.
    shapes = (
        np.ascontiguousarray(geometry.vectors).view(np.complex128) * np.exp(-1j * geometry.angles)[:, None]
    )
    is_circular = np.abs(shapes - shapes[0]).max() <= 1e-9 * np.abs(shapes).max()
    source, centre, step = geometry.vectors[: 1 if is_circular else None].reshape(-1, 3, 2).transpose(1, 0, 2)
    bins = geometry.bins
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
    coverage = coverage_weights(geometry.angles, from_axis, half_turn)
    return RayWeights(jacobian * coverage, from_axis, bin_at_axis, coverage)


def _cross(a: Floats, b: Floats) -> Floats:
    return a[:, 0] * b[:, 1] - a[:, 1] * b[:, 0]
