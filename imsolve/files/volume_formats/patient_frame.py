"""The frame of ITK and DICOM, called LPS, in which our columns, rows and slices run along x, y and z."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from ..errors import FileError
from ..volumes import Grid


def placement(grid: Grid) -> Any:
    """Return the 4 x 4 matrix from a voxel's (column, row, slice, 1) to its place,
    for a grid of three axes.
    """
    matrix = np.diag([*grid.voxel_size[::-1], 1.0])
    matrix[:3, 3] = grid.origin[::-1]
    return matrix


def grid_from(path: Path, shape: tuple[int, ...], matrix: Any, unit: str) -> Grid:
    """Undo `placement`. A volume that lies otherwise is refused, since a copy of it might be mirrored."""
    sizes = np.diag(matrix)[:3]
    if sizes.min() <= 0 or not np.allclose(matrix[:3, :3], np.diag(sizes), atol=1e-4 * sizes.min()):
        raise FileError(path, "its axes are turned or mirrored, which imsolve would lose; reorient it to LPS")
    if not np.isclose(sizes[0], sizes[1]):
        raise FileError(path, "its pixels are not square")
    return Grid(shape, float(sizes[0]), float(sizes[2]), unit, tuple(matrix[2::-1, 3].tolist()))
