"""Deblur a photograph, with the prior's strength set from its noise."""

from __future__ import annotations

import math
from typing import Any

import scipy.ndimage
import torch
from torch import Tensor

from .core.noise import estimate_noise, noise_under_blur
from .core.plug_and_play import strength_for
from .losses import EmissionPoisson
from .operators import Operator
from .operators.arguments import Values, as_tensor, batch_shape, like_input
from .operators.primitives import finite_number, one_of
from .priors import BM3D, TV, NonNegative
from .solving import solve

_TV_FACTOR = 0.5  # Fitted on scikit-image's photographs by benchmarks/calibrate_deblurring.py.
_LEAST_NOISE = 2e-3  # Of the image's root mean square: no real blur is known better than this.


def deblur(
    image: Values,
    blur: Operator,
    prior: str = "tv",
    noise: float | str | None = None,
    *,
    strength: float = 1.0,
    **options: Any,
) -> Any:
    """The sharp image behind `image`, which is an input of `blur`, or a stack of channels.

    `prior` is "tv" or "bm3d". `noise` is its standard deviation, estimated if not given; or "poisson" for
    counts, which also keeps the result from going below zero.
    `strength` multiplies the prior's weight. Pixels that are NaN or infinite carry no weight. `options` go
    to `imsolve.solve`.
    """
    b = as_tensor(image, "image", blur.dtype)
    b = b if isinstance(image, Tensor) else b.to(blur.device)
    batch_shape(b, blur.out_shape, "image")
    is_known = b.isfinite()
    if not is_known.flatten(-2).any(-1).all():
        raise ValueError("image has a channel whose pixels are all NaN or infinite")
    b, weights = (b, None) if is_known.all() else (_filled(b, is_known), is_known.to(b.dtype))
    typical = float(b.square().mean().sqrt())
    if is_poisson := isinstance(noise, str):
        one_of(noise, "noise, unless it is a number,", ("poisson",))
        one_of(prior, "prior, under Poisson noise,", ("tv",))
        noise = math.sqrt(float(b.abs().mean())) or 1.0
    level = (
        noise_level(torch.where(is_known, b, math.nan), blur)
        if noise is None
        else finite_number(noise, "noise", above=0)
    )
    strength = finite_number(strength, "strength", above=0)
    gain = float(blur(b.new_ones(blur.in_shape)).abs().mean())
    if typical == 0:
        return like_input(b.clone(), image)
    term: BM3D | TV
    if one_of(prior, "prior", ("tv", "bm3d")) == "bm3d":
        sigma, weight = strength_for(level, gain, typical / gain)
        parts, term = [b], BM3D(sigma, strength * weight)
    else:  # TV keeps the channels apart, so taking them in turn needs a third of the memory.
        parts, term = (
            list(b.reshape(-1, *blur.out_shape)),
            TV(strength * _TV_FACTOR * gain * level * math.sqrt(level / typical)),
        )
        # Under counts a bright point sharpens slowly and its surroundings wait for it, so no cap is set.
        options = {"tol": 1e-3, "epochs": None if is_poisson else 300, "record_every": 5} | options
    priors: list[Any] = [term]
    if is_poisson and isinstance(term, TV):  # The likelihood is about the squares over the variance.
        priors, options = [TV(term.weight / level**2), NonNegative()], {"loss": EmissionPoisson()} | options
    sharp = []
    for number, part in enumerate(parts):
        masked: dict[str, Any] = (
            {} if weights is None else {"weights": weights.reshape(-1, *part.shape)[number]}
        )
        result = solve(blur, part, priors, **masked | options)
        if result.status == "interrupted":
            raise KeyboardInterrupt
        if result.status == "diverged":
            raise ArithmeticError("the solver diverged")
        sharp.append(result.x)
    return like_input(
        torch.stack(sharp).reshape(*b.shape[: b.ndim - len(blur.out_shape)], *blur.in_shape), image
    )


def noise_level(b: Tensor, blur: Operator) -> float:
    """The noise that `deblur` takes the image to have."""
    is_known = b.isfinite()
    is_whole_image = len(blur.in_shape) == 2 and blur.in_shape == blur.out_shape and bool(is_known.all())
    found = noise_under_blur(b, blur) if is_whole_image else estimate_noise(b)
    return max(found, _LEAST_NOISE * float(b[is_known].square().mean().sqrt()))


def _filled(b: Tensor, is_known: Tensor) -> Tensor:
    """Each unknown pixel takes the value of the nearest known one, as a start."""
    planes = b.detach().reshape(-1, *b.shape[-2:]).clone()
    for plane, known in zip(planes, is_known.reshape(planes.shape).numpy(force=True), strict=True):
        nearest = scipy.ndimage.distance_transform_edt(~known, return_distances=False, return_indices=True)
        plane.copy_(plane[tuple(torch.from_numpy(nearest).long())])
    return planes.reshape(b.shape)
