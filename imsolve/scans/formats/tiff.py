"""TIFF: one page, many pages, or a folder of files in natural order."""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from ...files.errors import FileError, reading
from .contents import Contents, Frames, Whole

SUFFIXES = (".tif", ".tiff")
_FLAT, _DARK = (re.compile(rf"(^|[\W_])({words})s?(field)?([\W\d_]|$)") for words in ("flat|white", "dark"))


def open_tiff(file: Path) -> Contents:
    with tifffile.TiffFile(file) as tiff:
        page, pages, series = _grey(file, tiff.pages.first), len(tiff.pages), tiff.series[0]
        _check_whole(file, tiff)
        if series.dataoffset is not None and len(tiff.series) == 1:
            return Contents(tifffile.memmap(file, mode="r").squeeze())
        if pages == 1:
            return Contents(Whole(page.shape, page.dtype, lambda: tifffile.imread(file)))

    def read(numbers: range, rows: slice) -> Any:
        with tifffile.TiffFile(file) as tiff:
            return np.stack([_rows(file, tiff.pages[number], rows, page.shape) for number in numbers])

    return Contents(Frames((pages, *page.shape), page.dtype, read))


def open_folder(folder: Path) -> Contents:
    """Files named as flats or darks are taken as such, unless all are."""
    files = sorted(
        (
            file
            for file in folder.iterdir()
            if file.suffix.lower() in SUFFIXES and not file.name.startswith(".")
        ),
        key=lambda file: [
            int(part) if part.isdigit() else part for part in re.split(r"(\d+)", file.name.lower())
        ],
    )
    if not files:
        raise FileError(folder, "the folder holds no TIFF files")
    flats, darks = ([file for file in files if kind.search(file.stem.lower())] for kind in (_FLAT, _DARK))
    views = sorted(set(files) - {*flats, *darks}, key={file: at for at, file in enumerate(files)}.__getitem__)
    if not views:
        return Contents(_of_files(files))
    return Contents(_of_files(views), flat=_of_files(flats), dark=_of_files(darks))


def _of_files(files: Sequence[Path]) -> Frames | None:
    if not files:
        return None
    with reading(files[0], "TIFF") as file, tifffile.TiffFile(file) as tiff:
        first = _grey(file, tiff.pages.first)

    def read_one(path: Path, rows: slice) -> Any:
        with reading(path, "TIFF") as file, tifffile.TiffFile(file) as tiff:
            if tiff.pages.is_multipage:
                raise FileError(file, "it has several pages; in a folder, each file must have one")
            return _rows(file, tiff.pages.first, rows, first.shape)

    def read(numbers: range, rows: slice) -> Any:
        return np.stack([read_one(files[number], rows) for number in numbers])

    return Frames((len(files), *first.shape), first.dtype, read)


def _grey(file: Path, page: Any) -> Any:
    if len(page.shape) != 2 and page.planarconfig != tifffile.PLANARCONFIG.SEPARATE:
        raise FileError(file, f"its pictures have shape {page.shape}; a scan's are grey")
    return page


def _check_whole(file: Path, tiff: Any) -> None:
    last = tiff.pages[-1]
    if not last.dataoffsets or last.dataoffsets[-1] + last.databytecounts[-1] > tiff.filehandle.size:
        raise FileError(file, "the file is cut short")


def _rows(file: Path, page: Any, rows: slice, shape: tuple[int, ...]) -> Any:
    """Some rows of a page, decoding only the strips that hold them."""
    if page.shape != shape:
        raise FileError(file, f"it has a picture of shape {page.shape} among others of {shape}")
    wanted, handle = np.arange(shape[0])[rows], page.parent.filehandle
    if page.is_final:
        handle.seek(page.dataoffsets[0] + int(wanted[0]) * shape[1] * page.dtype.itemsize)
        count = int(wanted[-1] + 1 - wanted[0]) * shape[1]
        flat = handle.read_array(page.parent.byteorder + page.dtype.char, count)
        return flat.reshape(-1, shape[1])[wanted - wanted[0]]
    if page.is_tiled or page.jpegtables is not None:
        return page.asarray()[rows]
    strips, height = [], page.rowsperstrip
    for strip in range(wanted[0] // height, wanted[-1] // height + 1):
        handle.seek(page.dataoffsets[strip])
        strips.append(page.decode(handle.read(page.databytecounts[strip]), strip)[0].reshape(-1, shape[1]))
    return np.concatenate(strips)[wanted - wanted[0] // height * height]
