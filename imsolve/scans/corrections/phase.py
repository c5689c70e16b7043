"""Paganin's phase retrieval, for an object of one material at a short distance from the detector."""

from __future__ import annotations

import math

import numpy as np
import scipy.fft

from ...operators.arguments import Array

_KEV_MILLIMETRES = 1.23984198e-6  # hc
REACH = 8  # Lengths, beyond which the filter has no weight to speak of.


def paganin_length(delta_over_beta: float, kev: float, millimetres: float) -> float:
    """ℓ in mm, with ℓ² = (δ/β) λ R / 4π. For a cone beam, R is the distance over the magnification."""
    return math.sqrt(delta_over_beta * _KEV_MILLIMETRES / kev * millimetres / (4 * math.pi))


def retrieved(stack: Array, lengths: tuple[float, float]) -> Array:
    """−log of the transmission after the filter 1 / (1 + ℓ² k²), of Paganin, Mayo, Gureyev, Miller and
    Wilkins
    (2002). `stack` is (rows, views, bins), and `lengths` are ℓ in rows and in bins.

    The cosine transform mirrors each picture at its edges, so nothing wraps round.
    """
    rows, bins = (
        (length * np.pi * np.arange(size) / size) ** 2
        for length, size in zip(lengths, stack.shape[::2], strict=True)
    )
    spectrum = scipy.fft.dctn(np.exp(-stack), axes=(0, 2)) / (1 + rows[:, None, None] + bins).astype(
        np.float32
    )
    return -np.log(np.maximum(scipy.fft.idctn(spectrum, axes=(0, 2)), 1e-9))
