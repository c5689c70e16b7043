"""What the user says of the image: the part that is wanted, and where the object can be."""

from __future__ import annotations

import math
import re
from pathlib import Path
from typing import Any

import numpy as np

from ..files.errors import FileError, reading
from ..files.images import decode
from ..files.limits import MEMORY_LIMIT, check_memory
from ..files.matrices import load_numpy
from ..files.tiff import whole_tiff


def region_of(roi: str | None, size: int) -> tuple[range, range]:
    """The rows and the columns of an image of this `size`."""
    match = re.fullmatch(r"(\d*):(\d*),(\d*):(\d*)", ":,:" if roi is None else str(roi).replace(" ", ""))
    if match is None:
        raise ValueError(f"roi must be ROW0:ROW1,COL0:COL1, not {roi!r}")
    rows, columns = (range(int(match[at] or 0), int(match[at + 1] or size)) for at in (1, 3))
    if not (rows and columns) or max(rows.stop, columns.stop) > size:
        raise ValueError(
            f"roi is {roi}, but it must hold some of the image's {size} x {size} pixels, and no others"
        )
    return rows, columns


def read_mask(path: Path, size: int) -> Any:
    """True where a picture or an array is above the middle of its range."""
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
            f"a mask must have the image's shape, {(size, size)}, not {values.shape}; it holds for every "
            "slice",
        )
    if not (mask := values > np.nanmax(values) / 2).any():
        raise FileError(path, "the mask is empty")
    return mask
