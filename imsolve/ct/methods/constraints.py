"""What is known of the image beforehand: the part that is wanted, where the object can be, and its bounds."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ...base.limits import MEMORY_LIMIT, check_memory
from ...files.errors import FileError, reading
from ...files.images import decode
from ...files.matrices import load_numpy
from ...files.tiff import whole_tiff
from ...scans.estimators.outline import Disc
from ...scans.geometry.base import VoxelGrid


@dataclass(frozen=True)
class Constraints:
    """The `support` is a disc, or a file with a mask of the image's `size`."""

    non_negative: bool
    upper: float
    support: Disc | Path | None
    size: int

    def mask(self, grid: VoxelGrid) -> Any:
        """Return the pixels of a slice where the object can be, or None if that is not known."""
        if isinstance(self.support, Path):
            return np.pad(read_mask(self.support, self.size), (grid.side - self.size) // 2)
        return None if self.support is None else self.support.mask(grid.side, grid.pixel_size)

    def priors(self, grid: VoxelGrid) -> list[Any]:
        from ...priors import Box, NonNegative

        boxes: list[Box] = [NonNegative()] if self.non_negative else []
        if (mask := self.mask(grid)) is not None:
            boxes.append(
                Box(*(np.where(mask, bound, 0).astype(np.float32) for bound in (-math.inf, self.upper)))
            )
        elif self.upper < math.inf:
            boxes.append(Box(upper=self.upper))
        return boxes


def region_of(roi: str | None, shape: tuple[int, ...]) -> tuple[range, range]:
    """Return the wanted rows and columns of an image of this `shape`."""
    match = re.fullmatch(r"(\d*):(\d*),(\d*):(\d*)", ":,:" if roi is None else str(roi).replace(" ", ""))
    if match is None:
        raise ValueError(f"roi must be ROW0:ROW1,COL0:COL1, not {roi!r}")
    rows, columns = (range(int(match[at] or 0), int(match[at + 1] or shape[at // 2])) for at in (1, 3))
    if not (rows and columns) or rows.stop > shape[0] or columns.stop > shape[1]:
        raise ValueError(
            f"roi is {roi}, but it must hold some of the image's {shape[0]} x {shape[1]} pixels, "
            f"and no others"
        )
    return rows, columns


def read_mask(path: Path, size: int) -> Any:
    """Return True where a picture or an array is above the middle of its range."""
    with reading(path, "a mask") as file:
        if file.suffix.lower().startswith(".tif"):
            with whole_tiff(file) as tiff:
                check_memory(8 * math.prod(tiff.series[0].shape), MEMORY_LIMIT, f"{file}: reading it")
                values = np.squeeze(tiff.asarray())
        else:
            values = load_numpy(file, MEMORY_LIMIT) if file.suffix.lower() == ".npy" else decode(file)[0]
        values = values[..., :3].max(2) if values.ndim == 3 and values.shape[2] <= 4 else values
    if values.shape != (size, size):
        raise FileError(
            path,
            f"a mask must have the image's shape, {(size, size)}, not {values.shape}; "
            "it holds for every slice",
        )
    if not (mask := values > np.nanmax(values) / 2).any():
        raise FileError(path, "the mask is empty")
    return mask
