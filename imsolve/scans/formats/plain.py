"""Files that hold little or nothing beside the numbers: NumPy's, PNG and delimited text."""

from __future__ import annotations

import math
import posixpath
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from ...base.limits import LISTED_NUMBER_BYTES, check_memory
from ...files.errors import FileError
from ...files.images import decode, opened_picture
from ...files.matrices import load_numpy, numpy_header
from ...files.tables import read_table
from ...files.units import radians
from ..metadata import ScanMetadata
from .quantities import unit_of
from .raw_scan import RawScan, Whole

_DATA_NAMES = ("sinogram", "sino", "projections", "data", "counts")
_ALIASES = {"angles": ("angles", "theta"), "flat": ("flat", "flats", "white"), "dark": ("dark", "darks")}
_SCALARS = ("detector_spacing", "source_origin", "source_detector", "detector_offset")


def open_npy(file: Path) -> RawScan:
    return RawScan(load_numpy(file, math.inf, mmap_mode="r"))


def open_text(file: Path) -> RawScan:
    return RawScan(read_table(file))


def open_picture(file: Path, memory_limit: float) -> RawScan:
    def load() -> Any:
        array = decode(file, memory_limit)[0]
        if array.ndim == 3 and array.shape[2] > 2 and np.ptp(array[..., :3], axis=2).any():
            raise FileError(file, "it is a colour picture; a sinogram is grey")
        return array if array.ndim == 2 else array[..., 0]

    with opened_picture(file, memory_limit) as picture, open(file, "rb") as opened:
        depth = opened.read(25)[24] if picture.format == "PNG" else 8
        return RawScan(Whole(picture.size[::-1], np.uint16 if depth == 16 else np.uint8, load))


def open_npz(file: Path, dataset: str | None, memory_limit: float) -> RawScan:
    def member(archive: zipfile.ZipFile, name: str) -> Whole:
        with archive.open(name) as stream:
            shape, dtype = numpy_header(stream)

        def load() -> Any:
            with load_numpy(file, math.inf) as arrays:
                return arrays[name]

        return Whole(shape, dtype, load)

    with zipfile.ZipFile(file) as archive:
        names = [name for name in archive.namelist() if name.endswith(".npy")]
        arrays = {name[:-4]: member(archive, name) for name in names}
    return of_named_arrays(file, arrays, dataset, listing(file, memory_limit))


def listing(file: Path, memory_limit: float) -> Callable[[Any], Any]:
    """Reads a list in a header, such as the angles, if its declared size is within the limit."""

    def values(array: Any) -> Any:
        count = math.prod(array.shape)
        check_memory(
            LISTED_NUMBER_BYTES * count, memory_limit, f"{file}: reading a list of {count:.3g} values"
        )
        return np.ravel(array[()])

    return values


def of_named_arrays(
    file: Path, arrays: dict[str, Any], dataset: str | None, values: Callable[[Any], Any]
) -> RawScan:
    """Tell the measurements, the angles and the distances apart by their names. `values` reads a list."""
    numeric = {name: array for name, array in arrays.items() if array.dtype.kind in "iuf"}

    def first(names: tuple[str, ...], *groups: str) -> Any:
        paths = [posixpath.join(group, name).lower() for group in groups or ("",) for name in names]
        return next((array for path in paths for key, array in numeric.items() if key.lower() == path), None)

    if dataset is not None:
        data = numeric.get(dataset.strip("/"))
    elif (data := first(_DATA_NAMES)) is None:
        references = (*_ALIASES["flat"], *_ALIASES["dark"])
        tables = [
            array
            for name, array in numeric.items()
            if sum(size > 1 for size in array.shape) in (2, 3)
            and posixpath.basename(name).lower() not in references
        ]
        data = tables[0] if len(tables) == 1 else None
    if data is None:
        wanted = f"it has no array {dataset!r}" if dataset else "name the measurements with --dataset"
        pickled = any(array.dtype.hasobject for array in arrays.values())
        raise FileError(
            file,
            f"{wanted}; its arrays of numbers are: {', '.join(numeric) or 'none'}"
            + (" (objects are never unpickled)" if pickled else ""),
        )
    group = next(posixpath.dirname(name) for name, array in numeric.items() if array is data)
    found = {key: first(names, group, "") for key, names in _ALIASES.items()}
    keys = {key: values(array)[0] for key in _SCALARS if (array := first((key,), group, "")) is not None}
    if (angles := found["angles"]) is not None:
        unit = radians(unit_of(angles)) if hasattr(angles, "attrs") else None
        keys |= {"angles": values(angles) * (unit or 1), "angle_unit": "radians" if unit else None}
    return RawScan(data, ScanMetadata.of(keys), found["flat"], found["dark"])
