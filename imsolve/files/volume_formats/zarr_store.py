"""A plain Zarr array; and OME-Zarr 0.5, which is a group with the arrays "0", "1", ... of a pyramid."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ...base.arguments import Array
from ..errors import FileError
from ..units import OME_UNITS
from ..volumes import RECORD_KEY, Grid, Layout, StoredVolume, is_ome

_LARGEST_TOP = 128  # The pyramid ends with the first level that has no longer side, which loads at once.
_ALL_CHUNKS = {"write_empty_chunks": True}  # Zarr reads a lost chunk as zeros, so we leave none out.


def _store(path: Path) -> Any:
    """Return the store in this folder. A name alone would be taken for an address if it held "::"."""
    from zarr.storage import LocalStore

    return LocalStore(path)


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
    notes: dict[str, Any] = layout.notes() | {"voxel_size": grid.voxel_size, "has_all_chunks": True}

    def form(shape: tuple[int, ...]) -> dict[str, Any]:
        chunks = (1, *shape[-2:])[-len(names) :]
        return {"shape": shape, "chunks": chunks, "dtype": layout.stored_type, "dimension_names": names}

    if not is_ome(path):
        zarr.create_array(_store(path), attributes=notes, **form(grid.shape))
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
        _store(path), attributes=notes | {"ome": {"version": "0.5", "multiscales": [image]}}
    )
    for number, (shape, _) in enumerate(_pyramid(grid)):
        group.create_array(str(number), **form(shape))
    return 0


def finest_array(path: Path, mode: Any = "r+") -> Any:
    import zarr

    node = zarr.open(_store(path), mode=mode)
    return node["0"] if isinstance(node, zarr.Group) else node


def write_zarr_slices(path: Path, first: int, slices: Iterable[Array]) -> None:
    array = finest_array(path).with_config(_ALL_CHUNKS)
    for level, image in enumerate(slices, first):
        array[level if array.ndim == 3 else ()] = image


def complete_zarr(path: Path, layout: Layout) -> None:
    """Add the record, and fill each level of the pyramid with the means of the level below."""
    import zarr

    node: Any = zarr.open(_store(path), mode="r+")
    if layout.record is not None:
        node.attrs[RECORD_KEY] = layout.record
    for number in range(1, len(_pyramid(layout.grid)) if is_ome(path) else 0):
        finer, coarser = node[str(number - 1)], node[str(number)].with_config(_ALL_CHUNKS)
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


def _multiscale(node: Any) -> Any:
    return next(iter(node.attrs.get("ome", node.attrs).get("multiscales", ())), None)


def _ome_grid(path: Path, image: Any, shape: tuple[int, ...], names: list[str]) -> Grid:
    """Return the grid of the finest level. The transformations of the whole image follow those of a level."""
    scale, shift = np.ones(len(names)), np.zeros(len(names))
    for owner in (image["datasets"][0], image):
        for step in owner.get("coordinateTransformations", ()):
            if step["type"] not in ("identity", "scale", "translation") or "path" in step:
                raise FileError(
                    path, f"it has a transformation of the kind {step['type']} that imsolve cannot hold"
                )
            scale, shift = (
                scale * step.get("scale", 1),
                shift * step.get("scale", 1) + step.get("translation", 0),
            )
    units = [
        axis.get("unit", "pixel") if isinstance(axis, dict) else "pixel" for axis in image.get("axes", names)
    ]
    z, y, x = (names.index(name if name in names else "x") for name in "zyx")
    origin = shift[z] * ("z" in names), shift[y], shift[x]
    return Grid.in_units(path, shape, scale[[z, y, x]], [units[z], units[y], units[x]], origin)


@contextlib.contextmanager
def open_zarr(path: Path) -> Iterator[StoredVolume]:
    import zarr

    node: Any = zarr.open(_store(path), mode="r")
    notes = dict(node.attrs)
    if isinstance(node, zarr.Group) and _multiscale(node) is None and "0" in node:
        node = node["0"]  # Bio-Formats puts each image into a group of its own.
    image = _multiscale(node)
    array = node if image is None else node[image["datasets"][0]["path"]]
    if not isinstance(array, zarr.Array):
        raise FileError(path, "it is a group that holds no OME image; give the path of one of its arrays")
    if notes.get("has_all_chunks") and array.nchunks_initialized < array.nchunks:
        raise FileError(path, f"{array.nchunks - array.nchunks_initialized} of its chunks are missing")
    axes = (image or {}).get("axes", "tczyx"[-array.ndim :])
    names = [str(axis["name"] if isinstance(axis, dict) else axis).lower() for axis in axes]
    space = [name for name in names if name in ("z", "y", "x")]
    if (
        len(names) != array.ndim
        or len(space) < 2
        or array.size != np.prod([array.shape[names.index(one)] for one in space])
    ):
        raise FileError(
            path, f"it holds {array.shape} along {', '.join(names)}, but a volume has only z, y and x"
        )
    shape = tuple(array.shape[names.index(name)] for name in "zyx" if name in names)
    if image is None:
        grid = Grid.of(
            shape, [notes.get("slice_spacing", 1), *notes.get("voxel_size", (1, 1, 1))][-3:], "pixel"
        )
    else:
        grid = _ome_grid(path, image, shape, names)
    layout = Layout(grid, array.dtype.name, record=notes.get(RECORD_KEY))

    def read(levels: slice) -> Array:
        values: Any = array[
            tuple(levels if name == "z" else slice(None) if name in space else 0 for name in names)
        ]
        return values.transpose([space.index(name) for name in "zyx" if name in space]).reshape(
            -1, *shape[-2:]
        )

    depth = array.chunks[names.index("z")] if "z" in names else 1
    yield StoredVolume.in_chunks(layout.with_notes(path, notes, has_origin=image is not None), read, depth)
