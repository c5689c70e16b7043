"""Random problems on photographs, under the kinds of operator that researchers bring."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import skimage
import torch
from torch import Tensor

from imsolve.losses import EmissionPoisson, Loss
from imsolve.operators import (
    FFT,
    Convolution,
    Downsample,
    Mask,
    Operator,
    ParallelBeam,
    Sense,
    SpaceVaryingBlur,
)
from imsolve.operators.blur import field

KINDS = ("blur", "defocus", "inpainting", "super-resolution", "CT", "MRI", "Fourier", "denoising", "emission")
#: The seeds under 1000 take the first scenes, and set our constants. The others check them.
_SCENES = (
    ("camera", "astronaut", "coffee", "coins", "brick", "page", "gravel"),
    ("chelsea", "rocket", "immunohistochemistry", "text", "retina", "hubble_deep_field", "grass"),
)


class Case(NamedTuple):
    A: Operator
    b: Tensor
    truth: Tensor
    #: The standard deviation of the noise in each part of a measurement; zero for counts.
    noise: float
    loss: Loss | str = "least-squares"

    def psnr(self, x: Tensor) -> float:
        return float(-10 * (x - self.truth).abs().square().mean().log10())


def scene(seed: int, side: int, random: np.random.Generator) -> Tensor:
    names = _SCENES[seed >= 1000]
    image = skimage.util.img_as_float32(getattr(skimage.data, names[random.integers(len(names))])())
    image = skimage.color.rgb2gray(image) if image.ndim == 3 else image
    width = min(*image.shape, int(side * random.uniform(1, 3)))
    top, left = (random.integers(size - width + 1) for size in image.shape)
    crop = skimage.transform.resize(image[top : top + width, left : left + width], (side, side))
    return torch.from_numpy(crop / crop.max()).float()


def _sampled_lines(side: int, random: np.random.Generator) -> Any:
    distance = np.abs(np.arange(side) - side // 2) / side
    lines = (random.random(side) < random.uniform(0.3, 0.6) * (1 - distance)) | (distance < 0.06)
    return np.repeat(lines[:, None], side, 1)


def operator(kind: str, side: int, random: np.random.Generator) -> Operator:
    shape = side, side
    if kind == "blur":
        return Convolution(shape, np.float32(field.gaussian(random.uniform(0.8, 2), 6)))
    if kind == "defocus":
        return SpaceVaryingBlur.defocus(shape, random.uniform(0.7, 2), random.uniform(2.5, 5))
    if kind == "inpainting":
        return Mask(random.random(shape) < random.uniform(0.25, 0.7))
    if kind == "super-resolution":
        return Downsample(shape, 2) @ Convolution(
            shape, np.float32(field.gaussian(random.uniform(0.5, 1), 3))
        )
    if kind in ("CT", "emission"):
        views = int(side * random.uniform(0.3, 1.2))
        return ParallelBeam(shape, np.arange(views) * np.pi / views, int(1.45 * side))
    if kind == "MRI":
        y, x = np.mgrid[-1 : 1 : side * 1j, -1 : 1 : side * 1j]
        turns = np.arange(4)[:, None, None] * np.pi / 2
        maps = np.exp(
            -((x - np.cos(turns)) ** 2) - (y - np.sin(turns)) ** 2 + 1j * (turns + x * np.sin(turns))
        )
        return Sense(np.complex64(maps / np.linalg.norm(maps, axis=0)), _sampled_lines(side, random))
    if kind == "Fourier":
        distance = np.hypot(*(np.indices(shape) - side // 2)) / side
        return Mask(random.random(shape) < random.uniform(0.08, 0.16) / (distance + 0.01)) @ FFT(shape)
    return Mask(np.ones(shape))


def case(kind: str, seed: int, side: int = 64) -> Case:
    """The noise is 0.5% to 8% of the range of the image, in the measurements' own unit."""
    random = np.random.default_rng([seed, KINDS.index(kind)])
    truth, A = scene(seed, side, random), operator(kind, side, random)
    level = np.exp(random.uniform(np.log(0.005), np.log(0.08)))
    clean = A(truth)
    if kind == "emission":
        scale = 0.25 / level**2 / float(clean.mean())
        counts = random.poisson(scale * clean.numpy() + 1)
        return Case(scale * A, torch.from_numpy(counts).float(), truth, 0.0, EmissionPoisson(1.0))
    level *= {"CT": side / 4, "denoising": 2}.get(kind, 1)
    draws = torch.from_numpy(random.normal(0, level, (*clean.shape, 2))).float()
    noise = torch.view_as_complex(draws) if clean.is_complex() else draws[..., 0]
    is_measured = A(torch.from_numpy(random.random(truth.shape)).float()) != 0
    return Case(A, clean + noise * (is_measured | (kind == "CT")), truth, level)
