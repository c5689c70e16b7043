"""The orthonormal Haar transform, for any size.

Each level rotates pairs of neighbouring averages into an average and a detail. An odd one out waits
for the next level, where the rotation allows for its smaller support: a constant has no details.
"""

from __future__ import annotations

import functools
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .arguments import Shape, ShapeLike, as_shape, on_parts, whole_number
from .base import Operator
from .compiled.jit import host_array, kernels_apply, serial

_ROOT_HALF = math.sqrt(0.5)


@functools.lru_cache(maxsize=64)
def _stages(shape: Shape, levels: int | None) -> tuple[tuple[Shape, int, float, float], ...]:
    """(corner, axis, cosine, sine): the corner to transform, and its last pair's rotation."""
    stages = []
    depth = (max(shape) - 1).bit_length()
    for level in range(depth if levels is None else min(levels, depth)):
        corner = tuple(-(-size >> level) for size in shape)
        for axis, size in enumerate(shape):
            whole = 1 << level
            last = whole if corner[axis] % 2 else size - (corner[axis] - 1) * whole
            if corner[axis] > 1:
                stages.append(
                    (corner, axis, math.sqrt(whole / (whole + last)), math.sqrt(last / (whole + last)))
                )
    return tuple(stages)


def _stage_in_torch(corner: Tensor, cosine: float, sine: float, inverse: bool) -> Tensor:
    """One level along the last axis."""
    size = corner.shape[-1]
    pairs = size // 2
    cosines, sines = (corner.new_full((pairs,), _ROOT_HALF) for _ in range(2))
    cosines[-1], sines[-1] = cosine, sine
    if inverse:
        a, b, spare = corner[..., :pairs], corner[..., size - pairs :], corner[..., pairs : size - pairs]
    else:
        a, b, spare = corner[..., 0 : 2 * pairs : 2], corner[..., 1::2], corner[..., 2 * pairs :]
    first, second = cosines * a + sines * b, sines * a - cosines * b
    if inverse:
        return torch.cat([torch.stack([first, second], -1).flatten(-2), spare], -1)
    return torch.cat([first, spare, second], -1)


@serial
def _stage(
    images: Any, rows: int, columns: int, axis: int, cosine: float, sine: float, inverse: bool
) -> None:
    size = columns if axis else rows
    pairs = size // 2
    for image in images:
        old = image[:rows, :columns].copy()
        for line in range(rows if axis else 1):
            for pair in range(size - pairs):
                c, s = (cosine, sine) if pair == pairs - 1 else (_ROOT_HALF, _ROOT_HALF)
                c, s = old.dtype.type(c), old.dtype.type(s)
                a, b = np.uint64(2 * pair), np.uint64(2 * pair + 1)
                first, second = np.uint64(pair), np.uint64(size - pairs + pair)
                if inverse:
                    a, b, first, second = first, second, a, b
                if axis and pair == pairs:
                    image[line, first] = old[line, a]
                elif axis:
                    image[line, first] = c * old[line, a] + s * old[line, b]
                    image[line, second] = s * old[line, a] - c * old[line, b]
                elif pair == pairs:
                    for column in range(columns):
                        image[first, column] = old[a, column]
                else:
                    for column in range(columns):
                        image[first, column] = c * old[a, column] + s * old[b, column]
                        image[second, column] = s * old[a, column] - c * old[b, column]


def haar(x: Tensor, axes: int, levels: int | None, inverse: bool = False) -> Tensor:
    """Transform the last `axes` axes. Coefficients run from coarse to fine along each."""
    if x.is_complex():
        return on_parts(lambda parts: haar(parts, axes, levels, inverse), x[None])[0]
    shape = (1, x.shape[-1]) if axes == 1 else tuple(x.shape[-axes:])
    images = x.reshape(-1, *shape).clone(memory_format=torch.contiguous_format)
    compiled = host_array(images) if len(shape) == 2 and kernels_apply(x) else None
    for corner, axis, cosine, sine in _stages(shape, levels)[:: -1 if inverse else 1]:
        if compiled is not None:
            _stage(compiled, *corner, axis, cosine, sine, inverse)
        else:
            place = (slice(None), *map(slice, corner))
            images[place] = _stage_in_torch(
                images[place].transpose(axis + 1, -1), cosine, sine, inverse
            ).transpose(axis + 1, -1)
    return images.reshape(x.shape)


class Haar(Operator):
    """The orthonormal Haar transform over the last `axes` axes, by default up to two.
    `levels=None` goes to full depth."""

    batched = True

    def __init__(self, shape: ShapeLike, levels: int | None = None, *, axes: int | None = None) -> None:
        shape = as_shape(shape, "shape")
        super().__init__(shape, shape, torch.float32, spatial_axes=axes)
        self.levels, self._axes = (
            None if levels is None else whole_number(levels, "levels"),
            self.spatial_axes,
        )

    def forward(self, x: Tensor) -> Tensor:
        return haar(x, self._axes, self.levels)

    def adjoint(self, y: Tensor) -> Tensor:
        return haar(y, self._axes, self.levels, inverse=True)

    def norm(self) -> float:
        return 1.0

    def norm_bound(self) -> float:
        return 1.0
