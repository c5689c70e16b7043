"""Checksums by which a file of ours is known to be as we wrote it. They show accidents, not forgery."""

from __future__ import annotations

import json
import zlib
from pathlib import Path
from typing import Any

_BLOCK_BYTES = 2**22
_SEAL = b"\n<!-- imsolve "


def members(path: Path) -> list[Path]:
    """Return a file itself, or the files in a folder without those that macOS adds when it shows one."""
    if not path.is_dir():
        return [path]
    return sorted(one for one in path.rglob("*") if not (one.is_dir() or one.name.startswith((".DS_", "._"))))


def checksum(path: Path) -> str:
    """Return the size and the CRC-32 of a file, or of a folder's files and their names."""
    size = value = 0
    for file in members(path):
        if file != path:
            value = zlib.crc32(file.relative_to(path).as_posix().encode(errors="replace"), value)
        with open(file, "rb") as opened:
            while block := opened.read(_BLOCK_BYTES):
                size, value = size + len(block), zlib.crc32(block, value)
    return f"{size}:{value:08x}"


def sealed(contents: dict[str, Any]) -> dict[str, Any]:
    """Return JSON contents with a last key that holds the checksum of all the others."""
    others = {key: value for key, value in contents.items() if key != "checksum"}
    return others | {"checksum": f"{zlib.crc32(json.dumps(others).encode()):08x}"}


def is_sealed(contents: dict[str, Any]) -> bool:
    return contents.get("checksum") == sealed(contents)["checksum"]


def seal_drawing(path: Path) -> None:
    """End a drawing that has no record with its own checksum. PNG, JPEG, PDF and SVG all ignore that line."""
    drawing = path.read_bytes()
    path.write_bytes(drawing + _seal_of(drawing))


def is_sealed_drawing(path: Path) -> bool | None:
    """Return whether a drawing is as it was sealed, or None if it has no seal."""
    drawing, mark, rest = path.read_bytes().rpartition(_SEAL)
    return mark + rest == _seal_of(drawing) if mark else None


def _seal_of(drawing: bytes) -> bytes:
    return _SEAL + b"%08x -->\n" % zlib.crc32(drawing)
