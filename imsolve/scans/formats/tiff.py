"""TIFF: one page, many pages, or one page in each of many files."""

from __future__ import annotations

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import tifffile

from ...base.limits import check_memory
from ...files.errors import FileError, reading
from ...files.tiff import ORIENTATION_TAG, whole_tiff
from .raw_scan import Frames, RawScan, Whole, stacked

SUFFIXES = (".tif", ".tiff")


class _PlainPage(NamedTuple):
    """An uncompressed picture, which lies in one run from `offset` on."""

    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    @classmethod
    def of(cls, page: Any) -> _PlainPage:
        return cls(page.dataoffsets[0], page.shape, page.dtype.newbyteorder(page.parent.byteorder))

    def read(self, file: Any, rows: slice) -> Any:
        """Read these rows, and none between them."""
        wanted = range(self.shape[0])[rows]
        values = np.empty((len(wanted), self.shape[1]), self.dtype)
        for row, run in zip(wanted, [values] if wanted.step == 1 else values, strict=False):
            file.seek(self.offset + row * values[0].nbytes)
            if file.readinto(run) != run.nbytes:
                raise EOFError("its picture ends early")
        return values.astype(self.dtype.newbyteorder("="), copy=False)


def open_tiff(file: Path, memory_limit: float) -> RawScan:
    with whole_tiff(file) as tiff:
        page, pages, series = _grey(file, tiff.pages.first, memory_limit), len(tiff.pages), tiff.series[0]
        if sum(size > 1 for size in series.shape) > 3:
            raise FileError(
                file, f"it is a hyperstack of {series.axes} {series.shape}; a scan has at most three axes"
            )
        cautions = _cautions(page)
        if series.dataoffset is not None and len(tiff.series) == 1:
            return RawScan(tifffile.memmap(file, mode="r").squeeze(), cautions=cautions)
        if pages == 1:
            return RawScan(
                Whole(page.shape, page.dtype, lambda: tifffile.imread(file, key=0)), cautions=cautions
            )

    def read(numbers: range, rows: slice) -> Any:
        with tifffile.TiffFile(file) as tiff:
            return stacked(lambda number: _rows(file, tiff.pages[number], rows, page.shape), numbers)

    return RawScan(Frames((pages, *page.shape), page.dtype, read, _decoded_rows(page)), cautions=cautions)


def of_files(files: Sequence[Path], memory_limit: float) -> Frames:
    with reading(files[0], "TIFF") as file, whole_tiff(file) as tiff:
        first = _grey(file, tiff.pages.first, memory_limit)

    # Parsing a header takes longer than reading some rows, and a survey reads each file several times.
    plain: dict[tuple[Path, int, int], _PlainPage] = {}

    def read_one(path: Path, rows: slice) -> Any:
        with reading(path, "TIFF") as file:
            status = file.stat()
            if (stamp := (file, status.st_size, status.st_mtime_ns)) in plain:
                with open(file, "rb") as opened:
                    return plain[stamp].read(opened, rows)
            with whole_tiff(file) as tiff:
                if len(tiff.pages) > 1 or (tiff.imagej_metadata or {}).get("images", 1) > 1:
                    raise FileError(file, "it has several pages; in a folder, each file must have one")
                values = _rows(file, page := tiff.pages.first, rows, first.shape)
                if page.is_final:
                    plain[stamp] = _PlainPage.of(page)
                return values

    def read(numbers: range, rows: slice) -> Any:
        return stacked(lambda number: read_one(files[number], rows), numbers)

    return Frames((len(files), *first.shape), first.dtype, read, _decoded_rows(first))


def _grey(file: Path, page: Any, memory_limit: float) -> Any:
    if len(page.shape) != 2 and page.planarconfig != tifffile.PLANARCONFIG.SEPARATE:
        raise FileError(file, f"its pictures have shape {page.shape}; a scan's are grey")
    if page.dtype is None or page.compression not in tifffile.TIFF.DECOMPRESSORS:
        form = getattr(page.compression, "name", page.compression)
        raise FileError(
            file,
            f"its pictures have {page.bitspersample} bits and the compression {form}, which cannot be "
            f"decoded",
        )
    if not page.is_final:  # At least a strip is decoded at once, and with tiles the whole page.
        decoded = max(math.prod(page.chunks), page.size if page.is_tiled else 0) * page.dtype.itemsize
        check_memory(2 * decoded, memory_limit, f"{file}: decoding a picture of {page.shape}")
    return page


def _decoded_rows(page: Any) -> int:
    if page.is_final:
        return 1
    return int(page.shape[0] if page.is_tiled or page.jpegtables is not None else page.rowsperstrip)


def _cautions(page: Any) -> tuple[str, ...]:
    orientation = int(page.tags.valueof(ORIENTATION_TAG, 1))
    return (
        f"the TIFF's orientation tag is {orientation}, but its pictures are read as stored; the image may "
        f"be mirrored",
    ) * (orientation != 1)


def _rows(file: Path, page: Any, rows: slice, shape: tuple[int, ...]) -> Any:
    """Some rows of a page, decoding only the strips that hold them."""
    if page.shape != shape:
        raise FileError(file, f"it has a picture of shape {page.shape} among others of {shape}")
    wanted, handle = np.arange(shape[0])[rows], page.parent.filehandle
    if page.is_final:
        return _PlainPage.of(page).read(handle, rows)
    if page.is_tiled or page.jpegtables is not None:
        return page.asarray()[rows]
    strips, height = [], page.rowsperstrip
    for strip in range(wanted[0] // height, wanted[-1] // height + 1):
        handle.seek(page.dataoffsets[strip])
        strips.append(page.decode(handle.read(page.databytecounts[strip]), strip)[0].reshape(-1, shape[1]))
    return np.concatenate(strips)[wanted - wanted[0] // height * height]
