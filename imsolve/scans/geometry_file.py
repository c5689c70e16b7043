"""Read the TOML files in which users describe a scan or choose options."""

from __future__ import annotations

import os
import tomllib
from importlib import resources
from pathlib import Path
from typing import Any

from ..files.errors import FileError, reading
from ..files.text import read_text
from .metadata import ScanMetadata

VERSION = 1


def read_keys(file: Path, *tables: str) -> dict[str, Any]:
    """Return a TOML file's keys. They may stand at its top, or under the headings `tables`."""
    try:
        keys = tomllib.loads("\n".join(read_text(file).replace("\x1a", "").splitlines()))
    except tomllib.TOMLDecodeError as error:
        raise FileError(file, f"it is not valid TOML: {error}") from error
    for table in tables:
        if isinstance(keys.get(table), dict):
            keys |= keys.pop(table)
    version = keys.pop("version", VERSION)
    if version != VERSION:
        raise FileError(file, f"it has version {version!r}; this imsolve reads {VERSION}")
    return keys


def read_metadata(path: str | os.PathLike[str]) -> ScanMetadata:
    """Read a geometry file. A bare name that is no file may be one of those that ship with imsolve."""
    if not Path(path).exists() and Path(path).name == os.fspath(path):
        shipped = Path(str(resources.files("imsolve.data")), Path(path).stem + ".toml")
        path = shipped if shipped.exists() else path
    with reading(path, "a geometry file") as file:
        keys = read_keys(file, "geometry")
        try:
            return ScanMetadata.of(keys, file.parent)
        except ValueError as error:
            raise FileError(file, str(error)) from error
