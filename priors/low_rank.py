"""The nuclear norm of a series of frames."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import torch
from torch import Tensor

from ..operators.arguments import wide_sum
from ..operators.primitives import Shape, as_shape
from .base import ProxPrior, Weight, Weighted


@dataclass(frozen=True)
class LowRank(Weighted, ProxPrior):
    """weight · ‖X‖₊, the sum of the singular values of the matrix X whose rows are the frames.

    It suits a series whose frames are mixtures of a few images, as in dynamic or spectral imaging. The frames
    lie along the first axis: the operator's, if it takes three or more axes, and else that of the stack.

    Args:
        weight: A number.
        patch: A side in pixels, or one for each axis of a frame. Each patch then has a matrix of its own, so
            that parts of the image may change in different ways. Patches do not overlap.

    Examples:
        >>> import numpy as np
        >>> from imsolve.priors import LowRank
        >>> frames = np.ones((4, 2, 2))
        >>> round(LowRank(1.0).value(frames), 6)
        4.0
    """

    weight: Weight
    patch: int | Sequence[int] | None = None
    #: How many of the last axes make one series, or None for all of them.
    _axes: int | None = field(default=None, repr=False, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.patch is not None:
            sides = as_shape(self.patch, "LowRank's patch")
            vars(self).update(patch=sides if isinstance(self.patch, Sequence) else sides[0])

    def for_images(self, shape: Shape) -> Self:
        return replace(self, _axes=len(shape) if len(shape) > 2 else None)

    def keeps_members_apart(self, shape: Shape) -> bool:
        return len(shape) > 2

    def _tiles(self, x: Tensor) -> Tensor:
        """Return x as (series, frames, patches down, rows of a patch, patches across, ...).

        Patches at the high ends are filled up with zeros, which change no singular value.
        """
        axes = self._axes or x.ndim
        if axes < 2:
            raise ValueError(
                f"LowRank needs a series of frames, but the unknown has the shape {tuple(x.shape)}"
            )
        frame = x.shape[x.ndim - axes + 1 :]
        sides = frame if self.patch is None else as_shape(self.patch, "LowRank's patch", len(frame))
        pairs = [(math.ceil(size / side), min(side, size)) for size, side in zip(frame, sides, strict=True)]
        spare = [count * side - size for (count, side), size in zip(pairs, frame, strict=True)]
        padded = torch.nn.functional.pad(x, [width for extra in spare[::-1] for width in (0, extra)])
        return padded.reshape(-1, x.shape[-axes], *(size for pair in pairs for size in pair))

    def _matrices(self, tiles: Tensor) -> tuple[Tensor, list[int]]:
        """Return (series, patches ..., frames, pixels), and the order of the axes that it flattens."""
        order = [0, *range(2, tiles.ndim, 2), 1, *range(3, tiles.ndim, 2)]
        return tiles.permute(order).flatten(tiles.ndim // 2 + 1), order

    def _value(self, x: Tensor) -> Tensor:
        return self.weight * wide_sum(torch.linalg.svdvals(self._matrices(self._tiles(x.nan_to_num()))[0].mT))

    def _prox(self, x: Tensor, step: float) -> Tensor:
        """Shrink each singular value by step · weight (Cai, Candès and Shen, 2010)."""
        if not torch.isfinite(x.sum()):  # The driver reports divergence; an SVD would only raise.
            return x
        tiles = self._tiles(x)
        matrices, order = self._matrices(tiles)
        left, values, right = torch.linalg.svd(matrices.mT, full_matrices=False)
        shrunk = (left * (values - step * self.weight).clamp(min=0)[..., None, :] @ right).mT
        tiles = shrunk.reshape([tiles.shape[axis] for axis in order]).movedim(tuple(range(len(order))), order)
        frame = x.shape[x.ndim - tiles.ndim // 2 + 1 :]
        padded = [count * side for count, side in zip(tiles.shape[2::2], tiles.shape[3::2], strict=True)]
        return tiles.reshape(-1, *padded)[(slice(None), *map(slice, frame))].reshape(x.shape)
