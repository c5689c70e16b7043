"""Pick the reader for a file."""

from __future__ import annotations

import contextlib
from pathlib import Path

import h5py

from ..files.errors import FileError, reading
from ..files.hdf5 import Tree
from ..files.limits import check_memory
from .formats import dicom, hdf5, matlab, plain, tiff
from .formats.raw_scan import RawScan
from .metadata import ScanMetadata

HDF5_SUFFIXES = (".h5", ".hdf5", ".hdf", ".nxs", ".nx")
_TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".dat")
_TEXT_GROWTH = 12  # Bytes in memory for each byte of a table.


def open_raw(path: Path, given: ScanMetadata, memory_limit: float, files: contextlib.ExitStack) -> RawScan:
    """Read a file's headers. Whatever has to stay open is left to `files` to close."""
    suffix = path.suffix.lower()
    with reading(path, "a scan") as file:
        if file.is_dir():
            return tiff.open_folder(file, given.dataset, memory_limit)
        if suffix == ".mat":
            return matlab.open_matlab(file, given.dataset, memory_limit)
        if suffix in HDF5_SUFFIXES or h5py.is_hdf5(file):
            return hdf5.open_hdf5(Tree(file, files.enter_context(h5py.File(file, "r")), memory_limit), given)
        if suffix in tiff.SUFFIXES:
            return tiff.open_tiff(file, memory_limit)
        if suffix == ".npz":
            return plain.open_npz(file, given.dataset, memory_limit)
        if suffix == ".npy":
            return plain.open_npy(file)
        if suffix == ".png":
            return plain.open_png(file, memory_limit)
        if suffix in _TEXT_SUFFIXES:
            check_memory(_TEXT_GROWTH * file.stat().st_size, memory_limit, f"{file}: reading it")
            return plain.open_text(file)
        with open(file, "rb") as opened:
            if suffix == ".dcm" or opened.read(132)[128:] == b"DICM":
                return dicom.open_dicom(file, given, memory_limit)
        raise FileError(
            file,
            "its format is unknown; a scan is .mat, HDF5, NeXus, TIFF, a folder of TIFFs, PNG, .npy, .npz, "
            "CSV or DICOM",
        )
