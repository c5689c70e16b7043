"""The model M = κCκ of a CT scan's Hessian AᵀWA (Fessler and Rogers, 1996).

C is the convolution that projecting and back-projecting nearly is, and κ² is the mean weight of a
pixel's rays.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool2d, interpolate

from ...operators.tomography.projector import Projector

_COARSE_SIDE, _COARSE_VIEWS = 32, 64  # κ is smooth, so it is found on a scan of about this size.
_LEAST_WEIGHT = 0.05  # No κ² is under this share of its slice's mean.
_OF_ONE_VIEW = 0.35  # C is held above this share of one view's norm, which it has where views do not overlap.


def convolution(A: Projector, like: Tensor) -> Tensor:
    """Return C = views / (π |ω|), at the frequencies of the image's real FFT."""
    (rows, columns), views = A.in_shape, A.out_shape[0]
    radii = torch.hypot(torch.fft.fftfreq(rows)[:, None], torch.fft.rfftfreq(columns)).to(like)
    # The image is not periodic, so each of its frequencies also stands for those half a step lower.
    side = max(rows, columns)
    overlapping = views / math.pi / (radii - 0.5 / side).clamp(min=1 / (math.pi * side))
    spectrum = overlapping.clamp(min=_OF_ONE_VIEW * side) * torch.sinc(radii)
    return A.geometry.pixel_size**2 / A._bin_width * spectrum


def root_weights(A: Projector, weights: Tensor | None, like: Tensor) -> Tensor:
    """Return κ as (slices, rows, columns). Rays that miss the detector count as having no weight."""
    geometry, views = A.geometry, slice(None, None, max(A.out_shape[0] // _COARSE_VIEWS, 1))
    factor = max(max(A.in_shape) / _COARSE_SIDE, 1)
    shape = tuple(max(round(side / factor), 1) for side in A.in_shape)
    bins = min(math.ceil(2 * geometry.bins * A._bin_width / factor), geometry.bins)
    vectors = geometry.vectors[views] * np.repeat([1, 1, geometry.bins / bins], 2)
    coarse = Projector(
        replace(
            geometry, image_shape=shape, pixel_size=geometry.pixel_size * factor, bins=bins, vectors=vectors
        ),
        store=False,
    )
    seen = like.new_ones(1, *coarse.out_shape)
    if weights is not None:
        some = weights.detach().reshape(-1, *A.out_shape)[:, views]
        seen = adaptive_avg_pool2d(some, (len(vectors), coarse.geometry.bins))
    # In each view, the rays' lengths in a pixel add up to its area over their spacing.
    squares = coarse.adjoint(seen) * (coarse._bin_width / coarse.geometry.pixel_size / len(vectors))
    least = _LEAST_WEIGHT * squares.mean((1, 2), keepdim=True)
    squares = torch.where(least > 0, squares.maximum(least), squares.max().clamp(min=1e-20))
    return interpolate(squares.sqrt()[:, None], A.in_shape, mode="bilinear")[:, 0]
