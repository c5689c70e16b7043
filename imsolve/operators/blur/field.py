"""Which point-spread function (PSF) belongs to each pixel."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.special
import torch

from ...base.arguments import Array, Shape, refuse_gradient
from ..arguments import as_tensor, require_finite
from ..following import is_transformed

_LEVEL_STEP = 0.025  # Tabulated widths, plus one, differ by this share.


class PSFField(NamedTuple):
    """A pixel's PSF is `table` interpolated bilinearly at its (`down`, `across`)."""

    table: Array  # (U, V, height, width), with odd sides; the middle is the point's own place.
    down: Any  # Both broadcast to the image's shape.
    across: Any


def from_grid(shape: Shape, psfs: Any) -> PSFField:
    """Return the field of PSFs that were measured at the centres of equal tiles.

    Beyond the outer centres they stay the same.
    """
    tensor = as_tensor(psfs, "psfs", torch.float64)
    if tensor.ndim not in (2, 4) or tensor.numel() == 0:
        raise ValueError(
            f"psfs has shape {tuple(tensor.shape)}; it must be (grid rows, grid columns, h, w), or (h, w)"
        )
    require_finite(tensor, "psfs")
    # Under `torch.func` a tensor has no memory that NumPy could share.
    values = np.array(tensor.tolist()) if is_transformed(tensor) else tensor.numpy(force=True).copy()
    table = values.reshape((1, 1, *tensor.shape)[-4:])
    _require_fit(table.shape[2:], shape, "psfs are")
    empty = np.argwhere(~table.any(axis=(2, 3)))
    if len(empty):
        raise ValueError(
            f"psfs is all zero at grid position {tuple(empty[0].tolist())}; each PSF must pass some light"
        )
    down, across = (
        np.clip((np.arange(size) + 0.5) * count / size - 0.5, 0, count - 1)
        for size, count in zip(shape, table.shape[:2], strict=True)
    )
    odd = np.pad(table, [(0, 0), (0, 0), *((0, 1 - side % 2) for side in table.shape[2:])])
    return PSFField(odd, down[:, None], across[None, :])


def from_widths(
    shape: Shape, widths: Any, name: str, reach: Callable[[float], int], profile: Callable[[float, int], Any]
) -> PSFField:
    """Return the field of one family of PSFs, with a width for each pixel."""
    refuse_gradient(widths, name)
    tensor = as_tensor(widths, name, torch.float64)
    if tensor.ndim and tensor.shape != shape:
        raise ValueError(
            f"{name} has shape {tuple(tensor.shape)}; it must be one number, or the image's shape {shape}"
        )
    require_finite(tensor, name)
    least, most = float(tensor.min()), float(tensor.max())
    if least < 0:
        raise ValueError(f"{name} goes down to {least:g}; it must be 0 or more")
    half = reach(most)
    _require_fit((2 * half + 1,) * 2, shape, f"{name} reaches {most:g}, so the PSFs are")
    span = math.log1p(most) - math.log1p(least)
    steps = math.ceil(span / _LEVEL_STEP)
    levels = np.expm1(np.linspace(math.log1p(least), math.log1p(most), steps + 1))
    table = np.stack([profile(level, half) for level in levels])
    down = np.atleast_2d(
        tensor.log1p()
        .sub_(math.log1p(least))
        .mul_(steps / (span or 1))
        .clamp_(0, steps)
        .float()
        .numpy(force=True)
    )
    return PSFField((table / table.sum(axis=(1, 2), keepdims=True))[:, None], down, np.zeros((1, 1)))


def _require_fit(sides: Shape, shape: Shape, subject: str) -> None:
    if sides[0] > shape[0] or sides[1] > shape[1]:
        raise ValueError(
            f"{subject} {sides[0]} x {sides[1]}, larger than the image of {shape[0]} x {shape[1]}; "
            "they must fit in it"
        )


def disc_reach(radius: float) -> int:
    return max(math.ceil(radius - 0.5), 0)


def disc(radius: float, half: int) -> Array:
    """Return the area of each pixel that the disc covers."""
    slices, radius = 64, max(radius, 0.25)
    heights = (np.arange((2 * half + 1) * slices) + 0.5) / slices - half - 0.5
    chord = np.sqrt(np.maximum(radius**2 - heights**2, 0))[:, None]
    edges = np.clip(np.arange(2 * half + 2) - half - 0.5, -chord, chord)
    areas = np.diff(edges).reshape(-1, slices, 2 * half + 1).mean(axis=1)
    return areas + areas.T


def gaussian_reach(sigma: float) -> int:
    return math.ceil(3.5 * sigma)


def gaussian(sigma: float, half: int) -> Array:
    offsets = np.arange(-half, half + 1)
    line = scipy.special.softmax(-0.5 * (offsets / max(sigma, 1e-3)) ** 2)
    line[np.abs(offsets) > gaussian_reach(sigma)] = 0
    return np.outer(line, line)
