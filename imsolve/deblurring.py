"""Deblur a photograph, with the prior's strength set from its noise."""

from __future__ import annotations

import math
from typing import Any

import torch

from .core.noise import estimate_noise
from .core.plug_and_play import strength_for
from .operators import Operator
from .operators.arguments import (
    Values,
    as_tensor,
    batch_shape,
    finite_number,
    like_input,
    one_of,
    require_finite,
)
from .priors import BM3D, TV
from .solving import solve

_TV_FACTOR = 0.5  # Fitted on scikit-image's photographs by benchmarks/calibrate_deblurring.py.
_LEAST_NOISE = 2e-3  # Of the image's root mean square: no real blur is known better than this.


def deblur(
    image: Values,
    blur: Operator,
    prior: str = "tv",
    noise: float | None = None,
    *,
    strength: float = 1.0,
    **options: Any,
) -> Any:
    """The sharp image behind `image`, which is (rows, columns) or (channels, rows, columns).

    `prior` is "tv" or "bm3d". `noise` is its standard deviation, estimated if not given, and
    `strength` multiplies the prior's weight. `options` go to `imsolve.solve`.
    """
    b = as_tensor(image, "image", blur.dtype)
    batch_shape(b, blur.out_shape, "image")
    require_finite(b, "image")
    typical = float(b.square().mean().sqrt())
    level = (
        max(estimate_noise(b), _LEAST_NOISE * typical)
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
        options = {"tol": 1e-3, "epochs": 300, "record_every": 5} | options
    sharp = []
    for part in parts:
        result = solve(blur, part, term, **options)
        if result.status == "interrupted":
            raise KeyboardInterrupt
        if result.status == "diverged":
            raise ArithmeticError("the solver diverged")
        sharp.append(result.x)
    return like_input(torch.stack(sharp).reshape(b.shape), image)
