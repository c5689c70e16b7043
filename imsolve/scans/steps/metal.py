"""Metal stops the beam, so its rays are wrong and draw streaks. Its trace is filled in from beside it."""

from __future__ import annotations

import base64
import math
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

_FLANK = 4  # A flank is steeper than three quarters of its view by this factor.
_BLURRED_RIM = 0.9  # This many pixels round the metal are left out too.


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

    def _widened(self, numbers: range, by: int) -> Array:
        """Return the masks of these slices, with the metal grown by one slice and by so many voxels."""
        near = (
            self._masks_of(range(numbers.start + step, numbers.stop + step, numbers.step))
            for step in (-1, 0, 1)
        )
        cross = scipy.ndimage.generate_binary_structure(2, 1)[None]
        return scipy.ndimage.binary_dilation(sum(near), cross, by).astype(np.float32)

    def apply(self, block: Block) -> Block:
        geometry, grid = block.geometry, VoxelGrid(*self.grid)
        # The detector blurs the metal's rim, and even a trace of it outweighs a light body.
        by = math.ceil(_BLURRED_RIM * geometry.pixel_size / grid.pixel_size)
        if geometry.has_independent_rows:
            operator, slices = geometry.with_views(as_slice(block.views)).operator(grid), block.rows
        else:
            slices = range(self.slices[0] - 1, self.slices[1] + 1)
            operator = geometry.operator(grid, Footprint(block.views, block.rows, slices))
        mask = self._widened(slices, by)
        is_clear = geometry.arranged(operator(mask)) <= 0.01 * grid.pixel_size
        # The mask is coarse, so the trace also takes the rays beside it that still lie on the metal's steep
        # flank.
        steepest = _FLANK * np.percentile(np.abs(np.diff(block.sinogram)), 75, axis=2, keepdims=True)
        for _ in range(2):
            lowest = scipy.ndimage.minimum_filter1d(block.sinogram, 3)
            is_clear &= scipy.ndimage.minimum_filter1d(is_clear, 3) | (block.sinogram - lowest <= steepest)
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
