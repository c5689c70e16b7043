"""Metal stops the beam, so its rays are wrong and draw streaks. Its trace is filled in from beside it."""

from __future__ import annotations

import base64
import zlib
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.ndimage

from ...base.arguments import Array
from ..counts import filled
from ..geometry.base import Footprint, Geometry, VoxelGrid, as_slice
from .base import Block, Step


@dataclass(frozen=True)
class Metal(Step):
    """Give no weight to the rays through metal of this `attenuation`, and interpolate across them.

    The metal's voxels lie in the `slices` (first, end, step) of a coarse `grid`. `voxels` holds their mask as
    text that a record can store.
    """

    attenuation: float
    grid: tuple[Any, ...]
    slices: tuple[int, ...]
    voxels: str = field(repr=False)

    @staticmethod
    def of(mask: Array, grid: VoxelGrid, slices: range, attenuation: float) -> Metal:
        text = base64.b64encode(zlib.compress(np.packbits(mask).tobytes())).decode()
        return Metal(attenuation, tuple(grid[:4]), (slices.start, slices.stop, slices.step), text)

    @property
    def parameters(self) -> dict[str, Any]:
        return {"attenuation": self.attenuation}

    @cached_property
    def _mask(self) -> Array:
        shape = len(range(*self.slices)), self.grid[1], self.grid[1]
        bits = np.frombuffer(zlib.decompress(base64.b64decode(self.voxels)), np.uint8)
        return np.unpackbits(bits, count=int(np.prod(shape))).reshape(shape).astype(np.float32)

    def _masks_of(self, numbers: range) -> Array:
        slices = range(*self.slices)
        none = np.zeros_like(self._mask[0])
        return np.stack([self._mask[slices.index(one)] if one in slices else none for one in numbers])

    def apply(self, block: Block) -> Block:
        geometry, grid = block.geometry, VoxelGrid(*self.grid)
        if geometry.has_independent_rows:
            operator, mask = (
                geometry.with_views(as_slice(block.views)).operator(grid),
                self._masks_of(block.rows),
            )
        else:
            operator = geometry.operator(grid, Footprint(block.views, block.rows, range(*self.slices)))
            mask = self._mask
        # The interpolation between voxels widens the trace by up to one, and so covers the metal's rim.
        is_clear = geometry.arranged(operator(mask)) <= 0.01 * grid.pixel_size
        weights = is_clear * (np.float32(1) if block.weights is None else block.weights)
        return replace(block, sinogram=filled(block.sinogram, is_clear), weights=weights)

    def paint(
        self, images: Array, geometry: Geometry, grid: VoxelGrid, slab: range, crop: tuple[slice, ...]
    ) -> None:
        """Put the metal back into a slab's `images`, whose rows and columns are this `crop` of the grid's."""
        coarse = VoxelGrid(*self.grid)
        scale = grid.pixel_size / coarse.pixel_size
        places = (np.arange(grid.side) - (grid.side - 1) / 2) * scale + (coarse.side - 1) / 2
        rows, columns = np.meshgrid(places[crop[0]], places[crop[1]], indexing="ij")
        for image, number in zip(images, slab, strict=True):
            if not geometry.has_independent_rows:
                number = round(
                    (number - geometry.central_slice(grid)) * scale + geometry.central_slice(coarse)
                )
            if (mask := self._masks_of(range(number, number + 1))[0]).any():
                image[scipy.ndimage.map_coordinates(mask, [rows, columns], order=1) > 0.5] = self.attenuation
