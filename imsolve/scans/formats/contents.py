"""What a format's reader returns: arrays that are not yet read, and what the file says of them."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..description import Description


@dataclass(frozen=True)
class Contents:
    """Each array has `shape` and `dtype`, and is read by a tuple of slices."""

    data: Any
    description: Description = field(default_factory=Description)
    flat: Any = None
    dark: Any = None
    notes: tuple[str, ...] = ()
    #: The beam that this format implies, unless a distance to the source is given.
    usual_beam: str | None = None


class Whole:
    """An array that can only be read all at once."""

    def __init__(self, shape: Sequence[int], dtype: Any, load: Callable[[], Any]) -> None:
        self.shape, self.dtype, self._load = tuple(shape), np.dtype(dtype), load
        self._array: Any = None
        #: The memory that reading any part of it takes.
        self.held_bytes = math.prod(self.shape) * self.dtype.itemsize

    def __getitem__(self, index: Any) -> Any:
        if self._array is None:
            self._array = self._load().reshape(self.shape)
        return self._array[index]


class Frames:
    """Pictures of one size. `read(numbers, rows)` yields those rows of the chosen ones."""

    def __init__(self, shape: Sequence[int], dtype: Any, read: Callable[[range, slice], Any]) -> None:
        self.shape, self.dtype, self._read = tuple(shape), np.dtype(dtype), read

    def __getitem__(self, index: tuple[slice, ...]) -> Any:
        frames, rows = (*index, slice(None), slice(None))[:2]
        return self._read(range(self.shape[0])[frames], rows)
