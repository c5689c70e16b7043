"""Whether the errors that `calibrate` states are true, on five kinds of operator."""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import skimage.data
import skimage.transform
import torch
from timing import in_parallel, table

import imsolve
from imsolve.operators import NUFFT, ConeBeam, Convolution, FanBeam, ParallelBeam
from imsolve.priors import TV

_SIDE = 32
_SEEDS = range(1000, 1014)  # The method was designed on seeds under 1000.
Kind = tuple[Callable[..., Any], dict[str, Any], dict[str, Any]]


def _scene(random: np.random.Generator, shape: tuple[int, ...], is_photograph: bool) -> Any:
    """Return a crop of a photograph, or some balls whose edges are drawn on a finer grid."""
    if is_photograph:
        row, column = random.integers(0, 380, 2)
        return skimage.transform.resize(skimage.data.camera()[row : row + 128, column : column + 128], shape)
    places = np.stack(np.meshgrid(*(np.linspace(-1, 1, 3 * side) for side in shape), indexing="ij"), -1)
    fine = 0.5 * (np.linalg.norm(places, axis=-1) < 0.8)
    for _ in range(6):
        is_inside = np.linalg.norm(
            places - random.uniform(-0.45, 0.45, len(shape)), axis=-1
        ) < random.uniform(0.1, 0.3)
        fine = fine + random.uniform(0.2, 0.8) * is_inside
    return skimage.transform.downscale_local_mean(fine, (3,) * len(shape))


def _kind(name: str, random: np.random.Generator) -> Kind:
    """Return the function that makes the operator, the starting values, and the true ones."""
    square, half_turn = (_SIDE, _SIDE), np.arange(36) * np.pi / 36
    if name == "parallel beam: offset":
        return (
            lambda offset: ParallelBeam(square, half_turn, 48, detector_offset=offset),
            {"offset": 0.0},
            {"offset": random.uniform(-3, 3)},
        )
    if name == "fan beam: 24 angles":
        errors = random.normal(0, 0.02, 24)
        stated = np.arange(24) * np.pi / 12
        # The first view's angle is held, since turning all views only turns the image.
        return (
            lambda turns: FanBeam(square, np.append(0, stated[1:] + np.asarray(turns)), 48, 2.0, 64, 128),
            {"turns": np.zeros(23)},
            {"turns": errors[1:]},
        )
    if name == "cone beam: offset":
        return (
            lambda offset: ConeBeam(
                (12, 16, 16), 2 * half_turn[::2], (16, 24), 2.0, 40, 80, detector_offset=(0, offset)
            ),
            {"offset": 0.0},
            {"offset": random.uniform(-3, 3)},
        )
    if name == "radial MRI: delay":
        spokes = np.stack([np.sin(half_turn), np.cos(half_turn)], -1)[:, None]
        radii = np.arange(-_SIDE / 2, _SIDE / 2, 0.5)[:, None]
        return (
            lambda delay: NUFFT(square, (radii + float(delay)) * spokes),
            {"delay": 0.0},
            {"delay": random.uniform(-0.4, 0.4)},
        )

    def blur(width: Any) -> Convolution:
        profile = np.exp(-(np.arange(-7, 8) ** 2) / (2 * float(width) ** 2))
        return Convolution((48, 48), np.outer(profile, profile) / profile.sum() ** 2)

    return blur, {"width": 1.0}, {"width": random.uniform(1.0, 2.2)}


_KINDS = (
    "parallel beam: offset", "fan beam: 24 angles", "cone beam: offset", "radial MRI: delay",
    "blur of balls: width",
    "blur of a photograph: width",
)  # fmt: skip


def trial(job: tuple[str, int]) -> tuple[float, float, float, float]:
    """Return the share of the values within two errors, the actual and the stated error, and the seconds."""
    name, seed = job
    random = np.random.default_rng(seed)
    make, start, truth = _kind(name, random)
    A = make(**truth)
    clean = A(_scene(random, A.in_shape, "photograph" in name))
    noise = random.normal(size=(*clean.shape, 2)) @ [1, 1j if np.iscomplexobj(clean) else 0]
    b = clean + random.uniform(0.01, 0.04) * clean.std() * noise
    began = time.perf_counter()
    with warnings.catch_warnings(action="ignore"), torch.no_grad():
        found = imsolve.calibrate(make, start, b, TV, progress=False)
    ((key, true),) = truth.items()
    misses, errors = np.abs(found.parameters[key] - true), found.errors[key]
    return (
        float(np.mean(misses <= 2 * errors)),
        float(np.median(misses)),
        float(np.median(errors)),
        time.perf_counter() - began,
    )


def coverage() -> str:
    scores = np.reshape(
        in_parallel(trial, [(name, seed) for name in _KINDS for seed in _SEEDS]), (len(_KINDS), -1, 4)
    )
    rows = [
        (name, f"{one[:, 0].mean():.0%}", *np.median(one[:, 1:], 0))
        for name, one in zip(_KINDS, scores, strict=True)
    ]
    return table(
        ("Sought", "Within two stated errors", "Median miss", "Median stated error", "Seconds"), rows
    )
