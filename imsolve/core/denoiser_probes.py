"""Find out what a user's denoiser is like by calling it, since its signature does not tell."""

from __future__ import annotations

import dataclasses
import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..base.arguments import Shape
from ..priors.denoiser import Denoiser, DenoisingPrior

GREY = 5  # A network's mid-grey, in units of the noise that it was trained on.
_SIDE, _NOISE = 32, 0.08  # Of the test picture, whose white is one.
_WHITES = 4.0 ** torch.arange(-6, 9)
_MOST_LEFT = 0.8  # What leaves more than this share of the noise is no denoiser in that unit.
_CLEARLY_BETTER = 0.8  # Most denoisers are made for a white of one, so another must leave so much less.
_REFUSALS = RuntimeError, ValueError, IndexError, AssertionError, TypeError


class Traits(NamedTuple):
    uses_level: bool
    #: If it does, the white of the pictures that it denoises best, unless all units suit it alike.
    white: float | None = None
    #: If not, the one level of noise that it was made for, if it shows one.
    trained_sigma: float | None = None


@torch.no_grad()
def traits_of(prior: DenoisingPrior, shape: Shape, like: Tensor) -> Traits:
    """Return the traits that matter for what the prior leaves open, for an unknown of this shape and type."""
    if not isinstance(prior, Denoiser):
        return Traits(prior.needs_sigma)
    if prior.weight is not None and (prior.sigma is not None or not prior.needs_sigma):
        return Traits(prior.needs_sigma)
    # A function may keep a warm start for images of one shape, so the test picture has another.
    side = _SIDE if shape[-1] != _SIDE else 2 * _SIDE
    small = (*(min(size, _SIDE) for size in shape[:-2]), *[side] * len(shape[-2:]))
    for tried in (small, shape):
        try:
            return _measured(prior, *_test_picture(tried, like))
        except _REFUSALS:  # It may take only images of its own size. Any other fault shows in the solve.
            continue
    return Traits(prior.needs_sigma)


def _measured(prior: Denoiser, clean: Tensor, noise: Tensor) -> Traits:
    def denoised(white: float, level: float = _NOISE) -> Tensor:
        at_level = dataclasses.replace(
            prior._for_probing(), sigma=white * level if prior.needs_sigma else None
        )
        return at_level.denoise(white * (clean + noise)) / white

    def differ(one: Tensor, other: Tensor) -> bool:
        return not (one - other).norm() <= 1e-3 * noise.norm()

    usual = denoised(1.0)
    uses_level = prior.needs_sigma and any(
        differ(denoised(white), denoised(white, _NOISE / 4)) for white in (1, 256)
    )
    if not any(differ(usual, denoised(white)) for white in (2.0**-10, 2.0**16)):
        return Traits(uses_level)
    if not uses_level and (trained := _trained_sigma(prior)):
        return Traits(False, trained_sigma=trained)
    left = {white: float((denoised(white) - clean).norm() / noise.norm()) for white in _WHITES.tolist()}
    left = {white: share if math.isfinite(share) else math.inf for white, share in left.items()}
    best = min(left, key=lambda white: left[white] * (_CLEARLY_BETTER if white == 1 else 1))
    if left[best] >= _MOST_LEFT:
        return Traits(uses_level)
    return Traits(True, white=best) if uses_level else Traits(False, trained_sigma=_NOISE * best)


def _test_picture(shape: Shape, like: Tensor) -> tuple[Tensor, Tensor]:
    """Return a bright box on a dark ground, and noise for it."""
    clean = torch.full(shape, 0.25).to(like)
    box = clean
    for axis in range(len(shape))[-2:]:
        box = box.narrow(axis, shape[axis] // 4, shape[axis] // 2)
    box.fill_(0.75)
    noise = torch.randn(shape, dtype=like.dtype, generator=torch.Generator().manual_seed(0))
    return clean, _NOISE * noise.to(like.device)


def _trained_sigma(prior: Denoiser) -> float | None:
    """Return the one level of noise that a network of 2D convolutions was trained on, if it shows one.

    Such a network flattens a grey image with noise up to that level, and leaves most of any stronger noise.
    """
    weights = list(prior.function.parameters()) if isinstance(prior.function, torch.nn.Module) else []
    if not weights or max(weight.ndim for weight in weights) != 4:
        return None
    levels = 2 ** torch.arange(-8, 7, 0.25)
    noise = torch.randn(_SIDE, _SIDE, generator=torch.Generator().manual_seed(0))
    images = (levels[:, None, None] * (GREY + noise)).to(weights[0])
    try:
        left = prior._for_probing().denoise(images).flatten(1).std(1).cpu() / levels
    except ValueError:  # It takes only images of its own size, or in colour.
        return None
    is_limit = (left[:-6] < 0.2) & (left[6:] > 0.6)
    return float(levels[:-6][is_limit].max()) if is_limit.any() else None
