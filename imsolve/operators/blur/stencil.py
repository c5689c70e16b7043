"""A blur, or any of its pixels, straight from the table of PSFs.

A vector's lanes run along a row of the PSF, so a set of pixels costs its share however it is scattered.
Each source's PSF is piecewise linear in its index i: Tₙ + Σⱼ clip(i − j, 0, 1) (Tⱼ₊₁ − Tⱼ), over j ≥ n.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...base.arguments import Array, Rows, Shape
from ..compiled.jit import host_array, parts_for
from ..compiled.simd import LANES
from . import stencil_kernels
from .field import PSFField

# In stored sparse entries: a pixel, and a row of up to 16 taps from a grid or from a map of widths.
_PIXEL_COST, _GRID_COST, _MAP_COST = 3.0, 0.7, 1.1
#: Even the smallest block costs this much for each pixel of the image.
SWEEP_COST = 0.5


class Pixels(NamedTuple):
    """Chosen pixels, line by line."""

    starts: Array
    columns: Array
    order: Any  # Sorts them, or is None if they came sorted.

    @staticmethod
    def of(rows: Rows, shape: Shape) -> Pixels:
        order = None if (rows[1:] >= rows[:-1]).all() else np.argsort(rows)
        rows, firsts = rows if order is None else rows[order], np.arange(shape[0] + 1) * shape[1]
        starts = np.searchsorted(rows, firsts)
        return Pixels(starts, (rows - np.repeat(firsts[:-1], np.diff(starts))).astype(np.int32), order)


class Stencil:
    def __init__(self, field: PSFField, shape: Shape, reflect: bool) -> None:
        self._shape, self._reflect, self._sides = shape, reflect, field.table.shape[2:]
        is_map = field.down.shape[1] > 1
        # (nodes down the image, nodes of the index, rows, columns), flipped to read sources in order.
        self._table = (field.table.swapaxes(0, 1) if is_map else field.table)[..., ::-1, ::-1]
        self._down = np.broadcast_to(0.0 if is_map else field.down[:, 0], shape[0]).astype(np.float64)
        self._index = (
            np.broadcast_to(field.down, shape) if is_map else np.broadcast_to(field.across, (1, shape[1]))
        )
        self._is_map = len(self._index) > 1
        self._whole = Pixels(np.arange(shape[0] + 1) * shape[1], np.empty(0, np.int32), None)
        self._tables: dict[torch.dtype, tuple[Any, ...]] = {}

    def _reaches(self) -> Array:
        """Return how far the PSFs up to each node reach. Only square ones in a map are cut short."""
        if not self._is_map:
            return np.full(self._table.shape[1], self._sides[1] // 2)
        distances = np.maximum.outer(*(np.abs(np.arange(side) - side // 2) for side in self._sides))
        return np.maximum.accumulate(np.where(self._table[0] != 0, distances, 0).max((1, 2)))

    @cached_property
    def cost(self) -> float:
        """For each pixel, from how fast the index changes at some of them."""
        index, (height, width) = self._index, self._sides
        here, beside, below = index[::7, :-1:7], index[::7, 1::7], index[1::7, :-1:7]
        if not self._is_map or not here.size:
            segments = 1 + width * (self._table.shape[1] - 1) / self._shape[1]
            return _PIXEL_COST + _GRID_COST * segments * height * math.ceil(width / 16)
        here, beside = here[: len(below)], beside[: len(below)]
        rows = 2 * self._reaches()[np.ceil(here).astype(int)] + 1
        segments = np.minimum(1 + (rows - 1) * (abs(beside - here) + abs(below - here)), self._table.shape[1])
        return _PIXEL_COST + _MAP_COST * float(np.mean(np.ceil(segments / 2) * rows)) * math.ceil(width / 16)

    def _arguments(self, like: Tensor, pixels: Pixels) -> tuple[Any, ...]:
        if like.dtype not in self._tables:
            number, (height, width) = np.float32 if like.dtype == torch.float32 else np.float64, self._sides
            values = np.pad(self._table, ((0, 1), (0, 2), (0, 0), (0, -width % LANES)), "constant")
            values[:, -2:] = values[:, -3:-2]
            values[-1] = values[-2]
            both = np.stack([values[:, :-1], np.diff(values, axis=1)], 2)
            # (down, node, vector of a row, row, value or slope, lane)
            table = both.reshape(*both.shape[:3], height, -1, LANES).transpose(0, 1, 4, 3, 2, 5)
            aligned = torch.empty(table.shape, dtype=like.dtype, device="cpu").numpy()
            aligned[:] = table
            index = np.pad(
                self._index.astype(number), ((0, 0), (width // 2, width // 2 + LANES)), "symmetric"
            )
            spans = np.empty((*self._index.shape, 3), np.int16)
            stencil_kernels.find_spans(index, self._reaches(), spans)
            self._tables[like.dtype] = aligned, index, self._down, spans, width // 2, self._reflect
        parts = min(parts_for(like.shape[0], torch.get_num_threads()), self._shape[0])
        return self._tables[like.dtype], pixels.starts, pixels.columns, parts

    def forward(self, x: Tensor, pixels: Pixels | None = None) -> Tensor:
        """Blur a stack of images, and return it as (stack, pixels)."""
        pixels = pixels or self._whole
        out = x.new_empty(x.shape[0], int(pixels.starts[-1]))
        stencil_kernels.apply(*self._arguments(x, pixels), host_array(x), out.numpy(), False)
        return (
            out
            if pixels.order is None
            else torch.empty_like(out).index_copy_(1, torch.from_numpy(pixels.order), out)
        )

    def adjoint(self, y: Tensor, pixels: Pixels | None = None) -> Tensor:
        pixels, out = pixels or self._whole, y.new_empty(y.shape[0], *self._shape)
        values = y.flatten(1) if pixels.order is None else y[:, pixels.order]
        stencil_kernels.apply(*self._arguments(y, pixels), out.numpy(), host_array(values), True)
        return out
