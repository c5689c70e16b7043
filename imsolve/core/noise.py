"""Estimate the noise in measurements that are smooth: blurred images and sinograms."""

from __future__ import annotations

import torch
from torch import Tensor

from ..base.noise import noise_from_median
from ..operators.arguments import Values, as_values

_ORDER = 4
_MOST_SAMPLES = 2**21


def estimate_noise(b: Values) -> float:
    """Return the standard deviation of white noise in `b`, from its finest detail along the last two axes.

    Noise that compression or demosaicing has smoothed is underestimated. Of complex values, it is that of
    each part.

    Args:
        b: Measurements that are smooth along their last two axes, such as a blurred image or a sinogram.

    Returns:
        The median size of the fourth differences along both axes, scaled to a standard deviation.

    Examples:
        >>> import numpy as np
        >>> import imsolve
        >>> round(imsolve.estimate_noise(np.random.default_rng(0).normal(5, 0.1, (200, 200))), 2)
        0.1
    """
    return noise_of_finest_detail(as_values(b, "b").detach())


def noise_of_finest_detail(b: Tensor, least_samples: int = 1) -> float:
    """Return `estimate_noise`, or zero if NaN and flat regions leave it fewer samples than asked for."""
    detail = torch.stack([b.real, b.imag]) if b.is_complex() else b
    if detail.ndim < 2 or min(detail.shape[-2:]) <= _ORDER:
        raise ValueError(
            f"the noise cannot be estimated from shape {tuple(detail.shape)}; "
            "it takes an image of 5 x 5 or more"
        )
    detail = detail.diff(_ORDER, dim=-1).diff(_ORDER, dim=-2).abs_().flatten()
    detail = detail[:: len(detail) // _MOST_SAMPLES | 1]
    # Clipped and masked regions have no noise to show.
    detail = detail[torch.isfinite(detail) & (detail > 0)]
    if len(detail) < least_samples:
        return 0.0
    return noise_from_median(float(detail.median()), _ORDER, _ORDER)
