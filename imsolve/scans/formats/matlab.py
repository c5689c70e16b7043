"""MATLAB files, v5 and v7.3: the structs of the HTC and FIPS data sets, or bare arrays."""

from __future__ import annotations

import struct
import zlib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.io

from ...base.limits import check_memory
from ...files.errors import FileError
from ..metadata import ScanMetadata
from .plain import listing, of_named_arrays
from .raw_scan import RawScan, Whole

_COMPRESSED = 15
_PARAMETERS = {"source_origin": "distanceSourceOrigin", "source_detector": "distanceSourceDetector"}


def open_matlab(file: Path, dataset: str | None, memory_limit: float) -> RawScan:
    values = listing(file, memory_limit)
    if h5py.is_hdf5(file):
        with h5py.File(file) as container:
            variables = _members(file, container, values)
    else:
        check_memory(_declared_bytes(file), memory_limit, f"{file}: reading it")
        variables = scipy.io.loadmat(file, simplify_cells=True)
    for name, found in variables.items():
        if dataset in (None, name) and isinstance(found, Mapping) and "sinogram" in found:
            return _from_struct(file, found["sinogram"], found.get("parameters", {}), values)
    arrays = {name: np.asarray(value) if np.isscalar(value) else value for name, value in variables.items()}
    return of_named_arrays(
        file,
        {name: array for name, array in arrays.items() if isinstance(array, np.ndarray | Whole)},
        dataset,
        values,
    )


def _from_struct(
    file: Path, sinogram: Any, parameters: Mapping[str, Any], values: Callable[[Any], Any]
) -> RawScan:
    def value(name: str) -> Any:
        found = parameters.get(name)
        return values(found).reshape(found.shape) if isinstance(found, Whole) else found

    if not isinstance(sinogram, np.ndarray | Whole):
        raise FileError(file, "its `sinogram` is not an array of numbers")
    keys = {key: value(name) for key, name in _PARAMETERS.items()}
    keys["detector_spacing"] = value("pixelSizePost")
    if keys["detector_spacing"] is None and value("pixelSize") is not None:
        keys["detector_spacing"] = value("pixelSize") * (value("binningPost") or 1)
    if value("angles") is not None:
        keys |= {"angles": np.ravel(value("angles")), "angle_unit": "degrees"}
    kind = str(value("geometryType")).lower()
    keys["beam"] = next((beam for beam in ("cone", "fan", "parallel") if beam in kind), None)
    keys |= {"unit": value("distanceUnit"), "values": "line-integrals"}
    if len(sinogram.shape) == 3:  # FIPS stores a cone-beam scan as (bins, views, rows).
        stored = sinogram
        sinogram = Whole(
            (*stored.shape[1:], stored.shape[0]), stored.dtype, lambda: np.moveaxis(stored[()], 0, 2)
        )
    if sinogram.shape[:1] == (len(keys.get("angles", ())),):
        keys["view_axis"] = 0
    return RawScan(sinogram, ScanMetadata.of(keys))


def _members(file: Path, group: h5py.Group, values: Callable[[Any], Any]) -> dict[str, Any]:
    """A v7.3 struct as `loadmat` gives a v5 one. HDF5 holds MATLAB's axes in reverse."""

    def array(node: h5py.Dataset) -> Any:
        if node.attrs.get("MATLAB_class") == b"char":
            return "".join(map(chr, values(node)))
        name = node.name

        def load() -> Any:
            with h5py.File(file) as container:
                return container[name][()].T

        return Whole([size for size in node.shape[::-1] if size != 1], node.dtype, load)

    return {
        name: _members(file, node, values) if isinstance(node, h5py.Group) else array(node)
        for name, node in group.items()
        if node is not None and not name.startswith("#") and not node.attrs.get("MATLAB_empty")
    }


def _declared_bytes(file: Path) -> int:
    """The size of a v5 file's variables once inflated, from their tags."""
    with open(file, "rb") as opened:
        mark = opened.read(128)[126:]
        if mark not in (b"IM", b"MI"):
            return file.stat().st_size
        tag, total = struct.Struct("<II" if mark == b"IM" else ">II"), 0
        while len(head := opened.read(tag.size)) == tag.size:
            kind, length = tag.unpack(head)
            end = opened.tell() + length
            if end > file.stat().st_size:
                raise FileError(file, "the file is cut short or damaged")
            if kind == _COMPRESSED:
                length = tag.unpack(zlib.decompressobj().decompress(opened.read(4096), tag.size))[1]
            total += length
            opened.seek(end)
        return total
