"""Turn whatever a reader's library raises into one short message that names the file."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path


class FileError(ValueError):
    """A problem with a file's contents. Its message starts with the file's name."""

    def __init__(self, path: object, problem: str | None = None) -> None:
        super().__init__(path if problem is None else f"{path}: {problem}")


@contextlib.contextmanager
def reading(path: str | os.PathLike[str], kind: str) -> Iterator[Path]:
    file = Path(path)
    if not file.exists():
        raise FileNotFoundError(f"{file}: there is no such file")
    if file.is_file() and file.stat().st_size == 0:
        raise FileError(file, "the file is empty")
    try:
        yield file
    except (FileError, ImportError, MemoryError):
        raise
    except Exception as error:  # Libraries raise nearly anything on a damaged file.
        cause = (str(error).strip().splitlines() or [type(error).__name__])[0]
        raise FileError(
            file, f"cannot be read as {kind}; it may be damaged or cut short ({cause})"
        ) from error


def check_version(path: object, header: object, kind: str, newest: int) -> None:
    """Refuse a file of ours whose `header` names another format, or a version from a later release."""
    if not isinstance(header, dict) or header.get("format") != kind:
        raise FileError(path, f"it is not of the format {kind}")
    if header.get("version") not in range(1, newest + 1):
        raise FileError(
            path, f"it has version {header.get('version')!r}, but this imsolve reads up to {newest}"
        )
