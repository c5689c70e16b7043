"""The table of volume formats, and the two ways into it: `write_volume` and `open_volume`."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...base.arguments import Array
from ..errors import FileError, reading
from ..volumes import Layout, StoredVolume, files_of, is_numbered, is_zarr, slice_numbers, suffix_of
from . import arrays, dicom_series, nifti, nrrd_file, tiff, vgi, zarr_store


class Format(NamedTuple):
    """A format has `write`, or else `create` and `complete`, between which slices may come in any order."""

    open: Callable[[Path], contextlib.AbstractContextManager[StoredVolume]]
    write: Callable[[Path, Layout, Iterable[Array]], None] | None = None
    #: Writes all but the values, and returns the byte at which those start.
    create: Callable[[Path, Layout], int] | None = None
    complete: Callable[[Path, Layout], None] = lambda path, layout: None
    #: The types that it stores, with its default first.
    dtypes: tuple[str, ...] = ("float32", "uint16", "int16", "uint8")
    #: Its readers take any length to be in millimetres.
    is_in_millimetres: bool = False


_TIFF = Format(tiff.open_tiff, create=tiff.create_tiff, complete=tiff.complete_tiff)
_HDF5 = Format(arrays.open_hdf5, create=arrays.create_hdf5, complete=arrays.complete_hdf5)
_NIFTI = Format(nifti.open_nifti, nifti.write_nifti, is_in_millimetres=True)
_VGI = Format(vgi.open_vgi, vgi.write_vgi, is_in_millimetres=True)
_FORMATS = {
    ".npy": Format(arrays.open_npy, create=arrays.create_npy),
    ".tif": _TIFF,
    ".tiff": _TIFF,
    ".h5": _HDF5,
    ".hdf5": _HDF5,
    ".zarr": Format(zarr_store.open_zarr, create=zarr_store.create_zarr, complete=zarr_store.complete_zarr),
    ".png": Format(arrays.open_png, arrays.write_png, dtypes=("uint8",)),
    ".nii": _NIFTI,
    ".nii.gz": _NIFTI,
    ".nrrd": Format(nrrd_file.open_nrrd, nrrd_file.write_nrrd, is_in_millimetres=True),
    ".dcm": Format(
        dicom_series.open_dicom, dicom_series.write_dicom, dtypes=("int16", "uint16"), is_in_millimetres=True
    ),
    ".raw": _VGI,
    ".vol": _VGI,
    ".vgi": _VGI,
}


def format_of(path: Path, verb: str = "write") -> Format:
    if verb == "read" and path.is_dir():
        return _FORMATS[".zarr" if suffix_of(path) == ".zarr" or is_zarr(path) else ".dcm"]
    if verb == "read" and suffix_of(path) == ".nhdr":
        return _FORMATS[".nrrd"]
    if suffix_of(path) not in _FORMATS:
        raise ValueError(f"cannot {verb} {path}: its extension must be one of {', '.join(_FORMATS)}")
    if _FORMATS[suffix_of(path)] is _TIFF and is_numbered(path):
        return Format(tiff.open_numbered_tiffs, tiff.write_numbered_tiffs)
    return _FORMATS[suffix_of(path)]


def check_volume_format(path: Path, slices: int = 1) -> None:
    if format_of(path) is _VGI and len(path.name.splitlines()) > 1:
        raise ValueError(f"cannot write {str(path)!r}: a VGI header cannot name a file with a line break")
    if suffix_of(path) == ".png" and slices > 1:
        raise ValueError(f"cannot write {path}: a PNG holds one slice, not {slices}; use --slices N, or .tif")


def write_slices(path: Path, start: int, layout: Layout, first: int, slices: Iterable[Array]) -> None:
    """Fill a volume from the slice `first` on. `start` is what its format's `create` returned."""
    if suffix_of(path) == ".zarr":
        zarr_store.write_zarr_slices(path, first, slices)
        return
    rows, columns = layout.grid.shape[-2:]
    with open(path, "rb+") as opened:
        opened.seek(start + first * rows * columns * layout.stored_type.itemsize)
        for image in slices:
            opened.write(np.ascontiguousarray(image, layout.stored_type).data)


def write_volume(path: Path, layout: Layout, slices: Iterable[Array]) -> None:
    """Write these stored numbers. `path` is in a folder of drafts, since nothing here is done atomically."""
    form = format_of(path)
    slices = (np.ascontiguousarray(image, layout.stored_type) for image in slices)
    if form.write is not None:
        form.write(path, layout, slices)
    elif form.create is not None:
        write_slices(path, form.create(path, layout), layout, 0, slices)
        form.complete(path, layout)


@contextlib.contextmanager
def open_volume(path: Path) -> Iterator[StoredVolume]:
    """Yield a finished volume. Any failure to read it, now or later, is an error that names the file."""
    form, files = format_of(path, "read"), files_of(path)
    if not files:
        raise FileNotFoundError(f"{path}: there is no such file")
    numbers = slice_numbers(path) if is_numbered(path) else [0]
    if numbers[-1] - numbers[0] >= len(numbers):
        raise FileError(path, "some slices are missing; their numbers must run without a gap")
    with contextlib.ExitStack() as stack:
        with reading(files[0], "a volume"):
            volume = stack.enter_context(form.open(path))
        shape, dtype = volume.layout.grid.shape, volume.layout.dtype
        if len(shape) not in (2, 3) or 0 in shape or np.dtype(dtype).kind not in "buif":
            raise FileError(
                path, f"it holds {shape} of {dtype}, but a volume is (slices, rows, columns) of reals"
            )

        def read(level: int) -> Array:
            with reading(files[0], "a volume"):
                return volume.read(level)

        yield volume._replace(read=read)
