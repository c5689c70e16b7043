"""NumPy's .npy, HDF5, and a PNG of one slice."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterable, Iterator
from pathlib import Path

import h5py
import numpy as np
import PIL.Image

from ...base.arguments import Array
from ..errors import FileError
from ..matrices import load_numpy
from ..units import MILLIMETRES
from ..volumes import RECORD_KEY, Grid, Layout, StoredVolume, bare_layout, raw_slices


def create_npy(path: Path, layout: Layout) -> int:
    with open(path, "wb") as opened:
        header = {"descr": layout.stored_type.str, "fortran_order": False, "shape": layout.grid.shape}
        np.lib.format.write_array_header_1_0(opened, header)
        opened.truncate(opened.tell() + layout.stored_type.itemsize * math.prod(layout.grid.shape))
        return opened.tell()


@contextlib.contextmanager
def open_npy(path: Path) -> Iterator[StoredVolume]:
    array = load_numpy(path, math.inf, mmap_mode="r")
    layout = bare_layout(array.shape, array.dtype)
    if array.flags.c_contiguous:
        yield StoredVolume(layout, raw_slices(path, array.offset, array.shape, array.dtype))
    else:
        yield StoredVolume(layout, lambda level: array[level if array.ndim == 3 else ()])


def create_hdf5(path: Path, layout: Layout) -> int:
    grid = layout.grid
    # Through a Python file, a full disk raises. HDF5's own driver can crash on closing.
    with open(path, "w+b") as handle, h5py.File(handle, "w") as container:
        dataset = container.create_dataset("image", grid.shape, layout.stored_type)
        dataset.attrs.update(layout.notes() | {"voxel_size": grid.voxel_size})
        if grid.unit in MILLIMETRES:  # What Fiji's and ilastik's HDF5 readers look for.
            dataset.attrs["element_size_um"] = 1e3 * MILLIMETRES[grid.unit] * np.array(grid.voxel_size)
        dataset[(-1,) * len(grid.shape)] = 0  # HDF5 gives the values their place once one is written.
        return dataset.id.get_offset()


def complete_hdf5(path: Path, layout: Layout) -> None:
    if layout.record is not None:
        with open(path, "r+b") as handle, h5py.File(handle, "r+") as container:
            container.attrs[RECORD_KEY] = layout.record


@contextlib.contextmanager
def open_hdf5(path: Path) -> Iterator[StoredVolume]:
    with h5py.File(path, "r") as container:
        names: list[str] = []
        container.visit(names.append)
        found = [one for one in map(container.get, names) if isinstance(one, h5py.Dataset) and one.ndim == 3]
        dataset = container.get("image", found[0] if len(found) == 1 else None)
        if not isinstance(dataset, h5py.Dataset):
            raise FileError(
                path, f"it has no dataset `image`, and {len(found)} others of three axes, not one"
            )
        layout, notes = bare_layout(dataset.shape, dataset.dtype), dataset.attrs
        for key, unit in (("voxel_size", "pixel"), ("element_size_um", "um")):
            if key in notes:
                sizes = [notes.get("slice_spacing", 1), *notes[key]][-3:]
                layout = layout._replace(grid=Grid.of(dataset.shape, sizes, unit))
                break
        layout = layout._replace(record=container.attrs.get(RECORD_KEY)).with_notes(path, notes)
        if dataset.ndim != 3:
            yield StoredVolume(layout, lambda level: dataset[()])
        else:
            yield StoredVolume.in_chunks(layout, dataset.__getitem__, (dataset.chunks or (1,))[0])


def write_png(path: Path, layout: Layout, slices: Iterable[Array]) -> None:
    (image,) = slices
    PIL.Image.fromarray(image).save(path)


@contextlib.contextmanager
def open_png(path: Path) -> Iterator[StoredVolume]:
    with PIL.Image.open(path) as picture:
        if len(picture.getbands()) > 1 or picture.mode == "P":
            raise FileError(path, "it has colours, but a volume has one value for each voxel")
        values = np.asarray(picture)
    yield StoredVolume(bare_layout(values.shape, values.dtype), lambda level: values)
