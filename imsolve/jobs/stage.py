"""Decode a scan that is compressed by projection once, and not once for each slab."""

from __future__ import annotations

import contextlib
import hashlib
import math
import shutil
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from ..run.progress import progress_bar
from ..scans.formats.raw_scan import decoded_extent
from ..scans.reading import open_scan
from ..scans.scan_file import ScanFile
from ..scans.staging import Staged, write_copy
from .evidence import stamps
from .job import Job

PATTERN = "rows-*.npy"
_CHEAP_ROWS = 8  # A slab reads as many anyway.


class Source(NamedTuple):
    """How a planned job's scan is read, and where it is solved.

    A worker that cannot see the `copy` of some `rows` decodes them.
    """

    memory_limit: float
    copy: Path | None = None
    rows: range = range(0)
    device: str = "cpu"

    def attach(self, file: ScanFile) -> None:
        if self.copy is not None and self.copy.exists():
            file.data = Staged(file.data, self.copy, self.rows, file.row_axis)

    @contextlib.contextmanager
    def open(self, job: Job) -> Iterator[ScanFile]:
        with open_scan(job.scan, job.metadata, self.memory_limit) as file:
            self.attach(file)
            yield file


def staged(
    file: ScanFile,
    rows: range,
    folder: Path,
    memory_limit: float,
    say: Callable[[str], Any],
    progress: bool | None,
) -> Source:
    """Make the copy in `folder` if it pays, and have `file` read from it."""
    if file.slices == 1 or min(decoded_extent(file.data, file.row_axis), file.slices) <= _CHEAP_ROWS:
        return Source(memory_limit)
    rows = range(file.slices) if 2 * len(rows) > file.slices else rows
    if file.flips[0]:
        rows = range(file.slices - rows.stop, file.slices - rows.start)
    # Its name changes with the files, so an earlier run's copy is never stale.
    identity = stamps(file), file.metadata.dataset, file.metadata.axis, file.row_axis, rows
    name = hashlib.sha256(repr(identity).encode()).hexdigest()
    source = Source(memory_limit, copy := folder.absolute() / PATTERN.replace("*", name[:16]), rows)
    size = math.prod(file.data.shape) // file.slices * len(rows) * file.data.dtype.itemsize
    if not copy.exists() or copy.stat().st_size < size:
        for stale in folder.glob(PATTERN):
            stale.unlink()
        if 2 * size > shutil.disk_usage(folder.absolute().parent).free:
            say(
                f"there is no room for a decoded copy of {size / 1e9:.3g} GB, so each slab decodes the "
                "scan again"
            )
            return Source(memory_limit)
        folder.mkdir(exist_ok=True)
        with progress_bar(
            progress, "decoding", " pictures", file.views if file.row_axis else len(rows)
        ) as bar:
            write_copy(copy, file.path, file.data, rows, file.row_axis, bar.update)
    source.attach(file)
    return source
