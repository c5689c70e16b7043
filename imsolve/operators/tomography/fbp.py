"""Filtered back-projection for fan and parallel beams (Kak and Slaney, chapter 3).

The direct form adds each filtered view to each pixel. The Fourier form is in `gridding`.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..compiled import simd
from ..compiled.jit import exact, helper, host_array
from ..compiled.simd import LANES, WINDOW
from ..compiled.tasks import launcher, run
from ..compiled.triton_use import passes_check, probe, triton_applies
from ..transforms import is_followed
from .filters import RayWeights, ramp_filter, ramp_response, ray_weights
from .geometry import Geometry
from .gridding import Spokes, back_project_by_gridding
from .rebinning import Rebinning, can_rebin

# These are nanoseconds of one core: in the direct form for a pixel and a view; and in the Fourier form for a
# wave, for a cell of its grid, and for a call. They are rough; `real_sizes.fourier` times both forms.
_PER_PIXEL_AND_VIEW, _PER_WAVE, _PER_CELL, _PER_CALL = 0.6, 30, 8, 4e7


def filtered_back_projection(geometry: Geometry, sinograms: Tensor, window: str) -> Tensor:
    """Take (slices, views, bins) to (slices, rows, columns), in the form that is faster."""
    rays = ray_weights(geometry)
    takes_gridding = sinograms.is_cpu and sinograms.dtype == torch.float32 and not is_followed(sinograms)
    if takes_gridding and gridding_pays(geometry, rays):
        return fourier_form(geometry, rays, sinograms, window)
    return direct_form(geometry, rays, sinograms, window)


def gridding_pays(geometry: Geometry, rays: RayWeights) -> bool:
    """Return whether the Fourier form is the faster.

    The geometry alone decides, so that a slice is the same in any stack.
    """
    direct = _PER_PIXEL_AND_VIEW * math.prod(geometry.image_shape) * len(geometry)
    if direct < _PER_CALL or (geometry.is_fan and not can_rebin(geometry, rays)):
        return False
    spokes = Spokes.of(Rebinning(geometry, rays).parallel if geometry.is_fan else geometry)
    waves = len(spokes.places) * spokes.length / 2
    return _PER_WAVE * waves + _PER_CELL * math.prod(spokes.grid_shape) + _PER_CALL < direct


def _cutoff(geometry: Geometry, rays: RayWeights) -> float:
    """Return the highest frequency that the image can hold, over the detector's."""
    return min(1.0, float(rays.bin_at_axis.mean()) / geometry.pixel_size)


def fourier_form(geometry: Geometry, rays: RayWeights, sinograms: Tensor, window: str) -> Tensor:
    rebinning = Rebinning(geometry, rays) if geometry.is_fan else None
    spokes = Spokes.of(geometry if rebinning is None else rebinning.parallel)
    response = ramp_response(spokes.length, window, _cutoff(geometry, rays), torch.float64)
    # A window shall mean the same in both forms. The direct one's interpolation damps by sinc², and the
    # rebinning's by about half of that.
    damping = torch.sinc(torch.fft.rfftfreq(spokes.length, dtype=torch.float64))
    if rebinning is None:
        return back_project_by_gridding(spokes, sinograms, rays.weights, response * damping**2)
    return back_project_by_gridding(
        spokes, rebinning.weighted_views(sinograms), np.ones(1), response * damping
    )


def direct_form(geometry: Geometry, rays: RayWeights, sinograms: Tensor, window: str) -> Tensor:
    bins, ray_coefficients = geometry.bins, geometry.ray_coefficients()
    weights, from_axis, bin_at_axis, _ = rays
    # The filtered rows reach beyond the detector, and an offset detector needs that part.
    margin = bins // 2 + int(np.abs(from_axis[:, 0] + from_axis[:, -1]).max() / bin_at_axis.min() / 2)
    margin = min(margin, 2 * bins)
    cutoff = _cutoff(geometry, rays)
    filtered = ramp_filter(sinograms * torch.tensor(weights).to(sinograms), margin, window, cutoff)

    # As functions of (column, row, 1): the position in a filtered row, times the relative depth.
    middle = np.array([geometry.image_shape[1] / 2, geometry.image_shape[0] / 2, 1])
    maps = np.stack(
        [margin * ray_coefficients[:, 1] - ray_coefficients[:, 0], ray_coefficients[:, 1]], axis=1
    )
    maps /= (ray_coefficients[:, 1] @ middle)[:, None, None]
    rows, columns = geometry.image_shape
    if triton_applies(filtered) and not is_followed(filtered) and has_triton_fbp(str(filtered.device)):
        from .backends.triton.analytic import interpolate_back

        return interpolate_back(filtered, maps, rows, columns)
    if is_followed(sinograms) or not sinograms.is_cpu:
        return _plain_interpolate_back(filtered, maps, rows, columns)
    images = filtered.new_zeros(len(sinograms), rows + -rows % LANES, columns + -columns % LANES)
    padded = host_array(torch.nn.functional.pad(filtered, (0, WINDOW)))
    run(_interpolate_back, padded, maps.astype(padded.dtype), images.numpy())
    return images[:, :rows, :columns].contiguous()


@functools.cache
def has_triton_fbp(device: str) -> bool:
    def pairs() -> Iterator[tuple[Tensor, Tensor]]:
        from .backends.triton.analytic import interpolate_back

        tiny = probe(device, 2, 1, 9), np.array([[[1.1, 0.4, -0.7], [0.01, 0.02, 0.9]]]), 5, 6
        yield interpolate_back(*tiny), _plain_interpolate_back(*tiny)

    return passes_check("FBP", pairs)


def _plain_interpolate_back(filtered: Tensor, maps: Any, rows: int, columns: int) -> Tensor:
    """Back-project by the definition, for other devices and for autograd."""
    y, x = (torch.arange(size).to(filtered) + 0.5 for size in (rows, columns))
    padded, images = (
        torch.nn.functional.pad(filtered, (0, 1)),
        filtered.new_zeros(len(filtered), rows, columns),
    )
    for view, (place, depth) in enumerate(maps.tolist()):
        closeness = 1 / (depth[0] * x + depth[1] * y[:, None] + depth[2]).clamp(min=1e-3)
        position = ((place[0] * x + place[1] * y[:, None] + place[2]) * closeness).clamp(
            0, filtered.shape[-1] - 1
        )
        left = position.long()
        images = images + closeness**2 * torch.lerp(
            padded[:, view][:, left], padded[:, view][:, left + 1], position - left
        )
    return images


@helper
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


@helper
def _add_band(task: int, filtered: Any, maps: Any, images: Any) -> None:
    item, first = task // (images.shape[1] // LANES), task % (images.shape[1] // LANES) * LANES
    for view in range(len(maps)):
        _add_view(filtered[item, view], maps[view], first, images[item, first : first + LANES])


_add_bands = launcher(_add_band)


@exact
def _interpolate_back(loop: int, filtered: Any, maps: Any, images: Any) -> bool:
    """Add to `images`, whose sides are multiples of LANES. Rows of `filtered` end in a spare WINDOW."""
    return _add_bands(loop, len(images) * (images.shape[1] // LANES), (filtered, maps, images))
