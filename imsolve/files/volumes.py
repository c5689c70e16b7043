"""The formats of an image or a volume in physical units."""

from __future__ import annotations

import json
import math
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np
import PIL.Image
import tifffile

from ..operators.primitives import Array
from .atomic import replacing
from .units import MILLIMETRES

FORMAT, VERSION = "imsolve-volume", 1
_SUFFIXES = (".npy", ".tif", ".tiff", ".h5", ".hdf5", ".zarr", ".png")
_LARGEST_CLASSIC_TIFF = 2**32 - 2**26
# As OME-TIFF and OME-Zarr spell them.
_OME_UNITS = {
    "km": ("km", "kilometer"),
    "m": ("m", "meter"),
    "dm": ("dm", "decimeter"),
    "cm": ("cm", "centimeter"),
    "mm": ("mm", "millimeter"),
    "um": ("µm", "micrometer"),
    "nm": ("nm", "nanometer"),
    "pm": ("pm", "picometer"),
    "angstrom": ("Å", "angstrom"),
    "inch": ("in", "inch"),
}


def check_volume_format(path: Path, slices: int = 1) -> None:
    suffix = path.suffix.lower()
    if suffix not in _SUFFIXES:
        raise ValueError(f"cannot write {path}: its extension must be one of {', '.join(_SUFFIXES)}")
    if suffix == ".png" and slices > 1:
        raise ValueError(f"cannot write {path}: a PNG holds one slice, not {slices}; use --slices N, or .tif")


def window(image: Array) -> tuple[float, float]:
    """The values to show as black and as white."""
    low, high = np.percentile(image, (0.5, 99.9))
    return float(low), float(high if high > low else low + 1)


class Grid(NamedTuple):
    """`shape` may leave out a lone slice's axis. Lengths are in `unit`."""

    shape: tuple[int, ...]
    pixel_size: float
    slice_spacing: float
    unit: str

    @property
    def voxel_size(self) -> list[float]:
        return [self.slice_spacing, self.pixel_size, self.pixel_size][-len(self.shape) :]

    @property
    def axes(self) -> str:
        return "ZYX"[-len(self.shape) :]


def write_picture(path: Path, image: Array) -> None:
    """Write a PNG of 8 bits."""
    with replacing(path) as draft:
        PIL.Image.fromarray(np.rint(np.interp(image, window(image), (0, 255))).astype(np.uint8)).save(draft)


def create_volume(path: Path, grid: Grid, is_ome: bool) -> int:
    """Write all but the values, and return the byte at which those start, as little-endian float32.

    Zarr has a file for each slice instead.
    """
    notes: dict[str, Any] = {
        "format": FORMAT,
        "version": VERSION,
        "pixel_size": grid.pixel_size,
        "unit": grid.unit,
    }
    suffix = path.suffix.lower()
    if suffix == ".npy":
        with open(path, "wb") as opened:
            header = {"descr": "<f4", "fortran_order": False, "shape": grid.shape}
            np.lib.format.write_array_header_1_0(opened, header)
            opened.truncate(opened.tell() + 4 * math.prod(grid.shape))
            return opened.tell()
    if suffix.startswith(".tif"):
        return _create_tiff(path, grid, notes, is_ome)
    if suffix == ".zarr":
        _create_zarr(path, grid, notes | {"voxel_size": grid.voxel_size}, is_ome)
        return 0
    # Through a Python file, a full disk raises. HDF5's own driver can crash on closing.
    with open(path, "w+b") as handle, h5py.File(handle, "w") as container:
        dataset = container.create_dataset("image", grid.shape, "<f4")
        dataset.attrs.update(notes | {"voxel_size": grid.voxel_size})
        if grid.unit in MILLIMETRES:  # What Fiji's and ilastik's HDF5 readers look for.
            dataset.attrs["element_size_um"] = 1e3 * MILLIMETRES[grid.unit] * np.array(grid.voxel_size)
        dataset[(-1,) * len(grid.shape)] = 0  # HDF5 gives the values their place once one is written.
        return dataset.id.get_offset()


def _create_zarr(path: Path, grid: Grid, notes: dict[str, Any], is_ome: bool) -> Any:
    """A plain array; or OME-Zarr 0.5, which is a group that holds the array "0"."""
    import zarr

    names = list(grid.axes.lower())
    chunks = (1, *grid.shape[-2:])[-len(names) :]
    layout: dict[str, Any] = {"shape": grid.shape, "chunks": chunks, "dtype": "<f4", "dimension_names": names}
    if not is_ome:
        return zarr.create_array(str(path), attributes=notes, **layout)
    unit = {"unit": _OME_UNITS[grid.unit][1]} if grid.unit in _OME_UNITS else {}
    level = {"path": "0", "coordinateTransformations": [{"type": "scale", "scale": grid.voxel_size}]}
    image = {"axes": [{"name": name, "type": "space", **unit} for name in names], "datasets": [level]}
    group = zarr.create_group(
        str(path), attributes=notes | {"ome": {"version": "0.5", "multiscales": [image]}}
    )
    return group.create_array("0", **layout)


def _create_tiff(path: Path, grid: Grid, notes: dict[str, Any], is_ome: bool) -> int:
    """Write OME-TIFF, or else as ImageJ does: beyond 4 GB, with one header for all planes."""
    is_big = 4 * math.prod(grid.shape) > _LARGEST_CLASSIC_TIFF
    # ITK and 3D Slicer read a size only in centimetres. ImageJ takes the same tag to be in its own unit.
    in_centimetres = grid.unit == "cm" or (is_ome and grid.unit in MILLIMETRES)
    pixel_size = grid.pixel_size * (MILLIMETRES[grid.unit] / 10 if in_centimetres else 1)
    if is_ome:
        metadata: dict[str, Any] = {"Description": json.dumps(notes)}
        for axis, size in zip(grid.axes, grid.voxel_size, strict=True):
            metadata[f"PhysicalSize{axis}"] = size
            metadata[f"PhysicalSize{axis}Unit"] = _OME_UNITS.get(grid.unit, ("pixel",))[0]
    else:  # ImageJ's header is ASCII, and reads other letters from escapes.
        unit = "".join(
            letter if " " <= letter <= "~" and letter != "=" else f"\\u{ord(letter):04X}"
            for letter in grid.unit
        )
        metadata = notes | {"unit": unit} | ({"spacing": grid.slice_spacing} if len(grid.shape) == 3 else {})
    place = tifffile.imwrite(
        path,
        returnoffset=True,
        byteorder="<",
        shape=grid.shape,
        dtype=np.float32,
        bigtiff=is_big and is_ome,
        truncate=is_big and not is_ome,
        imagej=not is_ome,
        ome=is_ome,
        photometric="minisblack",
        resolution=(1 / pixel_size,) * 2,
        resolutionunit="CENTIMETER" if in_centimetres else "NONE",
        metadata=metadata | {"axes": grid.axes},
    )
    assert place is not None
    return place[0]
