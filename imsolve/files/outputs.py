"""Whether an output may be written, and by which run."""

from __future__ import annotations

import contextlib
import errno
import gzip
import json
import os
import secrets
import sys
import time
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import h5py
import tifffile

from .hdf5 import linked_files
from .matrices import numpy_header
from .volumes import FORMAT, files_of, raw_and_header, suffix_of

_ZARR_MARKS = ("zarr.json", ".zarray", ".zgroup")
#: A file of these formats that imsolve wrote says so within its first bytes.
_MARKED_SUFFIXES, _MARKED_BYTES = (".nii", ".nii.gz", ".nrrd", ".dcm", ".vgi"), 4096


def with_linked_files(inputs: Iterable[Path | None]) -> set[Path]:
    """The `inputs` that exist, and all that they link to."""
    present = {path for path in inputs if path is not None and path.exists()}
    return present.union(
        *(linked_files(path) for path in present if path.suffix.lower() not in (".tif", ".tiff"))
    )


def check_destination(path: Path, inputs: Iterable[Path | None] = ()) -> None:
    """Refuse, before any work is done, a place that cannot be written or that holds an input."""
    place = path.resolve()
    taken = {_identity(file) for file in files_of(path)}
    for source in inputs:
        if source is None or not source.exists():
            continue
        if _identity(source) in taken or (path.is_dir() and place in source.resolve().parents):
            raise ValueError(f"{path} would replace the input {source}; choose another name")
        if source.is_dir() and path.absolute().parent.resolve() == source.resolve():
            raise ValueError(f"{path} would land among the inputs in {source}; choose another folder")
    if not path.parent.is_dir():
        raise ValueError(f"cannot write {path}: there is no folder {path.parent}")
    if path.is_dir() and suffix_of(path) not in (".zarr", ".dcm"):
        raise ValueError(f"cannot write {path}: it is a folder")
    probe = path.with_name(f".{secrets.token_hex(4)}.probe")
    try:
        probe.touch()
        probe.unlink()
    except OSError as error:
        raise ValueError(f"cannot write {path}: {error.strerror}") from error


def _identity(file: Path) -> tuple[int, int]:
    status = file.stat()
    return status.st_dev, status.st_ino


def check_replaceable(path: Path, overwrite: bool, *, is_volume: bool, own_type: str = "float32") -> None:
    """Refuse to replace what may be someone's measurements.

    Photographs carry no mark of ours, and a .npy is told by its type, which must be `own_type`.
    """
    files = files_of(path)
    if path.is_dir() and suffix_of(path) == ".dcm":
        files = [file for file in path.iterdir() if file.is_dir() or not file.name.startswith(".")]
        if not all(file.is_file() and suffix_of(file) == ".dcm" for file in files):
            raise ValueError(f"cannot write {path}: it is a folder that holds more than a DICOM series")
    elif path.is_dir() and any(path.iterdir()) and not any((path / mark).is_file() for mark in _ZARR_MARKS):
        raise ValueError(f"cannot write {path}: it is a folder that imsolve did not write, and no Zarr store")
    for file in files:
        if not overwrite and _is_foreign(file, is_volume, own_type):
            raise ValueError(
                f"{file} exists, and imsolve did not write it; it may be a raw scan. Choose another name, or "
                f"give --overwrite"
            )


def _is_foreign(path: Path, is_volume: bool, own_type: str) -> bool:
    if suffix_of(path) in (".raw", ".vol"):
        path = raw_and_header(path)[1]
    if suffix_of(path) in _MARKED_SUFFIXES:
        opener: Any = gzip.open if suffix_of(path) == ".nii.gz" else open
        with contextlib.suppress(OSError, EOFError), opener(path, "rb") as opened:
            return FORMAT.encode() not in opened.read(_MARKED_BYTES)
        return True
    if path.is_dir():
        with contextlib.suppress(OSError, ValueError, KeyError):
            return bool(json.loads((path / "zarr.json").read_bytes())["attributes"]["format"] != FORMAT)
        return any(path.iterdir())
    if h5py.is_hdf5(path):
        with contextlib.suppress(OSError, KeyError), h5py.File(path, "r") as container:
            image = container["image"]
            is_marked = image.attrs.get("format") == FORMAT or (not is_volume and image.dtype == "f4")
            return not (is_marked and len(container) == 1)
        return True
    with open(path, "rb") as opened:
        start = opened.read(26)
        opened.seek(0)
        with contextlib.suppress(Exception):  # What cannot be read as an array is no scan.
            if start.startswith(b"\x93NUMPY"):
                return bool(numpy_header(opened)[1] not in ("f4", own_type))
            if start.startswith(b"\x89PNG"):
                return is_volume and start[24] == 16
            with tifffile.TiffFile(opened) as tiff:
                is_ours = FORMAT in tiff.pages.first.description
                return not is_ours and (is_volume or tiff.series[0].size > tiff.pages.first.size)
    return False


@contextlib.contextmanager
def owning(path: Path, patience: float = 0.0) -> Iterator[None]:
    """Hold `path` against other runs. The system frees the lock of a run that dies."""
    lock, deadline = path.with_name(f".{path.name}.lock"), time.monotonic() + patience
    while (descriptor := _acquire(lock)) is None:
        if time.monotonic() >= deadline:
            raise ValueError(f"another run is writing {path}; wait for it to end, or change --out")
        time.sleep(0.05)
    try:
        yield
    finally:
        if sys.platform == "win32":  # There an open file cannot be removed.
            os.close(descriptor)
        with contextlib.suppress(OSError):
            lock.unlink()
        if sys.platform != "win32":
            os.close(descriptor)


def _acquire(lock: Path) -> int | None:
    while True:
        descriptor = os.open(lock, os.O_RDWR | os.O_CREAT, 0o666)
        try:
            if sys.platform == "win32":
                import msvcrt

                msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
            else:
                import fcntl

                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno in (errno.EAGAIN, errno.EACCES):
                os.close(descriptor)
                return None
            warnings.warn(
                f"{lock.parent} has no file locks, so a second run on this output would go unnoticed",
                stacklevel=4,
            )
        # The last owner may have removed the file between our opening and locking it.
        with contextlib.suppress(FileNotFoundError):
            if os.path.samestat(os.fstat(descriptor), lock.stat()):
                return descriptor
        os.close(descriptor)
