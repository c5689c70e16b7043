"""Find what a job leaves open of its axis, and say what was found."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ..files.limits import usable_bytes
from ..scans.calibration.axis import LARGEST_SIDE, LEAST_ROWS, Axis, axis_of, axis_of_rows, pictures_of
from ..scans.inference import central_row
from ..scans.metadata import ScanMetadata
from ..scans.scan import Scan, binned_rows
from ..scans.scan_file import ScanFile, as_range, described_scan
from .job import Settings

_MOST_VIEWS = 180
_COPIES = 24  # Bytes for each value of the pictures.


def calibrated(
    file: ScanFile, settings: Settings, sample: Scan, memory_limit: float, say: Callable[[str], Any]
) -> ScanMetadata:
    """The file's metadata with an offset, a tilt and a sense. `sample` has some telling rows."""
    known, is_cone = file.metadata, file.is_cone(settings.slices)
    offset, finds_sense = known.detector_offset, known.sense in (None, "auto")
    rows = (
        range(file.slices)
        if is_cone or known.tilt not in (None, 0)
        else as_range(file.choose(settings.slices))
    )
    rows = range(rows[0], rows[-1] + 1)
    # A centre that is given with no tilt holds for the slices that are asked for.
    finds_tilt = known.tilt == "auto" or (
        known.tilt is None and offset is None and len(rows) >= 2 * LEAST_ROWS
    )
    tilt = None if finds_tilt else float(known.tilt or 0.0)
    axis = Axis(None, tilt, None)
    is_open = offset is None or (finds_sense and sample.source_origin is not None)
    if len(rows) >= LEAST_ROWS and (finds_tilt or (is_open and (is_cone or tilt))):
        axis = _from_pictures(file, rows, offset, tilt, finds_sense, memory_limit)
    if is_open and (axis.offset is None or not (is_cone or axis.tilt)):
        axis = axis_of_rows(sample, offset, finds_sense)._replace(tilt=axis.tilt)
    found = offset if offset is not None else axis.offset or 0.0
    if offset is None:
        unknown = "these views cannot show the centre of rotation, so the detector's middle is taken; "
        line = str(replace(sample, detector_offset=found)).splitlines()[-1]
        say(unknown + "--centre says otherwise" if axis.offset is None else "found " + line)
    if finds_tilt:
        told = (
            "these views cannot show the axis's tilt, so none is taken"
            if axis.tilt is None
            else f"found the axis tilted by {axis.tilt:+.3f} degrees"
            if axis.tilt
            else "found no tilt of the axis"
        )
        say(told + "; --tilt says otherwise")
    if finds_sense and sample.source_origin is not None:
        told = {
            True: (
                "found from opposite rays that the sense of rotation is reversed, so the angles were negated"
            ),
            False: "found from opposite rays that the sense of rotation is as stated",
            None: "these views cannot show the sense of rotation, so it is taken as stated",
        }[axis.is_reversed]
        say(told + "; --sense says otherwise")
    sense = known.sense if not finds_sense else "reversed" if axis.is_reversed else "stated"
    return replace(known, detector_offset=found, tilt=float(axis.tilt or 0.0), sense=sense)


def _from_pictures(
    file: ScanFile,
    rows: range,
    offset: float | None,
    tilt: float | None,
    finds_sense: bool,
    memory_limit: float,
) -> Axis:
    known, views = file.metadata, slice(None, None, math.ceil(file.views / _MOST_VIEWS))
    count = len(range(file.views)[views])
    crowding = math.sqrt(_COPIES * count * len(rows) * file.bins / usable_bytes(memory_limit))
    factor = math.ceil(max(file.bins / LARGEST_SIDE, crowding))
    row_factor = max(1, min(factor, len(rows) // (2 * LEAST_ROWS)), len(rows) // LARGEST_SIDE)
    rows = rows[: len(rows) // row_factor * row_factor]
    parts = [
        binned_rows(file.read(piece, views).without_zingers().binned(factor).sinogram, row_factor, 0)
        for piece in file.pieces(rows, row_factor)
    ]
    blank = described_scan(
        replace(known, detector_offset=0.0), np.empty((0, count, file.bins)), views=views
    ).binned(factor)
    row_spacing, shift = known.row_spacing or known.detector_spacing or 1.0, blank.detector_offset or 0.0
    # The fit turns about the source's plane, or else about the middle of the rows that it sees.
    centre = central_row(known, file.slices)
    pivot = centre if known.beam == "cone" or offset is not None else (rows[0] + rows[-1]) / 2
    pictures = pictures_of(
        blank,
        np.concatenate(parts).swapaxes(0, 1),
        row_spacing * row_factor,
        (pivot - rows[0] + 0.5) / row_factor - 0.5,
    )
    axis = axis_of(
        pictures, blank.detector_spacing, None if offset is None else offset + shift, tilt, finds_sense
    )
    if axis.offset is None:
        return axis
    return axis._replace(
        offset=axis.offset - shift + math.tan(math.radians(axis.tilt or 0)) * (pivot - centre) * row_spacing
    )
