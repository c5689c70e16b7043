"""The nuclear norm of a series of frames."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from ..base.arguments import Shape, as_shape
from ..operators.arguments import wide_sum
from ..operators.following import refusing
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
            vars(self).update(patch=sides if np.ndim(self.patch) else sides[0])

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
        threshold = torch.as_tensor(step * self.weight, dtype=x.real.dtype, device=x.device)
        shrunk = _Shrinking.apply(matrices.mT, threshold)[0].mT
        tiles = shrunk.reshape([tiles.shape[axis] for axis in order]).movedim(tuple(range(len(order))), order)
        frame = x.shape[x.ndim - tiles.ndim // 2 + 1 :]
        padded = [count * side for count, side in zip(tiles.shape[2::2], tiles.shape[3::2], strict=True)]
        return tiles.reshape(-1, *padded)[(slice(None), *map(slice, frame))].reshape(x.shape)


class _Shrinking(torch.autograd.Function):
    """U f(S) Vᴴ with f(s) = max(s − threshold, 0), for the matrix U S Vᴴ.

    Its derivative is finite where singular values repeat, though that of U and V is not (Candès, Sing-Long
    and Trzasko, 2013).
    """

    @staticmethod
    def forward(matrices: Tensor, threshold: Tensor) -> tuple[Tensor, ...]:
        left, values, right = torch.linalg.svd(matrices, full_matrices=False)
        return left * (values - threshold).clamp(min=0)[..., None, :] @ right, left, values, right

    @staticmethod
    def setup_context(context: Any, inputs: tuple[Tensor, ...], output: tuple[Tensor, ...]) -> None:
        context.mark_non_differentiable(*output[1:])
        context.save_for_backward(*inputs, *output[1:])

    @staticmethod
    def backward(context: Any, gradient: Tensor, *_: Tensor) -> tuple[Tensor, ...]:
        matrices, threshold, left, values, right = context.saved_tensors
        is_kept, kept = values > threshold, (values - threshold).clamp(min=0)
        s, f, both = values[..., None], kept[..., None], is_kept[..., None] & is_kept[..., None, :]
        tiny = torch.finfo(values.dtype).tiny
        slopes = torch.where(both, 1, (f - f.mT).abs() / (s - s.mT).abs().clamp(min=tiny))
        means, gains = (f + f.mT) / (s + s.mT).clamp(min=tiny), f / s.clamp(min=tiny)
        # The gradient's part within the singular vectors is split into its Hermitian part and the rest.
        inner = left.mH @ gradient @ right.mH
        core = slopes * (inner + inner.mH) / 2 + means * (inner - inner.mH) / 2 - (gains + gains.mT) * inner
        by_matrices = (
            left @ (core @ right + gains * (left.mH @ gradient)) + gradient @ right.mH * gains.mT @ right
        )
        by_threshold = -(inner.diagonal(0, -2, -1).real * is_kept).sum()
        reason = "LowRank has no second derivatives"
        return tuple(refusing(one, (matrices, threshold), reason) for one in (by_matrices, by_threshold))
