"""Estimate the noise in measurements that are smooth: blurred images and sinograms."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..operators.arguments import Values, as_values

_ORDER = 4
_MEDIAN_OF_ABSOLUTE_NORMAL = 0.67449
_MOST_SAMPLES = 2**21
_BANDS, _MOSTLY_NOISE, _CLEARLY_COLOURED, _COLOURED_MARGIN = 16, 0.5, 1.6, 1.2
_REMOVED = 0.05  # Of the power that the blur passes at zero frequency.


def estimate_noise(b: Values) -> float:
    """The standard deviation of white noise in `b`, from its finest detail along the last two axes.

    Noise that compression or demosaicing has smoothed is underestimated. Of complex values, it is that of
    each part.
    """
    detail = as_values(b, "b").detach()
    if detail.is_complex():
        detail = torch.stack([detail.real, detail.imag])
    if detail.ndim < 2 or min(detail.shape[-2:]) <= _ORDER:
        raise ValueError(
            f"the noise cannot be estimated from shape {tuple(detail.shape)}; "
            "it takes an image of 5 x 5 or more"
        )
    detail = detail.diff(_ORDER, dim=-1).diff(_ORDER, dim=-2).abs_().flatten()
    detail = detail[:: len(detail) // _MOST_SAMPLES | 1]
    detail = detail[
        torch.isfinite(detail) & (detail > 0)
    ]  # Clipped and masked regions have no noise to show.
    return (
        float(detail.median()) / _MEDIAN_OF_ABSOLUTE_NORMAL / math.comb(2 * _ORDER, _ORDER)
        if len(detail)
        else 0.0
    )


def noise_under_blur(b: Tensor, blur: Callable[[Tensor], Tensor]) -> float:
    """As `estimate_noise`, also where JPEG or demosaicing has taken the finest noise away.

    What harms deblurring is the noise at the frequencies that the blur has just removed. There the image's
    own power, which falls at least as 1 / k², is small, and whatever is left is noise.
    """
    finest, sides = estimate_noise(b), b.shape[-2:]
    if min(sides) < 2 * _BANDS:
        return finest
    rings = (
        (2 * _BANDS * torch.hypot(torch.fft.fftfreq(sides[0])[:, None], torch.fft.rfftfreq(sides[1])))
        .long()
        .flatten()
    )
    taper = torch.outer(*(torch.hann_window(side + 2, periodic=False)[1:-1] for side in sides))

    def power(images: Tensor) -> Tensor:
        total = torch.zeros(len(rings))
        for plane in (planes := images.detach().reshape(-1, *sides).cpu().float()):
            total += (
                torch.fft.rfft2(torch.nan_to_num(plane - plane.nanmean()) * taper).abs().square().flatten()
            )
        return (
            (torch.bincount(rings, total) / torch.bincount(rings))[:_BANDS]
            / taper.square().sum()
            / len(planes)
        )

    white = torch.randn(sides, generator=torch.Generator().manual_seed(0)).to(b)
    measured, transfer = power(b), power(blur(white)) / power(white)
    signal = transfer / (torch.arange(_BANDS) + 0.5) ** 2
    signal *= (measured / signal)[1:4].mean()
    is_noise = (signal < _MOSTLY_NOISE * measured) & (transfer < _REMOVED * transfer[0])
    noise = torch.where(is_noise, measured - signal, 0)[4:].max().sqrt().item()
    return _COLOURED_MARGIN * noise if noise > _CLEARLY_COLOURED * finest else finest
