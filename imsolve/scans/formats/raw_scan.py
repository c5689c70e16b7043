"""What a format's reader returns: arrays that are not yet read, and what the file says of them."""

from __future__ import annotations

import math
import mmap
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ...files.errors import FileError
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
    #: The open beam that the scanner aimed at, where it has already divided by its flat field.
    white_level: float | None = None
    #: Why `data` cannot be read, although the scan can be described.
    missing: str | None = None
    #: What shows that the source left its circle, on a path that the reader cannot work out.
    other_path: str | None = None
    #: Whether the key `dataset` picks among several arrays.
    has_datasets: bool = False
    #: The weights of line integrals in memory, as (rows, views, bins).
    weights: Any = None
    #: For each flat, the view at which it was taken.
    flat_views: tuple[float, ...] | None = None
    #: For each flat, a monitor's reading on the scale of the views' `drift`.
    flat_brightness: Any = None
    #: The (bins, rows) by which the scanner saw each view shifted. It may have moved them back already.
    shifts: Any = None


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
    """Pictures of one size. `read(numbers, rows)` yields those rows of the chosen ones.

    To read one row, `decoded_rows` are decoded.
    """

    def __init__(
        self, shape: Sequence[int], dtype: Any, read: Callable[[range, slice], Any], decoded_rows: int = 1
    ) -> None:
        self.decoded_rows, self.held_bytes = decoded_rows, 0
        self.shape, self.dtype, self._read = tuple(shape), np.dtype(dtype), read

    def __getitem__(self, index: tuple[slice, ...]) -> Any:
        frames, rows = (*index, slice(None), slice(None))[:2]
        return self._read(range(self.shape[0])[frames], rows)


def stacked(read_one: Callable[[int], Any], numbers: range) -> Any:
    """Return these pictures as one array. Unlike `np.stack`, this never holds them twice."""
    stack = np.empty(0)
    for place, picture in enumerate(map(read_one, numbers)):
        if place == 0:
            stack = np.empty((len(numbers), *picture.shape), picture.dtype)
        stack = stack.astype(np.result_type(stack, picture), copy=False)
        stack[place] = picture
    return stack


class Transposed:
    """A stored array of three axes, of which axis i here is axis `order[i]` there."""

    def __init__(self, stored: Any, order: Sequence[int]) -> None:
        self.stored, self.order = stored, tuple(order)
        self.shape, self.dtype = tuple(stored.shape[axis] for axis in order), stored.dtype

    def __getitem__(self, index: tuple[slice, ...]) -> Any:
        slices = (*index, *[slice(None)] * 3)
        return self.stored[tuple(slices[self.order.index(axis)] for axis in range(3))].transpose(self.order)


def read_part(array: Any, index: tuple[slice, ...]) -> Any:
    """Of a mapped file, the pages are then given back, or they would pile up in the process."""
    if not isinstance(array, np.memmap):
        return array[index]
    part = np.array(array[index])
    if hasattr(mmap, "MADV_DONTNEED"):
        array._mmap.madvise(mmap.MADV_DONTNEED)  # type: ignore[attr-defined]
    return part


def decoded_extent(array: Any, axis: int) -> int:
    """How far along `axis` a read of one value decodes."""
    if isinstance(array, Transposed):
        return decoded_extent(array.stored, array.order[axis])
    if isinstance(array, Frames):
        return (1, array.decoded_rows, array.shape[2])[axis]
    if isinstance(array, h5py.Dataset) and not array.is_virtual:
        # HDF5 reads part of a chunk that has no filter.
        return array.chunks[axis] if array.chunks and array.id.get_create_plist().get_nfilters() else 1
    if isinstance(array, h5py.Dataset):  # Detectors write their source files picture by picture.
        return array.shape[axis] if axis else 1
    return array.shape[axis] if isinstance(array, Whole) else 1


def on_its_side(array: Any) -> Any:
    """With each picture's rows and columns exchanged."""
    if array is None or len(array.shape) < 2:
        return array
    if len(array.shape) == 2:
        return Whole(array.shape[::-1], array.dtype, lambda: np.asarray(array[:, :]).T)

    def read(numbers: range, rows: slice) -> Any:
        return stacked(lambda number: read_part(array, np.s_[number : number + 1, :])[0].T[rows], numbers)

    views, rows, columns = array.shape
    turned = Frames((views, columns, rows), array.dtype, read, columns)
    turned.held_bytes = getattr(array, "held_bytes", 0) + 2 * rows * columns * array.dtype.itemsize
    return turned


class NoProjections(FileError):
    """A file holds only flats or darks. Those `references` may still serve another scan."""

    references: RawScan
