"""A blur as a sum of convolutions, patch by patch through the FFT, with no stored matrix.

A patch of the scene is split among the tabulated PSFs that its pixels interpolate, each share is
convolved with its PSF, and the results overlap and add (Nagy and O'Leary, 1998).
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
import scipy.fft
import torch
from torch import Tensor

from ...base.arguments import Shape
from .field import PSFField

_LARGEST_PATCH = 256
_SPECTRA_BYTES = 2**28


class Patchwise:
    def __init__(self, field: PSFField, shape: Shape, reflect: bool, like: Tensor) -> None:
        self._shape, self._reflect = shape, reflect
        self._half = [side // 2 for side in field.table.shape[2:]]
        self._table, *self._indices = (
            (part if isinstance(part, Tensor) else torch.tensor(part)).to(like) for part in field
        )
        # The scene is the image with a border of half a PSF. These give its pixels' sources.
        self._sources = [
            torch.from_numpy(np.pad(np.arange(size), half, "symmetric")).to(like.device)
            for size, half in zip(shape, self._half, strict=True)
        ]
        self._fft, self._patch = zip(*map(self._sizes, (0, 1)), strict=True)
        #: Those that each patch interpolates between.
        self._nodes: dict[tuple[int, int], list[slice]] = {}
        affordable = (
            self._table[..., 0, 0].numel() * math.prod(self._fft) * like.element_size() <= _SPECTRA_BYTES
        )
        self._spectra = torch.fft.rfft2(self._table, self._fft) if affordable else None

    def _sizes(self, axis: int) -> tuple[int, int]:
        """Choose the sizes of the patches.

        One that is much larger than a cell of the grid would meet too many PSFs.
        """
        spread, scene = 2 * self._half[axis], len(self._sources[axis])
        cell = self._shape[axis] // self._table.shape[axis] if self._table.shape[1] > 1 else scene
        count = math.ceil(scene / max(min(cell, _LARGEST_PATCH - spread), 2 * spread, 48))
        size = scipy.fft.next_fast_len(math.ceil(scene / count / 8 + spread / 8), real=True) * 8
        return size, size - spread

    def _patches(self) -> Iterator[tuple[slice, slice, Tensor, Tensor]]:
        """Return each patch's rows and columns in the scene, its pixels' shares, and those PSFs' spectra."""
        for top in range(0, len(self._sources[0]), self._patch[0]):
            for left in range(0, len(self._sources[1]), self._patch[1]):
                rows, columns = (
                    self._sources[0][top : top + self._patch[0]],
                    self._sources[1][left : left + self._patch[1]],
                )
                indices = [_on_patch(index, rows, columns) for index in self._indices]
                if (top, left) not in self._nodes:
                    self._nodes[top, left] = [
                        slice(math.floor(at.min()), math.ceil(at.max()) + 1) for at in indices
                    ]
                us, vs = self._nodes[top, left]
                down, across = map(_shares, indices, (us, vs))
                spectra = (
                    torch.fft.rfft2(self._table[us, vs], self._fft)
                    if self._spectra is None
                    else self._spectra[us, vs]
                )
                shares = (down[:, None] * across).flatten(0, 1)
                yield (
                    slice(top, top + len(rows)),
                    slice(left, left + len(columns)),
                    shares,
                    spectra.flatten(0, 1),
                )

    def _canvas(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """Return an array with room for all the light, and the part of it that the image sees."""
        canvas = like.new_zeros(
            len(like), *(len(scene) + size for scene, size in zip(self._sources, self._fft, strict=True))
        )
        return canvas, _corner(canvas, 2 * self._half[0], 2 * self._half[1], self._shape)

    def forward(self, x: Tensor) -> Tensor:
        if self._reflect:
            scene = x.index_select(1, self._sources[0]).index_select(2, self._sources[1])
        else:
            scene = torch.nn.functional.pad(x, (self._half[1],) * 2 + (self._half[0],) * 2)
        canvas, seen = self._canvas(x)
        for rows, columns, shares, spectra in self._patches():
            spectrum = (torch.fft.rfft2(scene[:, None, rows, columns] * shares, self._fft) * spectra).sum(1)
            _corner(canvas, rows.start, columns.start, self._fft).add_(torch.fft.irfft2(spectrum, self._fft))
        return seen.contiguous()

    def adjoint(self, y: Tensor) -> Tensor:
        canvas, seen = self._canvas(y)
        seen.copy_(y)
        scene = y.new_empty(len(y), *map(len, self._sources))
        for rows, columns, shares, spectra in self._patches():
            spectrum = torch.fft.rfft2(_corner(canvas, rows.start, columns.start, self._fft))
            parts = torch.fft.irfft2(spectrum[:, None] * spectra.conj(), self._fft)
            scene[:, rows, columns] = (
                parts[..., : rows.stop - rows.start, : columns.stop - columns.start] * shares
            ).sum(1)
        for axis, half, size in zip((1, 2), self._half, self._shape, strict=True):
            inner = scene.narrow(axis, half, size)
            if self._reflect:
                inner.narrow(axis, 0, half).add_(scene.narrow(axis, 0, half).flip(axis))
                inner.narrow(axis, size - half, half).add_(scene.narrow(axis, half + size, half).flip(axis))
            scene = inner
        return scene.contiguous()


def _corner(images: Tensor, top: int, left: int, shape: Shape) -> Tensor:
    return images[:, top : top + shape[0], left : left + shape[1]]


def _on_patch(index: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    for axis, chosen in enumerate((rows, columns)):
        if index.shape[axis] > 1:
            index = index.index_select(axis, chosen)
    return index


def _shares(index: Tensor, nodes: slice) -> Tensor:
    """Return each node's weight on each pixel."""
    places = torch.arange(nodes.start, nodes.stop, dtype=index.dtype, device=index.device)
    return (1 - (index - places[:, None, None]).abs()).clamp_(min=0)
