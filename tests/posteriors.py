"""Seeded problems for `imsolve.sample`: six kinds of operator, on crops of real pictures."""

import functools
from typing import Any, NamedTuple

import numpy as np
import skimage
import torch
from exact_chain import exact_draws, gaussian

from imsolve import operators as op
from imsolve.priors import L1, TV, Box, HuberTV, NonNegative, Tikhonov

KINDS = "ct", "limited angle", "blur", "holes", "downsampling", "mri"
PRIORS = "tikhonov", "tv", "huber", "l1", "bounded tv", "poisson"
_SCENES = (
    "camera",
    "astronaut",
    "coffee",
    "coins",
    "chelsea",
    "rocket",
    "immunohistochemistry",
    "brick",
    "page",
)


@functools.cache
def _scene(name):
    image = getattr(skimage.data, name)()
    return skimage.util.img_as_float32(skimage.color.rgb2gray(image) if image.ndim == 3 else image)


def picture(random, side):
    scene = _scene(random.choice(_SCENES))
    wide = min(int(side * random.choice([2, 4, 6])), min(scene.shape) // side * side)
    top, left = (random.integers(size - wide + 1) for size in scene.shape)
    return scene[top : top + wide, left : left + wide].reshape(side, wide // side, side, -1).mean((1, 3))


def operator(kind, random, side):
    shape, bins = (side, side), int(1.5 * side)
    if kind == "ct":
        return op.ParallelBeam(
            shape, np.linspace(0, np.pi, int(side * random.uniform(0.3, 1.2)), False), bins
        )
    if kind == "limited angle":
        return op.FanBeam(shape, np.linspace(0, random.uniform(1.5, 2.3), side), bins, 2, 3 * side, 6 * side)
    if kind == "blur":
        psf = np.exp(-np.square(np.indices((7, 7)) - 3).sum(0) / (2 * random.uniform(0.7, 1.6) ** 2))
        return op.Convolution(shape, np.float32(psf / psf.sum()))
    if kind == "holes":
        return op.Mask(random.random(shape) < random.uniform(0.4, 0.8))
    if kind == "downsampling":
        return op.Downsample(shape, 2) @ op.Convolution(
            shape, np.float32(np.outer([1, 2, 1], [1, 2, 1]) / 16)
        )
    lines = (random.random(side) < 0.3) | (np.abs(np.arange(side) - side // 2) < max(side // 10, 2))
    places = (np.indices(shape) / side - 0.5).T @ np.array([[1, 0, -1], [0, 1, -1]])
    maps = np.exp((1 + 1j) * places.T).astype(np.complex64)
    return op.Sense(maps, np.broadcast_to(lines[:, None], shape).copy())


class Case(NamedTuple):
    A: Any
    b: Any
    truth: Any
    noise: float


def case(kind, seed, side):
    """The noise is 1 to 10% of the data's own spread."""
    random = np.random.default_rng([seed, KINDS.index(kind)])
    A, truth = operator(kind, random, side), picture(random, side)
    if kind == "mri":  # Such an image has a smooth phase.
        truth = truth * np.exp(
            1j * (random.normal(size=2) @ np.indices(truth.shape).swapaxes(0, 1) / side + 0.8)
        )
        truth = truth.astype(np.complex64)
    clean = A(truth)
    is_measured = A(1 + random.random(A.in_shape, np.float32)) != 0
    noise = float(clean[is_measured].std() * 10 ** random.uniform(-2, -1))
    errors = random.normal(0, noise, (2, *clean.shape)).astype(np.float32)
    b = clean + is_measured * (errors[0] + 1j * errors[1] if np.iscomplexobj(clean) else errors[0])
    return Case(A, b, truth, noise)


def _matrix(A):
    basis = torch.eye(int(np.prod(A.in_shape))).reshape(-1, *A.in_shape)
    columns = A(basis).flatten(1).T.numpy()
    return columns.astype(np.result_type(columns, float))


def with_exact_answer(kind, prior, seed, side, sweeps=100_000):
    """Return the arguments of `sample`, and the exact mean and spread. Only Tikhonov's takes MRI."""
    A, b, truth, noise = case(kind, seed, side)
    matrix, steps = _matrix(A), np.abs(np.diff(truth)).mean()
    if prior == "tikhonov":
        differences, weight = op.FiniteDifferences(A.in_shape), float(noise / steps) ** 2 / 2
        exact = gaussian(matrix, b, noise, weight * _matrix(differences).T @ _matrix(differences))
        arguments = {"b": b, "priors": Tikhonov(weight, differences), "noise": noise}
        return {"A": A, **arguments}, *(one.reshape(truth.shape) for one in exact)
    weight, start, loss = float(noise**2 / steps), truth, "least-squares"
    if prior == "poisson":  # A third of the image is empty, and the other bins have about ten counts.
        start = np.maximum(truth - np.quantile(truth, 0.3), 1e-5)
        start *= 10 / A(start).mean()
        b = np.random.default_rng(seed).poisson(A(start).clip(0)).astype(np.float32)
        weight, noise, loss = float(0.5 / np.abs(np.diff(start)).mean()), None, "emission"
    bounds = tuple(np.quantile(truth, [0.25, 0.9]).tolist())
    priors, settings = {
        "tv": (TV(weight), {"tv": weight}),
        "huber": (HuberTV(weight, float(steps)), {"tv": weight, "delta": steps}),
        "l1": (L1(weight), {"l1": weight}),
        "bounded tv": ([TV(weight), Box(*bounds)], {"tv": weight, "bounds": bounds}),
        "poisson": ([TV(weight), NonNegative()], {"tv": weight, "bounds": (0, np.inf)}),
    }[prior]
    if prior == "l1":  # The picture's edges are sparse.
        b = b + A(np.diff(truth, append=truth[:, -1:]) - truth)
    if prior == "bounded tv":
        b = b + A(truth.clip(*bounds) - truth)
        start = truth.astype(float).clip(*bounds)
    for longer in (1, 5, 25):  # The oracle runs until its own halves agree.
        draws = exact_draws(matrix, b, start, noise, sweeps=longer * sweeps, **settings)
        halves = np.split(draws, 2)
        if np.max(np.abs(halves[0].mean(0) - halves[1].mean(0)) / draws.std(0)) < 0.12:
            break
    return {"A": A, "b": b, "priors": priors, "noise": noise, "loss": loss}, draws.mean(0), draws.std(0)


def errors_of(drawn, mean, std):
    """Return the worst pixel's errors of the mean and of the spread, both as shares of the exact spread."""
    return float(np.max(np.abs(drawn.mean - mean) / std)), float(np.max(np.abs(drawn.std / std - 1)))
