"""The views' angles, however they were stated."""

from __future__ import annotations

import math
import re
from pathlib import Path
from typing import Any

import numpy as np

from ..base.arguments import Array
from ..base.limits import LISTED_NUMBER_BYTES, check_memory
from ..files.errors import FileError, reading
from ..files.matrices import load_numpy
from ..files.tables import read_column
from .metadata import ScanMetadata

_MOST_RADIANS = 2.05 * math.pi  # A turn and a little. No scan covers as few degrees.
_COLUMN = r"angle|theta|θ|omega|winkel|(?<![a-z])(ang|phi|rot|rotation|deg|degrees|rad|radians)(?![a-z])"

_COUNTER = r"(view|frame|proj(ection)?|image|index)s?"


def listed_angles(metadata: ScanMetadata, memory_limit: float) -> tuple[Any, str | None]:
    """The angles, or None if only an arc or nothing is known; and their unit,
    if their column's name has one.
    """
    if not isinstance(metadata.angles, str):
        return None if metadata.angles is None else np.array(metadata.angles), None
    with reading(metadata.angles, "a list of angles") as file:
        if Path(file).suffix.lower() == ".npy":
            stored, name = load_numpy(file, math.inf, mmap_mode="r"), ""
            check_memory(
                LISTED_NUMBER_BYTES * stored.size, memory_limit, f"{file}: reading {stored.size} angles"
            )
            angles = np.array(np.squeeze(stored), float)
        else:
            angles, name = read_column(file, _COLUMN, "angle")
        if angles.ndim != 1 or not np.isfinite(angles).all():
            raise FileError(file, "it must hold one row or column of angles, with none missing")
        if re.fullmatch(_COUNTER, name, re.IGNORECASE) and (np.diff(angles) == 1).all():
            raise FileError(
                file, f"its only column, {name!r}, counts the views; name it for the angle if it is one"
            )
        unit = re.search(r"(?<![a-z])(deg|rad)(s|rees?|ians?)?(?![a-z])", name.lower())
        return angles, {"deg": "degrees", "rad": "radians"}[unit[1]] if unit else None


def stated_angles(metadata: ScanMetadata, views: int, memory_limit: float) -> tuple[Any, tuple[str, ...]]:
    """Radians, and a note if the unit was guessed: degrees,
    unless they span no more than a turn's radians.
    """
    angles, unit = listed_angles(metadata, memory_limit)
    if angles is None:
        assert metadata.arc is not None
        angles = np.linspace(metadata.arc[0], metadata.arc[1], views)
    unit, notes = metadata.angle_unit or unit, []
    if unit is None:
        unit = "radians" if np.ptp(angles) <= _MOST_RADIANS else "degrees"
        notes.append(
            f"the angles span {np.ptp(angles):.5g}, so they were taken as {unit} (override with --angle-unit)"
        )
    return angles if unit == "radians" else np.deg2rad(angles), tuple(notes)


def are_in_order(angles: Array) -> bool:
    """Whether views that follow each other are alike. In a golden-angle scan they are not."""
    return len(angles) > 1 and bool(np.median(np.abs(np.diff(np.unwrap(angles)))) < math.pi / 4)


def covered_arc(angles: Array) -> tuple[float, float]:
    """Where the views start on the circle, and how far they reach: 2π if they leave no gap."""
    distinct = np.unique(np.round(angles % (2 * math.pi), 6))
    gaps = np.diff(distinct, append=distinct[0] + 2 * math.pi)
    widest = int(gaps.argmax())
    if len(gaps) > 2 and gaps[widest] <= 2.5 * np.delete(gaps, widest).max():
        return float(distinct[0]), 2 * math.pi
    return float(distinct[(widest + 1) % len(distinct)]), float(2 * math.pi - gaps[widest])
