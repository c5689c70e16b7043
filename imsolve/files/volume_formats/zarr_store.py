"""A plain Zarr array; and OME-Zarr 0.5, which is a group with the arrays "0", "1", ... of a pyramid."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ...operators.primitives import Array
from ..errors import FileError
from ..units import OME_UNITS, unit_name
from ..volumes import RECORD_KEY, Grid, Layout, StoredVolume, bare_layout, is_ome

_LARGEST_TOP = 128  # The pyramid ends with the first level that has no longer side, which loads at once.


def _pyramid(grid: Grid) -> list[tuple[tuple[int, ...], Any]]:
    """Return each level's shape, and how many of the finest voxels one of its own joins along each axis."""
    levels = [(grid.shape, np.ones(len(grid.shape), int))]
    while max(levels[-1][0]) > _LARGEST_TOP:
        shape, joined = levels[-1]
        factors = np.minimum(shape, 2)
        levels.append((tuple((shape // factors).tolist()), joined * factors))
    return levels


def create_zarr(path: Path, layout: Layout) -> int:
    """Make the store. It has a file for each slice, so there is no byte at which the values start."""
    import zarr

    grid = layout.grid
    names = list(grid.axes.lower())
    notes = layout.notes() | {"voxel_size": grid.voxel_size}

    def form(shape: tuple[int, ...]) -> dict[str, Any]:
        chunks = (1, *shape[-2:])[-len(names) :]
        return {"shape": shape, "chunks": chunks, "dtype": layout.stored_type, "dimension_names": names}

    if not is_ome(path):
        zarr.create_array(str(path), attributes=notes, **form(grid.shape))
        return 0
    unit = {"unit": OME_UNITS[grid.unit][1]} if grid.unit in OME_UNITS else {}
    datasets = []
    for number, (_, joined) in enumerate(_pyramid(grid)):
        placing = [{"type": "scale", "scale": (joined * grid.voxel_size).tolist()}]
        # A joined voxel's centre lies in the middle of those that it joins.
        shift = grid.origin[-len(names) :] + (joined - 1) / 2 * grid.voxel_size
        if shift.any():
            placing.append({"type": "translation", "translation": shift.tolist()})
        datasets.append({"path": str(number), "coordinateTransformations": placing})
    image = {"axes": [{"name": name, "type": "space", **unit} for name in names], "datasets": datasets}
    group = zarr.create_group(
        str(path), attributes=notes | {"ome": {"version": "0.5", "multiscales": [image]}}
    )
    for number, (shape, _) in enumerate(_pyramid(grid)):
        group.create_array(str(number), **form(shape))
    return 0


def finest_array(path: Path, mode: Any = "r+") -> Any:
    import zarr

    node = zarr.open(str(path), mode=mode)
    return node["0"] if isinstance(node, zarr.Group) else node


def write_zarr_slices(path: Path, first: int, slices: Iterable[Array]) -> None:
    array = finest_array(path)
    for level, image in enumerate(slices, first):
        array[level if array.ndim == 3 else ()] = image


def complete_zarr(path: Path, layout: Layout) -> None:
    """Add the record, and fill each level of the pyramid with the means of the level below."""
    import zarr

    node: Any = zarr.open(str(path), mode="r+")
    if layout.record is not None:
        node.attrs[RECORD_KEY] = layout.record
    for number in range(1, len(_pyramid(layout.grid)) if is_ome(path) else 0):
        finer, coarser = node[str(number - 1)], node[str(number)]
        rows, columns = coarser.shape[-2:]
        down, across = np.minimum(finer.shape[-2:], 2)
        for level in range(coarser.shape[0] if coarser.ndim == 3 else 1):
            pair = finer[2 * level : 2 * level + 2] if finer.ndim == 3 else finer[()][None]
            parts = [
                image[row::down, column::across][:rows, :columns]
                for image in pair.astype(np.float32)
                for row, column in np.ndindex(down, across)
            ]
            mean = sum(parts) / len(parts)
            coarser[level if coarser.ndim == 3 else ()] = mean if layout.dtype == "float32" else np.rint(mean)


@contextlib.contextmanager
def open_zarr(path: Path) -> Iterator[StoredVolume]:
    import zarr

    notes: Any = dict(zarr.open(str(path), mode="r").attrs)
    array = finest_array(path, "r")
    layout = bare_layout(array.shape, array.dtype)
    grid = layout.grid._replace(slice_spacing=notes.get("voxel_size", [1.0])[0])
    if images := notes.get("ome", notes).get("multiscales"):
        sizes = images[0]["datasets"][0]["coordinateTransformations"][0]["scale"]
        if not np.isclose(sizes[-2], sizes[-1]):
            raise FileError(path, "its pixels are not square")
        grid = Grid(grid.shape, sizes[-1], sizes[0], unit_name(images[0]["axes"][-1].get("unit", "pixel")))
    layout = layout._replace(grid=grid, record=notes.get(RECORD_KEY)).with_notes(path, notes)
    yield StoredVolume(layout, lambda level: array[level if array.ndim == 3 else ()])
