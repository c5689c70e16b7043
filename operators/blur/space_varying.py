"""The blur operator."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..arguments import ShapeLike, Values, as_shape, finite_number, one_of
from ..base import MEMORY_BUDGET, Operator
from ..compiled.sparse_rows import SparseRows
from ..matrix import Matrix
from ..partitions import Rows
from ..transforms import own_tensor
from . import field, stored
from .patchwise import Patchwise

_FFT_COST = 160  # In stored entries a pixel: with more of them, the FFT is faster.


class SpaceVaryingBlur(Operator):
    """Each point of the image spreads by the PSF of its own place; colour channels are a batch axis.

    `psfs` is (grid rows, grid columns, h, w), measured at the centres of equal tiles, and
    interpolated bilinearly. Element (h // 2, w // 2) is the point itself. PSFs are not normalised.
    Beyond its edge the scene is the image's mirror (`boundary="reflect"`), or black ("zero").

    Small PSFs are stored as a sparse matrix, if that takes at most `memory_budget` bytes; then a
    block of pixels costs its share. Otherwise the FFT is used, and a block costs as much as the
    whole. `store` overrides the choice by size of PSF.
    """

    batched = True
    row_name = "pixels"

    def __init__(
        self,
        image_shape: ShapeLike,
        psfs: Values | field.PSFField,
        boundary: str = "reflect",
        *,
        store: bool | None = None,
        memory_budget: float = MEMORY_BUDGET,
    ) -> None:
        shape = as_shape(image_shape, "image_shape", axes=2)
        super().__init__(shape, shape, torch.float32)
        self._field = psfs if isinstance(psfs, field.PSFField) else field.from_grid(shape, psfs)
        self.boundary = one_of(boundary, "boundary", ("reflect", "zero"))
        self.is_nonnegative = bool(self._field.table.min() >= 0)
        self._entries = stored.entries_per_pixel(self._field)
        fits = 8 * (self._entries + 1) * math.prod(shape) <= finite_number(
            memory_budget, "memory_budget", at_least=0
        )
        self.is_stored = fits and (self._entries <= _FFT_COST if store is None else store)
        self._psfs: Any
        if isinstance(psfs, Tensor) and psfs.requires_grad:
            own_tensor(self, "_psfs", psfs)
            self.is_stored = self.is_nonnegative = False
        else:
            self._psfs = None
        self._engines: dict[Any, SparseRows | Patchwise] = {}

    @classmethod
    def defocus(
        cls,
        image_shape: ShapeLike,
        centre_radius: float = 1.0,
        corner_radius: float = 5.0,
        *,
        radius: Values | None = None,
        **options: Any,
    ) -> SpaceVaryingBlur:
        """An out-of-focus disc, whose radius in pixels grows linearly from the centre to the corners.

        `radius`, a number or one for each pixel, replaces those two. `options` go to the constructor.
        """
        shape = as_shape(image_shape, "image_shape", axes=2)
        if radius is None:
            centre = finite_number(centre_radius, "centre_radius", at_least=0)
            corner = finite_number(corner_radius, "corner_radius", at_least=0)
            distance = np.hypot(*np.ix_(*(np.arange(size) - (size - 1) / 2 for size in shape)))
            radius = centre + (corner - centre) / (distance[0, 0] or 1) * distance
        return cls(
            shape, field.from_widths(shape, radius, "the radius", field.disc_reach, field.disc), **options
        )

    @classmethod
    def gaussian(cls, image_shape: ShapeLike, sigma: Values, **options: Any) -> SpaceVaryingBlur:
        """A Gaussian whose standard deviation in pixels is a number, or one for each pixel."""
        shape = as_shape(image_shape, "image_shape", axes=2)
        return cls(
            shape, field.from_widths(shape, sigma, "sigma", field.gaussian_reach, field.gaussian), **options
        )

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_engines": {}}

    def _engine(self, like: Tensor) -> SparseRows | Patchwise:
        key, reflect = (like.dtype, like.device), self.boundary == "reflect"
        if self._psfs is not None:  # They may have changed, and autograd must follow them.
            table = self._psfs.reshape((1, 1, *self._psfs.shape)[-4:])
            odd = torch.nn.functional.pad(table, (0, 1 - table.shape[3] % 2, 0, 1 - table.shape[2] % 2))
            return Patchwise(self._field._replace(table=odd), self.in_shape, reflect, like)  # type: ignore[arg-type]
        if key not in self._engines:
            if self.is_stored and like.is_cpu:
                dtype = np.float32 if like.dtype == torch.float32 else np.float64
                self._engines[key] = stored.store(self._field, self.in_shape, reflect, dtype)
            else:
                self._engines[key] = Patchwise(self._field, self.in_shape, reflect, like)
        return self._engines[key]

    def forward(self, x: Tensor) -> Tensor:
        engine = self._engine(x)
        return (
            engine.forward(x)
            if isinstance(engine, Patchwise)
            else engine.multiply(x.flatten(1)).reshape(x.shape)
        )

    def adjoint(self, y: Tensor) -> Tensor:
        engine = self._engine(y)
        return (
            engine.adjoint(y)
            if isinstance(engine, Patchwise)
            else engine.multiply_transposed(y.flatten(1)).reshape(y.shape)
        )

    def approximate_inverse(self, y: Tensor) -> Tensor | None:
        gain = float(self._field.table.sum(axis=(2, 3)).mean())
        return y / gain if gain > 0 else None

    def _select(self, rows: Rows) -> Operator:
        engine = self._engine(torch.empty(0, dtype=self.dtype, device=self.device))
        if isinstance(engine, Patchwise):
            return super()._select(rows)
        block = Matrix.of_checked((engine.take(rows),), self.in_shape, self.dtype)
        block.is_nonnegative = self.is_nonnegative
        return block

    @property
    def cost(self) -> float:
        return self.row_count * (self._entries if self.is_stored else _FFT_COST)
