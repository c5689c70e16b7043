"""Read a scan whole, from a file or from an array."""

from __future__ import annotations

import math
import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..base.limits import MEMORY_LIMIT
from ..base.notices import warn
from .calibration import calibrated, starved_warning
from .formats.arrays import open_array, open_scan_object
from .formats.raw_scan import RawScan
from .geometry.build import for_chosen_rows
from .geometry_file import read_metadata
from .inference import as_range, chosen_slices
from .metadata import ScanMetadata
from .scan import Scan, scan_of
from .source import open_source
from .steps.pipeline import Pipeline, Window
from .steps.tilt import Tilt


def described(geometry: str | os.PathLike[str] | None, keys: dict[str, Any]) -> ScanMetadata:
    """Return the keys of a geometry file, if there is one, with `keys` in place of its own."""
    written = ScanMetadata() if geometry is None else read_metadata(geometry)
    return written.overridden_by(ScanMetadata.of(keys))


def located(scan: Any, keys: dict[str, Any]) -> tuple[Path | RawScan, dict[str, Any]]:
    """Return a scan as `open_source` takes it, and the `keys` without the arrays that now belong to it."""
    if isinstance(scan, str | os.PathLike):
        return Path(scan), keys
    if isinstance(scan, Scan):
        return open_scan_object(scan), keys
    frames = {name: keys[name] for name in ("flat", "dark") if np.ndim(keys.get(name, 0)) > 0}
    return open_array(scan, **frames), {key: value for key, value in keys.items() if key not in frames}


def read_scan(
    path: Any,
    geometry: str | os.PathLike[str] | None = None,
    *,
    slices: int | slice | str | None = None,
    memory_limit: float = MEMORY_LIMIT,
    **keys: Any,
) -> Scan:
    """Read a scan as line integrals, with weights if it holds counts.

    Args:
        path: A scanner's file or its folder, in any format that is read; or an array of counts or line
            integrals. Of a DICOM image, a scan is simulated.
        geometry: A TOML file with what the scan's file lacks.
        slices: The detector's rows: a number, a slice or "central"; by default all. Only one gives (views,
            bins). A cone beam gives a `ConeScan`, unless the central row alone is picked.
        memory_limit: In GB.
        keys: Any keys of a geometry file, such as `source_origin=110`. They override both files. Beside an
            array, `flat` and `dark` may be arrays too.

    Returns:
        A `Scan`, or a `ConeScan`.

    Examples:
        >>> import numpy as np
        >>> import imsolve
        >>> counts = np.full((4, 8), 500.0)
        >>> scan = imsolve.read_scan(counts, beam="parallel", angles=[0, 45, 90, 135], flat=1000)
        >>> scan.sinogram.shape, round(float(scan.sinogram.mean()), 3)
        ((4, 8), 0.693)
    """
    location, keys = located(path, keys)
    with open_source(location, described(geometry, keys), memory_limit) as opened:
        source = calibrated(opened.with_values())
        known = source.metadata
        chosen = chosen_slices(source.path, slices, source.rows)
        detector, chosen = for_chosen_rows(source.geometry, chosen, slices == "central")
        tilt = math.prod(known.signs) * known.tilt if isinstance(known.tilt, float) else 0.0
        steps = [Tilt(tilt)] if tilt and source.rows > 1 else []
        pipeline, wanted = Pipeline(detector, steps), Window(as_range(chosen), range(source.views))
        rows, views = pipeline.windows(wanted)[0]
        block = pipeline.apply(source.read(views, rows), wanted)
        for warning in (
            *source.warnings(block.sinogram),
            *source.doubts,
            *[starved_warning(source)] * bool(source.starved_share),
        ):
            warn(warning, stacklevel=2)
    offset = None if known.detector_offset is None else source.geometry.detector_offset
    scan = replace(scan_of(block), detector_offset=offset, notes=source.notes)
    if isinstance(chosen, int) and detector.has_independent_rows:
        return replace(
            scan, sinogram=scan.sinogram[0], weights=None if scan.weights is None else scan.weights[0]
        )
    return scan
