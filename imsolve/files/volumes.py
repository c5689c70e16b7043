"""Write an image or a volume in physical units, one slab after another."""

from __future__ import annotations

import math
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import PIL.Image
import tifffile

from .atomic import replacing

FORMAT, VERSION = "imsolve-volume", 1
_SUFFIXES = (".npy", ".tif", ".tiff", ".h5", ".hdf5", ".zarr", ".png")
_LARGEST_CLASSIC_TIFF = 2**32 - 2**26


def check_volume_format(path: Path, slices: int = 1) -> None:
    suffix = path.suffix.lower()
    if suffix not in _SUFFIXES:
        raise ValueError(f"cannot write {path}: its extension must be one of {', '.join(_SUFFIXES)}")
    if suffix == ".png" and slices > 1:
        raise ValueError(f"cannot write {path}: a PNG holds one slice, not {slices}; use --slices N, or .tif")
    if path.is_dir() and any(path.iterdir()) and not _is_our_zarr(path):
        raise ValueError(f"cannot write {path}: it is a folder that imsolve did not write")


def _is_our_zarr(path: Path) -> bool:
    return (path / "zarr.json").is_file() and FORMAT in (path / "zarr.json").read_text(encoding="utf-8")


def window(image: Any) -> tuple[float, float]:
    """The values to show as black and as white."""
    low, high = np.percentile(image, (0.5, 99.9))
    return float(low), float(high if high > low else low + 1)


def write_volume(
    path: Path, shape: tuple[int, ...], slabs: Iterable[Any], pixel_size: float, unit: str, drafts: Path
) -> None:
    """`slabs` are float32 (slices, rows, columns); `shape` may leave out a lone slice's axis.

    The file grows in the folder `drafts`, which is on the same disk.
    """
    planes = (np.asarray(plane, "<f4") for slab in slabs for plane in slab)
    places: Any = [()] if len(shape) == 2 else range(shape[0])
    notes: dict[str, Any] = {"format": FORMAT, "version": VERSION, "pixel_size": pixel_size, "unit": unit}
    suffix = path.suffix.lower()
    with replacing(path, drafts) as draft:
        if suffix == ".png":
            image = next(planes)
            PIL.Image.fromarray(np.rint(np.interp(image, window(image), (0, 255))).astype(np.uint8)).save(
                draft
            )
        elif suffix == ".npy":
            with open(draft, "wb") as opened:
                np.lib.format.write_array_header_1_0(
                    opened, {"descr": "<f4", "fortran_order": False, "shape": shape}
                )
                opened.writelines(plane.tobytes() for plane in planes)
        elif suffix.startswith(".tif"):
            _write_tiff(draft, shape, planes, notes)
        elif suffix == ".zarr":
            import zarr

            chunks = (1, *shape[-2:])[-len(shape) :]
            array = zarr.create_array(str(draft), shape=shape, chunks=chunks, dtype="<f4", attributes=notes)
            for place, plane in zip(places, planes, strict=True):
                array[place] = plane
        else:
            # Through a Python file, a full disk raises. HDF5's own driver can crash on closing.
            with open(draft, "w+b") as handle, h5py.File(handle, "w") as container:
                dataset = container.create_dataset("image", shape, "<f4")
                dataset.attrs.update(notes)
                for place, plane in zip(places, planes, strict=True):
                    dataset[place] = plane


def _write_tiff(path: Path, shape: tuple[int, ...], planes: Iterable[Any], notes: dict[str, Any]) -> None:
    """As ImageJ writes it, so that it shows the scale; beyond 4 GB, as BigTIFF."""
    is_big = 4 * math.prod(shape) > _LARGEST_CLASSIC_TIFF
    tifffile.imwrite(
        path,
        iter(planes),
        shape=shape,
        dtype=np.float32,
        bigtiff=is_big,
        imagej=not is_big,
        photometric="minisblack",
        resolution=(1 / notes["pixel_size"],) * 2,
        resolutionunit="NONE",
        metadata=notes
        | {"axes": "ZYX"[-len(shape) :], "unit": notes["unit"].encode("ascii", "replace").decode()},
    )
