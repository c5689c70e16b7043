"""What a format's reader returns: arrays that are not yet read, and what the file says of them."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ..metadata import ScanMetadata


@dataclass(frozen=True)
class RawScan:
    """Each array has `shape` and `dtype`, and is read by a tuple of slices."""

    data: Any
    metadata: ScanMetadata = field(default_factory=ScanMetadata)
    flat: Any = None
    dark: Any = None
    notes: tuple[str, ...] = ()
    #: The beam that this format implies, unless a distance to the source is given.
    usual_beam: str | None = None
    #: What may well make the image wrong. Notes only say what was assumed.
    cautions: tuple[str, ...] = ()
    #: The other files that the arrays draw on.
    files: frozenset[Path] = frozenset()
    #: Whether the detector saved its pictures upside down, and mirrored left to right.
    flips: tuple[bool, bool] = (False, False)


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


class Transposed:
    """A stored array of three axes, of which axis i here is axis `order[i]` there."""

    def __init__(self, stored: Any, order: Sequence[int]) -> None:
        self._stored, self._order = stored, tuple(order)
        self.shape, self.dtype = tuple(stored.shape[axis] for axis in order), stored.dtype

    def __getitem__(self, index: tuple[slice, ...]) -> Any:
        slices = (*index, *[slice(None)] * 3)
        return self._stored[tuple(slices[self._order.index(axis)] for axis in range(3))].transpose(
            self._order
        )
