"""Files that hold little or nothing beside the numbers: NumPy's, PNG and delimited text."""

from __future__ import annotations

import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import PIL.Image

from ...files.errors import FileError
from ...files.images import decode
from ...files.matrices import load_numpy
from ...files.tables import read_table
from ..description import Description
from .contents import Contents, Whole

_DATA_NAMES = ("sinogram", "sino", "projections", "data", "counts")
_ALIASES = {"angles": ("angles", "theta"), "flat": ("flat", "flats", "white"), "dark": ("dark", "darks")}
_SCALARS = ("detector_spacing", "source_origin", "source_detector", "detector_offset")


def open_npy(file: Path) -> Contents:
    return Contents(load_numpy(file, mmap_mode="r"))


def open_text(file: Path) -> Contents:
    return Contents(read_table(file))


def open_png(file: Path) -> Contents:
    def load() -> Any:
        array = decode(file)[0]
        if array.ndim == 3 and array.shape[2] > 2 and np.ptp(array[..., :3], axis=2).any():
            raise FileError(file, "it is a colour picture; a sinogram is grey")
        return array if array.ndim == 2 else array[..., 0]

    with PIL.Image.open(file) as picture, open(file, "rb") as opened:
        depth = opened.read(25)[24]
        return Contents(Whole(picture.size[::-1], np.uint16 if depth == 16 else np.uint8, load))


def open_npz(file: Path, dataset: str | None) -> Contents:
    def member(archive: zipfile.ZipFile, name: str) -> Whole:
        with archive.open(name) as stream:
            old = np.lib.format.read_magic(stream) == (1, 0)
            read = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
            shape, _, dtype = read(stream)

        def load() -> Any:
            with load_numpy(file) as arrays:
                return arrays[name]

        return Whole(shape, dtype, load)

    with zipfile.ZipFile(file) as archive:
        names = [name for name in archive.namelist() if name.endswith(".npy")]
        return of_named_arrays(file, {name[:-4]: member(archive, name) for name in names}, dataset)


def of_named_arrays(file: Path, arrays: dict[str, Any], dataset: str | None) -> Contents:
    """Tell the measurements, the angles and the distances apart by their names."""
    numeric = {name: array for name, array in arrays.items() if array.dtype.kind in "iuf"}

    def first(names: tuple[str, ...]) -> Any:
        return next((array for name in names for key, array in numeric.items() if key.lower() == name), None)

    found = {key: first(names) for key, names in _ALIASES.items()}
    if dataset is not None:
        data = numeric.get(dataset.strip("/"))
    elif (data := first(_DATA_NAMES)) is None:
        tables = [array for array in numeric.values() if sum(size > 1 for size in array.shape) in (2, 3)]
        data = tables[0] if len(tables) == 1 else None
    if data is None:
        wanted = f"it has no array {dataset!r}" if dataset else "name the measurements with --dataset"
        pickled = any(array.dtype.hasobject for array in arrays.values())
        raise FileError(
            file,
            f"{wanted}; its arrays of numbers are: {', '.join(numeric) or 'none'}"
            + (" (objects are never unpickled)" if pickled else ""),
        )
    keys = {key: np.ravel(numeric[key][()])[0] for key in _SCALARS if key in numeric}
    if found["angles"] is not None:
        keys["angles"] = np.ravel(found["angles"][()])
    return Contents(data, Description.of(keys), found["flat"], found["dark"])
