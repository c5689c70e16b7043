"""A folder with one TIFF, PNG, BMP or JPEG file for each view."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ...files.errors import FileError, reading
from ..geometry_file import read_metadata
from ..metadata import ScanMetadata
from . import plain, tiff
from .raw_scan import Frames, RawScan, stacked
from .series import sorted_folder

_LOSSY = (".jpg", ".jpeg")
#: In order of preference: beside TIFFs, a PNG is only a preview.
SUFFIXES = (tiff.SUFFIXES, (".png",), (".bmp",), _LOSSY)
_GEOMETRY = "geometry.toml"


def open_folder(folder: Path, pattern: str | None, memory_limit: float) -> RawScan:
    """`pattern` picks the projections' files."""
    visible = [file for file in folder.iterdir() if not file.name.startswith(".")]
    files = next(
        filter(None, ([file for file in visible if file.suffix.lower() in kind] for kind in SUFFIXES)), None
    )
    if not files:
        raise FileError(
            folder, "the folder holds no TIFF files, no PNG, BMP or JPEG files, and no scanner's settings"
        )
    found = sorted_folder(folder, files, pattern)
    data, flat, dark = (
        of_files(part, memory_limit) if part else None for part in (found.views, found.flats, found.darks)
    )
    lossy = ("JPEG has altered its counts, so fine detail may be false",) * (
        files[0].suffix.lower() in _LOSSY
    )
    own = [file for file in visible if file.name == _GEOMETRY]
    return RawScan(
        data,
        read_metadata(own[0]) if own else ScanMetadata(),
        flat,
        dark,
        found.notes + lossy + (f"the geometry was taken from {_GEOMETRY}",) * len(own),
        cautions=found.cautions,
        files=frozenset(found.views + found.flats + found.darks + own),
    )


def of_files(files: Sequence[Path], memory_limit: float) -> Frames:
    if files[0].suffix.lower() in tiff.SUFFIXES:
        return tiff.of_files(files, memory_limit)
    with reading(files[0], "a picture") as file:
        first = plain.open_picture(file, memory_limit).data

    def read_one(path: Path, rows: slice) -> Any:
        with reading(path, "a picture") as file:
            picture = plain.open_picture(file, memory_limit).data
            if (picture.shape, picture.dtype) != (first.shape, first.dtype):
                raise FileError(
                    file,
                    f"it is {picture.dtype} of {picture.shape}, among others that are {first.dtype} of "
                    f"{first.shape}",
                )
            return picture[rows].copy()

    def read(numbers: range, rows: slice) -> Any:
        return stacked(lambda number: read_one(files[number], rows), numbers)

    return Frames((len(files), *first.shape), first.dtype, read, first.shape[0])
