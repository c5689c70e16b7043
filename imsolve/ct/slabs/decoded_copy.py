"""Decode a scan that is compressed by projection once, and not once for each slab."""

from __future__ import annotations

import hashlib
import math
import shutil
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...base.notices import tell
from ...run.progress import progress_bar
from ...scans.formats.raw_scan import decoded_extent
from ...scans.source import Source
from ...scans.staging import Staged, write_copy
from .proof import stamps

PATTERN = "rows-*.npy"
_CHEAP_ROWS = 8  # A slab reads as many anyway.


class DecodedCopy(NamedTuple):
    """A plain copy of some stored `rows`."""

    path: Path
    rows: range

    def attached_to(self, source: Source) -> Source:
        """Return the source, reading from the copy. A worker that cannot see it decodes the scan itself."""
        if not self.path.exists():
            return source
        return source.with_data(
            Staged(source.data, np.load(self.path, mmap_mode="r"), self.rows, source.row_axis)
        )


def make_decoded_copy(source: Source, rows: range, folder: Path, progress: bool | None) -> DecodedCopy | None:
    """Make a copy of these rows in `folder`, or return None if it would not pay."""
    if min(decoded_extent(source.data, source.row_axis), source.rows) <= _CHEAP_ROWS or not source.files:
        return None
    rows = range(source.rows) if 2 * len(rows) > source.rows else rows
    if source.flips[0]:
        rows = range(source.rows - rows.stop, source.rows - rows.start)
    # Its name changes with the files, so an earlier run's copy is never stale.
    identity = stamps(source.files), source.metadata.dataset, source.metadata.axis, source.row_axis, rows
    path = folder.absolute() / PATTERN.replace("*", hashlib.sha256(repr(identity).encode()).hexdigest()[:16])
    size = math.prod(source.data.shape) // source.rows * len(rows) * source.data.dtype.itemsize
    if path.exists() and path.stat().st_size >= size:
        return DecodedCopy(path, rows)
    for stale in folder.glob(PATTERN):
        stale.unlink()
    if 2 * size > shutil.disk_usage(folder.absolute().parent).free:
        tell(
            f"there is no room for a decoded copy of {size / 1e9:.3g} GB, so each slab decodes the scan again"
        )
        return None
    folder.mkdir(exist_ok=True)
    with progress_bar(
        progress, "decoding", " projections", source.views if source.row_axis else len(rows)
    ) as bar:
        write_copy(path, source.path, source.data, rows, source.row_axis, source.spare_bytes, bar.update)
    return DecodedCopy(path, rows)
