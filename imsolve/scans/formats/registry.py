"""The registry of readers. To add a format, write its module in this folder and list it here."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import h5py

from ...base.limits import check_memory
from ...files.errors import FileError, reading
from ...files.hdf5 import Tree
from ..metadata import ScanMetadata
from . import bruker, dicom, folder, hdf5, laboratory, matlab, mrc, nikon, phoenix, plain, tiff, zeiss
from .raw_scan import RawScan

HDF5_SUFFIXES = (".h5", ".hdf5", ".hdf", ".nxs", ".nx")
_TEXT_GROWTH = 12  # Bytes in memory for each byte of a table.


class Request(NamedTuple):
    file: Path
    given: ScanMetadata
    memory_limit: float
    #: Closes whatever has to stay open.
    files: contextlib.ExitStack


class Reader(NamedTuple):
    """`open` reads headers only. A scanner's file also `stands_for_folder`, where it is the only one."""

    name: str
    accepts: Callable[[Path], bool]
    open: Callable[[Request], RawScan]
    stands_for_folder: bool = False


def _ending(*suffixes: str) -> Callable[[Path], bool]:
    return lambda file: file.suffix.lower() in suffixes


def _laboratory(declared: Callable[[Path], laboratory.Declared]) -> Callable[[Request], RawScan]:
    return lambda asked: laboratory.open_declared(
        asked.file, declared(asked.file), asked.given, asked.memory_limit
    )


def _open_txrm(asked: Request) -> RawScan:
    import olefile

    return zeiss.open_txrm(
        asked.file, asked.files.enter_context(olefile.OleFileIO(asked.file)), asked.given, asked.memory_limit
    )


def _open_hdf5(asked: Request) -> RawScan:
    container = asked.files.enter_context(h5py.File(asked.file, "r"))
    return hdf5.open_hdf5(Tree(asked.file, container, asked.memory_limit), asked.given)


def _open_text(asked: Request) -> RawScan:
    check_memory(_TEXT_GROWTH * asked.file.stat().st_size, asked.memory_limit, f"{asked.file}: reading it")
    return plain.open_text(asked.file)


def _is_dicom(file: Path) -> bool:
    with open(file, "rb") as opened:
        return file.suffix.lower() == ".dcm" or opened.read(132)[128:] == b"DICM"


#: The first that accepts a path reads it.
READERS = (
    Reader(
        "a folder of TIFF or PNG",
        Path.is_dir,
        lambda asked: folder.open_folder(asked.file, asked.given.dataset, asked.memory_limit),
    ),
    Reader("Nikon .xtekct", _ending(*nikon.SUFFIXES), _laboratory(nikon.declared), True),
    Reader("Bruker SkyScan .log", bruker.is_log, _laboratory(bruker.declared), True),
    Reader("Waygate phoenix .pca", _ending(".pca"), _laboratory(phoenix.declared), True),
    Reader("Zeiss .txrm", _ending(".txrm"), _open_txrm, True),
    Reader("MRC", _ending(*mrc.SUFFIXES), lambda asked: mrc.open_mrc(*asked), True),
    Reader(
        ".mat",
        _ending(".mat"),
        lambda asked: matlab.open_matlab(asked.file, asked.given.dataset, asked.memory_limit),
    ),
    Reader(
        "HDF5 or NeXus", lambda file: file.suffix.lower() in HDF5_SUFFIXES or h5py.is_hdf5(file), _open_hdf5
    ),
    Reader("TIFF", _ending(*tiff.SUFFIXES), lambda asked: tiff.open_tiff(asked.file, asked.memory_limit)),
    Reader(
        ".npz",
        _ending(".npz"),
        lambda asked: plain.open_npz(asked.file, asked.given.dataset, asked.memory_limit),
    ),
    Reader(".npy", _ending(".npy"), lambda asked: plain.open_npy(asked.file)),
    Reader("PNG", _ending(".png"), lambda asked: plain.open_picture(asked.file, asked.memory_limit)),
    Reader("CSV", _ending(".csv", ".tsv", ".txt", ".dat"), _open_text),
    Reader("DICOM", _is_dicom, lambda asked: dicom.open_dicom(asked.file, asked.given, asked.memory_limit)),
)
_WITH_DATASETS = ("a folder of TIFF or PNG", ".mat", "HDF5 or NeXus", ".npz")


def is_scanners_file(file: Path) -> bool:
    return any(reader.stands_for_folder and reader.accepts(file) for reader in READERS)


def _scanners_file(place: Path, given: ScanMetadata) -> Path | None:
    """The file that a folder stands for. A folder whose geometry the user gives in full is read as it is."""
    has_angles = given.angles is not None or given.arc is not None
    if given.dataset is not None or (has_angles and (given.beam == "parallel" or given.source_origin)):
        return None
    found = sorted(
        file for file in place.iterdir() if not file.name.startswith(".") and is_scanners_file(file)
    )
    # NRecon and CT Pro copy a scan's settings for their own slices, and Zeiss saves its drift as a scan.
    found = [file for file in found if not file.stem.lower().endswith(("_rec", "_recon", "_drift"))] or found
    if len(found) > 1:
        raise FileError(
            place, f"it holds several scans: {', '.join(file.name for file in found[:6])}. Name one"
        )
    return found[0] if found else None


def open_raw(
    path: Path, given: ScanMetadata, memory_limit: float, files: contextlib.ExitStack
) -> tuple[str, RawScan]:
    """The format's name, and what a file's headers say. Whatever has to stay open is left to `files`."""
    with reading((path.is_dir() and _scanners_file(path, given)) or path, "a scan") as file:
        for reader in READERS:
            if reader.accepts(file):
                raw = reader.open(Request(file, given, memory_limit, files))
                return reader.name, replace(
                    raw, files=raw.files | {file}, has_datasets=reader.name in _WITH_DATASETS
                )
        raise FileError(
            file, f"its format is unknown; imsolve reads {', '.join(reader.name for reader in READERS)}"
        )
