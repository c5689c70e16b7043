"""Arrays the size of a volume, of which each spare copy counts."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from ..base.arguments import LARGE, Shape


def is_large(shape: Shape | torch.Size) -> bool:
    return math.prod(shape) >= LARGE


def zeros(like: Tensor, shape: Shape | torch.Size, dtype: torch.dtype | None = None) -> Tensor:
    """Return zeros, from NumPy if they are many.

    It asks for huge pages, in which a volume fills and transposes much sooner.
    """
    dtype = dtype or like.dtype
    if not (like.is_cpu and is_large(shape)):
        return like.new_zeros(shape, dtype=dtype)
    raw = np.zeros(math.prod(shape) * dtype.itemsize + 64, np.uint8)
    first = -raw.ctypes.data % 64  # torch's own alignment, on which the order of a sum can depend.
    return torch.from_numpy(
        raw[first : first + len(raw) - 64].view(torch.empty(0, dtype=dtype).numpy().dtype).reshape(shape)
    )


def pieces(shape: Shape | torch.Size) -> Iterator[tuple[slice, ...]]:
    """Return indices that cover an array in parts of about a quarter of `LARGE`, along one leading axis."""
    if not is_large(shape):
        yield ()
        return
    count = math.ceil(4 * math.prod(shape) / LARGE)
    axis = next((axis for axis, size in enumerate(shape) if size >= min(count, 16)), 0)
    step = math.ceil(shape[axis] / count)
    for first in range(0, shape[axis], step):
        yield (*[slice(None)] * axis, slice(first, first + step))
