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

from ..base.arguments import Shape, ShapeLike, as_shape, whole_number
from .arguments import on_parts
from .base import Operator
from .compiled.jit import host_array, kernels_apply, serial

_ROOT_HALF = math.sqrt(0.5)


@functools.lru_cache(maxsize=64)
def _stages(shape: Shape, levels: int | None) -> tuple[tuple[Shape, int, float, float], ...]:
    """List the stages as (corner, axis, cosine, sine): the corner to transform,
    and its last pair's rotation.
    """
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
    """Transform by one level along the last axis."""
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


@functools.lru_cache(maxsize=64)
def _stage_table(shape: Shape, levels: int | None) -> Any:
    return np.array([(*corner, *rest) for corner, *rest in _stages(shape, levels)], float).reshape(-1, 5)


@serial
def _rotate(a: Any, b: Any, cosine: Any, sine: Any, first: Any, second: Any) -> None:
    for i in range(len(first)):
        first[i], second[i] = cosine * a[i] + sine * b[i], sine * a[i] - cosine * b[i]


@serial
def _along_row(old: Any, root: Any, cosine: Any, sine: Any, inverse: bool, new: Any) -> None:
    pairs = len(old) // 2
    last, rest = pairs - 1, len(old) - pairs
    if inverse:
        details = old[rest:]
        for i in range(last):
            new[2 * i], new[2 * i + 1] = root * (old[i] + details[i]), root * (old[i] - details[i])
        a, b, new[-1] = old[last], old[-1], old[rest - 1]
        new[2 * last], new[2 * last + 1] = cosine * a + sine * b, sine * a - cosine * b
    else:
        details = new[rest:]
        for i in range(last):
            new[i], details[i] = root * (old[2 * i] + old[2 * i + 1]), root * (old[2 * i] - old[2 * i + 1])
        a, b, new[rest - 1] = old[2 * last], old[2 * last + 1], old[-1]
        new[last], new[-1] = cosine * a + sine * b, sine * a - cosine * b


@serial
def _transform(image: Any, stages: Any, inverse: bool) -> None:
    """Apply the Haar transform, or its inverse, in place."""
    old, number = np.empty_like(image), image.dtype.type
    for step in range(len(stages)):
        stage = stages[len(stages) - 1 - step if inverse else step]
        rows, columns, root, cosine, sine = (
            int(stage[0]),
            int(stage[1]),
            number(_ROOT_HALF),
            number(stage[3]),
            number(stage[4]),
        )
        for row in range(rows):
            source, target = image[row], old[0 if stage[2] else row]
            for i in range(columns):
                target[i] = source[i]
            if stage[2]:
                _along_row(target[:columns], root, cosine, sine, inverse, source[:columns])
        pairs = 0 if stage[2] else rows // 2
        for pair in range(pairs):
            a, b, first, second = 2 * pair, 2 * pair + 1, pair, rows - pairs + pair
            if inverse:
                a, b, first, second = first, second, a, b
            c, s = (cosine, sine) if pair == pairs - 1 else (root, root)
            _rotate(old[a], old[b], c, s, image[first, :columns], image[second])
        for i in range(columns if pairs and rows % 2 else 0):
            image[rows - 1 if inverse else pairs, i] = old[pairs if inverse else rows - 1, i]


@serial
def _clip_coefficients(image: Any, stages: Any, bound: Any) -> None:
    _transform(image, stages, False)
    values = image.reshape(-1)
    for i in range(len(values)):
        values[i] = -bound if values[i] < -bound else bound if values[i] > bound else values[i]
    _transform(image, stages, True)


def clip_haar(x: Tensor, bound: float, levels: int | None) -> Tensor:
    """Compute Hᵀ clip(Hx) in one kernel, in place, for contiguous real images on the CPU."""
    for image in host_array(x).reshape(-1, *x.shape[-2:]):
        _clip_coefficients(image, _stage_table(image.shape, levels), image.dtype.type(bound))
    return x


def haar(x: Tensor, axes: int, levels: int | None, inverse: bool = False) -> Tensor:
    """Transform the last `axes` axes. Coefficients run from coarse to fine along each."""
    if x.is_complex():
        return on_parts(lambda parts: haar(parts, axes, levels, inverse), x[None])[0]
    shape = (1, x.shape[-1]) if axes == 1 else tuple(x.shape[-axes:])
    images = x.reshape(-1, *shape).clone(memory_format=torch.contiguous_format)
    if len(shape) == 2 and kernels_apply(x):
        for image in host_array(images):
            _transform(image, _stage_table(shape, levels), inverse)
        return images.reshape(x.shape)
    for corner, axis, cosine, sine in _stages(shape, levels)[:: -1 if inverse else 1]:
        place = (slice(None), *map(slice, corner))
        images[place] = _stage_in_torch(
            images[place].transpose(axis + 1, -1), cosine, sine, inverse
        ).transpose(axis + 1, -1)
    return images.reshape(x.shape)


class Haar(Operator):
    """The orthonormal Haar transform. Each level turns a pair (a, b) into (a + b) / √2 and (a − b) / √2.

    Args:
        shape: The image's shape, of any size. The coefficients have the same, and run from coarse to fine.
        levels: The number of levels; by default all.
        axes: How many of the last axes are transformed; by default up to two.

    Examples:
        >>> import numpy as np
        >>> from imsolve.operators import Haar
        >>> Haar((2, 2))(np.ones((2, 2))).round(3).tolist()
        [[2.0, 0.0], [0.0, 0.0]]
    """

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
