"""Whether an output may be written, and by which run."""

from __future__ import annotations

import contextlib
import secrets
from collections.abc import Iterable, Iterator
from pathlib import Path

import filelock

from .checksums import is_sealed_drawing
from .hdf5 import linked_files
from .volumes import files_of, suffix_of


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


def not_ours(path: Path, remedy: str = "give --overwrite") -> ValueError:
    return ValueError(
        f"{path} exists, and imsolve did not write it, or it has been changed since. Choose another name, or "
        f"{remedy}"
    )


def check_drawing(path: Path, inputs: Iterable[Path | None], overwrite: bool | None = None) -> None:
    """Refuse the place of a drawing with no record, unless it is free or holds an unchanged one of ours."""
    check_destination(path, inputs)
    if path.exists() and not overwrite and not is_sealed_drawing(path):
        raise not_ours(path, "delete it" if overwrite is None else "give --overwrite")


@contextlib.contextmanager
def owning(path: Path, patience: float = 0.0) -> Iterator[None]:
    """Hold `path` against other runs. The system frees the lock of a run that dies."""
    lock = filelock.FileLock(path.with_name(f".{path.name}.lock"), patience)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise ValueError(f"another run is writing {path}; wait for it to end, or change --out") from None
    try:
        yield
    finally:
        # A run that waits sees that the file which it has locked is gone, and tries again.
        with contextlib.suppress(OSError):
            Path(lock.lock_file).unlink()
        lock.release()
