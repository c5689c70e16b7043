"""BART's arrays: complex values in a .cfl file, and their dimensions in a .hdr file beside it."""

from __future__ import annotations

import math
import os
from pathlib import Path

import numpy as np

from ..base.arguments import Array
from ..base.limits import MEMORY_LIMIT, check_memory
from .errors import FileError, reading
from .text import read_text

_COILS = (
    3  # BART's dimensions are three of space, the coils, and then sets of maps, echoes, frames and so on.
)


def read_cfl(
    path: str | os.PathLike[str], memory_limit: float = MEMORY_LIMIT, *, coils: bool = False
) -> Array:
    """Read an array of BART.

    Args:
        path: Either of its two files, or their stem.
        memory_limit: The most memory that it may take, in GB.
        coils: Whether to keep the axis of the coils even if there is one. With frames, it always is.

    Returns:
        The array, with BART's dimensions in reverse and without those of length one. So k-space is (frames,
        ..., coils, ..., readout), and a trajectory is (spokes, samples, 3), with BART's order of coordinates.

    Examples:
        >>> import os
        >>> import numpy as np
        >>> from imsolve.data import read_cfl
        >>> np.ones(6, np.complex64).tofile("kspace.cfl")
        >>> with open("kspace.hdr", "w") as header:
        ...     print("# Dimensions", "3 2 1", sep=os.linesep, file=header)
        >>> read_cfl("kspace").shape
        (2, 3)
    """
    stem = os.fspath(path).removesuffix(".cfl").removesuffix(".hdr")
    with reading(f"{stem}.hdr", "a header of BART") as header:
        lines = [line.strip() for line in read_text(header).splitlines() if line.strip()]
        dimensions = [int(word) for word in lines[lines.index("# Dimensions") + 1].split()]
    with reading(Path(f"{stem}.cfl"), "an array of BART") as file:
        if file.stat().st_size != 8 * math.prod(dimensions):
            raise FileError(file, f"its size is not that of the dimensions {dimensions} in {header.name}")
        check_memory(file.stat().st_size, memory_limit, f"{file}: reading it")
        values = np.fromfile(file, "<c8")
    sizes = dimensions + [1] * (_COILS + 1)
    # Without an axis of coils, frames would stand in its place. A trajectory, of real (x, y, z), has none.
    coils = coils or (math.prod(sizes[_COILS:]) > 1 and (sizes[0] != 3 or bool(values.imag.any())))
    return values.reshape(
        [size for axis, size in enumerate(sizes) if size > 1 or (coils and axis == _COILS)][::-1]
    )
