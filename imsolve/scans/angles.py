"""The views' angles, however they were stated."""

from __future__ import annotations

import math
from pathlib import Path
from typing import Any

import numpy as np

from ..files.errors import FileError, reading
from ..files.matrices import load_numpy
from ..files.tables import read_table
from .description import Description

_MOST_RADIANS = 2.05 * math.pi  # No scan covers as few degrees as a turn has radians.


def listed_angles(description: Description) -> Any:
    """The angles in their own unit, or None if only an arc or nothing is known."""
    if not isinstance(description.angles, str):
        return None if description.angles is None else np.array(description.angles)
    with reading(description.angles, "a list of angles") as file:
        is_array = Path(file).suffix.lower() == ".npy"
        angles = np.squeeze(load_numpy(file)).astype(float) if is_array else read_table(file, vector=True)
        if angles.ndim != 1 or not np.isfinite(angles).all():
            raise FileError(file, "it must hold one row or column of angles, with none missing")
        return angles


def stated_angles(description: Description, views: int) -> Any:
    """Radians. Angles with no unit are degrees, unless they span no more than a turn's radians."""
    angles = listed_angles(description)
    if angles is None:
        assert description.arc is not None
        angles = np.linspace(description.arc[0], description.arc[1], views)
    fits_radians = np.ptp(angles) <= _MOST_RADIANS and np.abs(angles).max() <= 2 * _MOST_RADIANS
    unit = description.angle_unit or ("radians" if fits_radians else "degrees")
    return angles if unit == "radians" else np.deg2rad(angles)


def covered_arc(angles: Any) -> tuple[float, float]:
    """Where the views start on the circle, and how far they reach: 2π if they leave no gap."""
    distinct = np.unique(np.round(angles % (2 * math.pi), 6))
    gaps = np.diff(distinct, append=distinct[0] + 2 * math.pi)
    widest = int(gaps.argmax())
    if len(gaps) > 2 and gaps[widest] <= 2.5 * np.delete(gaps, widest).max():
        return float(distinct[0]), 2 * math.pi
    return float(distinct[(widest + 1) % len(distinct)]), float(2 * math.pi - gaps[widest])
