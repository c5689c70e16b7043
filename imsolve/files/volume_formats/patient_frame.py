"""The frame of ITK and DICOM, called LPS, in which our columns, rows and slices run along x, y and z."""

from __future__ import annotations

import functools
from pathlib import Path
from typing import Any

import numpy as np

from ...base.arguments import Array
from ..errors import FileError
from ..volumes import Grid, StoredVolume

_MOST_SKEW = 1e-3  # In radians. Headers round their directions.


def placement(grid: Grid) -> Any:
    """Return the 4 x 4 matrix from a voxel's (column, row, slice, 1) to its place, for three axes."""
    matrix = np.diag([*grid.voxel_size[::-1], 1.0])
    matrix[:3, 3] = grid.origin[::-1]
    return matrix


def placed(
    path: Path, volume: StoredVolume, matrix: Any, unit: str, *, reads_in_order: bool = False
) -> StoredVolume:
    """Return the volume with its axes along LPS, given the `matrix` from its voxels to their places there.

    Axes are only swapped and reversed, so no value changes. A file that `reads_in_order` cannot go backwards.
    """
    axes, grid = (
        np.array(matrix, float)[2::-1, 2::-1],
        volume.layout.grid,
    )  # Both are now in the order z, y, x.
    sizes = np.linalg.norm(axes, axis=0)
    if not (np.isfinite(axes).all() and sizes.all()):
        raise FileError(path, "its voxels have no size along some axis")
    directions = axes / sizes
    if (
        not np.allclose(directions, directions.round(), atol=_MOST_SKEW)
        or abs(np.linalg.det(directions)) < 0.5
    ):
        is_turned = np.allclose(directions.T @ directions, np.eye(3), atol=_MOST_SKEW)
        raise FileError(
            path,
            f"its axes are {'oblique' if is_turned else 'sheared, as by a tilted gantry'}, which imsolve "
            "cannot hold; resample it onto a straight grid first",
        )
    order, shape = np.abs(directions).argmax(1), np.array((grid.depth, *grid.shape[-2:]))
    signs = np.sign(directions[range(3), order]).astype(int)
    origin = np.array(matrix, float)[2::-1, 3] - (signs < 0) * ((shape - 1) * sizes)[order]
    new_shape = tuple(shape[order].tolist())[int(len(grid.shape) == 2 and order[0] == 0) :]
    layout = volume.layout._replace(grid=Grid.of(new_shape, sizes[order], unit, origin))
    flips = tuple(slice(None, None, sign) for sign in signs)
    if order[0] == 0 and not (reads_in_order and signs[0] < 0):
        levels = range(grid.depth)[flips[0]]
        return volume._replace(
            layout=layout, read=lambda at: volume.read(levels[at]).transpose(order[1:] - 1)[flips[1:]]
        )

    @functools.cache
    def whole() -> Array:
        values = np.empty(shape, layout.dtype)
        for level in range(grid.depth):
            values[level] = volume.read(level)
        return values.transpose(order)[flips]

    return volume._replace(
        layout=layout, read=lambda at: whole()[at], held_voxels=volume.held_voxels + int(shape.prod())
    )
