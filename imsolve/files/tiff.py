"""Notice a TIFF file that is cut short. tifffile only logs that, and reads the pages that are left."""

from __future__ import annotations

import contextlib
import json
import logging
import math
import struct
from collections.abc import Iterator
from pathlib import Path

import tifffile

from .errors import FileError

ORIENTATION_TAG = 274


@contextlib.contextmanager
def whole_tiff(file: Path) -> Iterator[tifffile.TiffFile]:
    def is_shown(record: logging.LogRecord) -> bool:  # Our own message follows.
        return not any(words in record.getMessage() for words in ("invalid page offset", "corrupted"))

    logger = logging.getLogger("tifffile")
    logger.addFilter(is_shown)
    try:
        with tifffile.TiffFile(file) as tiff:
            if _is_cut_short(tiff):
                raise FileError(file, "the file is cut short")
            yield tiff
    finally:
        logger.removeFilter(is_shown)


def _is_cut_short(tiff: tifffile.TiffFile) -> bool:
    handle, pages, layout = tiff.filehandle, len(tiff.pages), tiff.tiff
    if pages == 0:
        return True
    # The chain of pages ends in a zero.
    handle.seek(tiff.pages.next_page_offset or 0)
    link = handle.read(layout.offsetsize)
    if len(link) < layout.offsetsize or struct.unpack(layout.offsetformat, link)[0] >= handle.size:
        return True
    first, last = tiff.pages.first, tiff.pages[-1]
    ends = [offset + count for offset, count in zip(last.dataoffsets, last.databytecounts, strict=False)]
    if not ends or max(ends) > handle.size:
        return True
    # ImageJ and tifffile may describe a whole stack in its first page, and store the frames in one run.
    declared = int((tiff.imagej_metadata or {}).get("images", 1))
    if first.is_shaped and (description := first.shaped_description or "").startswith("{"):
        declared = math.prod(json.loads(description).get("shape", first.shape)) // max(first.size, 1)
    if pages >= declared:
        return False
    return pages > 1 or not first.is_final or first.dataoffsets[0] + declared * first.nbytes > handle.size
