"""What the laboratory scanners share: a file of settings, beside one numbered picture for each view."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...base.limits import LISTED_NUMBER_BYTES, check_memory
from ...files.errors import FileError
from ..metadata import ScanMetadata
from .folder import SUFFIXES, of_files
from .raw_scan import Frames, RawScan

LARGEST_LEAN = 1.0  # An axis that leans towards the source by more degrees is that of laminography.


class Declared(NamedTuple):
    """What a file of settings says. `keys` are those of a geometry file, with lengths in mm."""

    keys: dict[str, Any]
    views: int
    #: The sizes that a picture may have, the usual one first.
    pictures: Sequence[tuple[int, int]]
    #: A picture's name up to its number; the first of these that fits any file is taken.
    prefixes: Sequence[Path]
    #: The degrees of so many views, which is `views` or one more.
    degrees: Callable[[int], Any]
    white_level: float | None = None
    notes: tuple[str, ...] = ()
    cautions: tuple[str, ...] = ()
    files: frozenset[Path] = frozenset()
    other_path: str | None = None
    #: The scanner's own table of each view's shift, as (bins, rows).
    shifts: Any = None


def unsupported(file: Path, mode: str, evidence: str) -> FileError:
    return FileError(file, f"it is a {mode} ({evidence}), which imsolve cannot read")


def detector_pitch(unbinned: float, voxel: float, magnification: float) -> float:
    """The makers state binning in several ways, but their voxel size always shows it."""
    binning = voxel * magnification / unbinned
    return unbinned * (round(binning) if math.isclose(binning, round(binning), rel_tol=1e-4) else binning)


def open_declared(file: Path, declared: Declared, given: ScanMetadata, memory_limit: float) -> RawScan:
    """Without its pictures the scan can still be described; reading it then fails."""
    check_memory(
        LISTED_NUMBER_BYTES * declared.views, memory_limit, f"{file}: listing {declared.views} views"
    )
    if declared.keys["source_detector"] < declared.keys["source_origin"]:
        raise FileError(file, "its detector is nearer to the source than its object is")
    numbered = next(filter(None, map(_numbered, declared.prefixes)), {})
    paths, missing = [numbered[number] for number in sorted(numbered)], None
    gap = next((number + 1 for number in sorted(numbered)[:-1] if number + 1 not in numbered), None)
    pattern = f"{declared.prefixes[0].name}*.tif"
    if not paths:
        missing = f"its projections are missing: there is no {pattern} in {declared.prefixes[0].parent}"
    elif gap is not None:
        missing = f"projection {gap} is missing, after {numbered[gap - 1].name}"
    elif len(paths) - declared.views not in (0, 1) and given.angles is None and given.arc is None:
        # Most scanners take the first view again at the end.
        missing = (
            f"it declares {declared.views} projections, but there are {len(paths)}, "
            f"from {paths[0].name} to {paths[-1].name}"
        )

    def refuse(numbers: range, rows: slice) -> Any:
        raise FileError(file, missing)

    keys = declared.keys | {"beam": "cone", "unit": "mm", "view_axis": 0}
    if given.angles is None and given.arc is None:
        degrees = declared.degrees(declared.views if missing else len(paths))
        keys |= {"angles": degrees, "angle_unit": "degrees"}
        paths = paths[: len(degrees)]
    data = (
        Frames((declared.views, *declared.pictures[0]), np.uint16, refuse)
        if missing
        else of_files(paths, memory_limit)
    )
    if data.shape[1:] not in declared.pictures:
        if given.detector_spacing is None:
            raise FileError(
                file,
                f"it declares pictures of {declared.pictures[0]}, but {paths[0].name} has {data.shape[1:]}; "
                "if they were resized or cropped, give --detector-spacing",
            )
        keys["central_row"] = None
    has_all_shifts = declared.shifts is not None and len(declared.shifts) >= data.shape[0]
    cautions = declared.cautions
    if declared.shifts is not None and not has_all_shifts and not missing:
        cautions += (f"its table of shifts has only {len(declared.shifts)} views; try --shifts auto",)
    return RawScan(
        data,
        ScanMetadata.of(keys | {"values": "counts"}),
        notes=declared.notes,
        cautions=cautions,
        files=declared.files | frozenset(paths),
        white_level=declared.white_level,
        missing=missing,
        other_path=declared.other_path,
        shifts=declared.shifts[: data.shape[0]] if has_all_shifts else None,
    )


def _numbered(prefix: Path) -> dict[int, Path]:
    """Scanners run Windows, so case does not count. Of a TIFF and a PNG, the TIFF is the original."""
    form = re.compile(re.escape(prefix.name) + r"(\d+)", re.IGNORECASE)
    files = sorted(prefix.parent.iterdir()) if prefix.parent.is_dir() else []
    for suffixes in SUFFIXES:
        matches = ((form.fullmatch(file.stem), file) for file in files if file.suffix.lower() in suffixes)
        if found := {int(match[1]): file for match, file in matches if match}:
            return found
    return {}
