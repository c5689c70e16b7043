"""A plain copy of a scan that is compressed by projection, from which rows can be read without decoding."""

from __future__ import annotations

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from ..files.atomic import replacing
from ..files.errors import reading
from .formats.raw_scan import decoded_extent, read_part

_AT_ONCE = 2**25  # Values.


def write_copy(
    path: Path,
    origin: Path,
    data: Any,
    part: range,
    axis: int,
    spare_bytes: float,
    advance: Callable[[int], Any],
) -> None:
    """Save `part` of `data` along `axis`, which is 0 or 1, decoding each chunk once."""
    first, rows = (part, slice(None)) if axis == 0 else (range(data.shape[0]), slice(part.start, part.stop))
    chunk = min(decoded_extent(data, 0), data.shape[0])
    step = chunk * max(
        1, int(min(_AT_ONCE, spare_bytes / (4 * data.dtype.itemsize))) // (chunk * math.prod(data.shape[1:]))
    )
    shape = (len(first), len(range(data.shape[1])[rows]), data.shape[2])
    with replacing(path) as draft, open(draft, "wb") as opened:
        header = {"descr": np.dtype(data.dtype).str, "fortran_order": False, "shape": shape}
        np.lib.format.write_array_header_1_0(opened, header)
        for start in range(first.start // step * step, first.stop, step):
            with reading(origin, "a scan"):
                block = data[max(start, first.start) : min(start + step, first.stop), rows]
            opened.write(np.ascontiguousarray(block, data.dtype).data)
            advance(len(block))


class Staged:
    """`original`, of which `part` along `axis` is read from a `copy` in memory or in a mapped file."""

    def __init__(self, original: Any, copy: Any, part: range, axis: int) -> None:
        self._original = original
        self._copy = copy
        self._part = part
        self._axis = axis
        self.shape, self.dtype = original.shape, original.dtype
        self.held_bytes = 0 if len(part) == self.shape[axis] else getattr(original, "held_bytes", 0)

    @property
    def is_in_memory(self) -> bool:
        return not isinstance(self._copy, np.memmap)

    def __getitem__(self, index: tuple[slice, ...]) -> Any:
        index = (*index, slice(None))[:2]
        wanted, start = range(self.shape[self._axis])[index[self._axis]], self._part.start
        if wanted[0] not in self._part or wanted[-1] not in self._part:
            return read_part(self._original, index)
        within = list(index)
        within[self._axis] = slice(wanted[0] - start, wanted[-1] + 1 - start, wanted.step)
        return read_part(self._copy, tuple(within))
