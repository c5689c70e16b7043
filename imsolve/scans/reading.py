"""Open a scan, or read it whole."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..files.limits import MEMORY_LIMIT
from .corrections.tilt import untilted
from .inference import central_row
from .metadata import ScanMetadata, read_metadata
from .scan import ConeScan, Scan
from .scan_file import ScanFile, as_range


@contextlib.contextmanager
def open_scan(
    path: str | os.PathLike[str], given: ScanMetadata, memory_limit: float = MEMORY_LIMIT
) -> Iterator[ScanFile]:
    with contextlib.ExitStack() as files:
        yield ScanFile(Path(path), given, memory_limit, files)


def described(geometry: str | os.PathLike[str] | None, keys: dict[str, Any]) -> ScanMetadata:
    """A geometry file, if any, with `keys` in place of its own."""
    return (ScanMetadata() if geometry is None else read_metadata(geometry)).overridden_by(
        ScanMetadata.of(keys)
    )


def read_scan(
    path: str | os.PathLike[str],
    geometry: str | os.PathLike[str] | None = None,
    *,
    slices: int | slice | str | None = None,
    memory_limit: float = MEMORY_LIMIT,
    **keys: Any,
) -> Scan:
    """Read a scan as line integrals, with weights if the file holds counts.

    Args:
        path: A scanner's file or its folder, in any format of docs/scans.md. Of a DICOM image, a scan is
            simulated.
        geometry: A TOML file with what the scan's file lacks.
        slices: The detector's rows: a number, a slice or "central"; by default all. Only one gives (views,
            bins). A cone beam gives a `ConeScan`, unless the central row alone is picked.
        memory_limit: In GB.
        keys: Any keys of a geometry file, such as `source_origin=110`. They override both files.
    """
    with open_scan(path, described(geometry, keys), memory_limit) as file:
        file.infer_values()
        known, chosen = file.metadata, file.choose(slices)
        rows, centre = as_range(chosen), central_row(known, file.slices)
        row_spacing = known.row_spacing or known.detector_spacing or 1.0
        is_cone = file.is_cone(slices)
        if isinstance(known.tilt, float) and known.tilt and file.slices > 1:
            scan = untilted(file.read(range(file.slices)), known.tilt, row_spacing, centre, rows)
            if isinstance(chosen, int) and not is_cone:
                scan = replace(
                    scan, sinogram=scan.sinogram[0], weights=None if scan.weights is None else scan.weights[0]
                )
        else:
            scan = file.read(rows if is_cone else chosen)
        file.warn(scan)
        rise = ((rows[0] + rows[-1]) / 2 - centre) * row_spacing
        return ConeScan.of_rows(scan, row_spacing * rows.step, rise) if is_cone else scan
