"""Simulated PET and MRI scans."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import scipy.ndimage

from ..operators import Diagonal, Operator, ParallelBeam, Sense
from .head import head_slice


class EmissionScan(NamedTuple):
    operator: Operator
    counts: Any
    background: Any
    truth: Any


class CoilScan(NamedTuple):
    operator: Sense
    kspace: Any
    truth: Any


def pet_scan(size: int = 128, views: int = 180, counts: float = 1e6, seed: int = 0) -> EmissionScan:
    """Simulate PET of a head that is 25 cm across and has three hot spots.

    Args:
        size: The image's side.
        views: The number of views.
        counts: The expected total. A fifth of them are randoms and scatter.
        seed: The seed of the random numbers.

    Returns:
        The `operator`, the `counts`, the `background` and the `truth`.

    Examples:
        >>> from imsolve.data import pet_scan
        >>> len(pet_scan(32, views=20).counts)
        20
    """
    tissue, (y, x) = head_slice(size), np.indices((size, size)) / size - 0.5
    truth = scipy.ndimage.gaussian_filter(np.select([tissue > 1.2, tissue > 0.5], [0.3, 1.0]), size / 200)
    for row, column, radius, gain in ((-0.12, 0.08, 0.035, 4), (0.1, -0.1, 0.02, 5), (0.05, 0.12, 0.06, 0.2)):
        truth[np.hypot(y - row, x - column) < radius] *= gain
    projector = ParallelBeam((size, size), np.arange(views) * np.pi / views, size, 25 / size, 25 / size)
    survival = np.exp(-0.096 * projector(tissue))  # Water at 511 keV, per cm.
    trues = survival * projector(truth)
    gain, scatter = 0.8 * counts / trues.sum(), scipy.ndimage.gaussian_filter1d(trues, size / 6)
    background = (0.1 * counts * (scatter / scatter.sum() + 1 / trues.size)).astype(np.float32)
    measured = np.random.default_rng(seed).poisson(gain * trues + background).astype(np.float32)
    return EmissionScan(
        Diagonal(np.float32(gain) * survival) @ projector, measured, background, truth.astype(np.float32)
    )


def mri_scan(
    size: int = 192, coils: int = 8, acceleration: float = 4.0, noise: float = 0.01, seed: int = 0
) -> CoilScan:
    """Simulate parallel MRI of a head with a smooth phase, from random lines that crowd at the centre of
    k-space.

    Args:
        size: The image's side.
        coils: The number of coils, which lie in a ring.
        acceleration: All lines, over those that are sampled.
        noise: The level of the complex Gaussian noise.
        seed: The seed of the random numbers.

    Returns:
        The `operator`, the `kspace` and the `truth`.

    Examples:
        >>> from imsolve.data import mri_scan
        >>> mri_scan(32, coils=4).kspace.shape
        (4, 32, 32)
    """
    random, (y, x) = np.random.default_rng(seed), np.indices((size, size)) / size - 0.5
    truth = (np.minimum(head_slice(size), 1.6) * np.exp(2j * (x + y * y))).astype(np.complex64)
    ways = x + 1j * y - 0.7 * np.exp(2j * np.pi * np.arange(coils) / coils)[:, None, None]
    maps = 1 / ways / np.sqrt(np.sum(np.abs(ways) ** -2.0, 0))
    density = 1 / (0.01 + np.abs(y[:, 0])) ** 1.5
    lines = random.choice(size, round(size / acceleration), replace=False, p=density / density.sum())
    mask = (np.isin(np.arange(size), lines) | (np.abs(y[:, 0]) < 0.03))[:, None]
    A = Sense(maps.astype(np.complex64), mask)
    errors = noise * (random.standard_normal(maps.shape) + 1j * random.standard_normal(maps.shape))
    return CoilScan(A, A(truth) + (mask * errors).astype(np.complex64), truth)
