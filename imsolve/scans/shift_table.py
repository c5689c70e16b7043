"""Read a user's table of the views' shifts."""

from __future__ import annotations

import math
import re
from typing import Any

import numpy as np

from ..base.arguments import Array
from ..base.limits import LISTED_NUMBER_BYTES, MEMORY_LIMIT, check_memory
from ..files.errors import FileError, reading
from ..files.matrices import load_numpy
from ..files.tables import read_numeric_columns

_ACROSS = r"(?<![a-z])(d?[xu]|bins?|columns?|horizontal)(?![a-z])"
_ALONG = r"(?<![a-z])(d?[yv]|rows?|vertical)(?![a-z])"


def checked_shifts(table: Any) -> Array:
    """Return (views, 2). A lone column is the shift in bins. A first that counts the views is dropped."""
    shifts = np.asarray(table, float)
    shifts = shifts.reshape(-1, 1) if shifts.ndim == 1 else shifts
    if shifts.ndim == 2 and shifts.shape[1] > 1 and len(shifts) > 2 and (np.diff(shifts[:, 0]) == 1).all():
        shifts = shifts[:, 1:]
    if shifts.ndim != 2 or shifts.shape[1] not in (1, 2) or not np.isfinite(shifts).all():
        raise ValueError(
            "shifts must have a row for each view, with its shift in bins and then in detector rows, "
            "and no empty cells"
        )
    return np.pad(shifts, [(0, 0), (0, 2 - shifts.shape[1])])


def read_shifts(path: str) -> Array:
    with reading(path, "a table of shifts") as file:
        check_memory(LISTED_NUMBER_BYTES * file.stat().st_size / 4, MEMORY_LIMIT, f"{file}: reading it")
        table, names = (
            (load_numpy(file, math.inf), []) if file.suffix.lower() == ".npy" else read_numeric_columns(file)
        )
        try:
            return _by_names(table, names) if any(names) else checked_shifts(table)
        except ValueError as error:
            raise FileError(file, str(error)) from None


def _by_names(table: Array, names: list[str]) -> Array:
    """Return the shifts from the columns that are named for them. Where no name tells, the order does."""
    across, along = (
        [at for at, name in enumerate(names) if re.search(one, name, re.IGNORECASE)]
        for one in (_ACROSS, _ALONG)
    )
    if not across and not along:
        return checked_shifts(table)
    others = [
        at
        for at in range(len(names))
        if at not in across + along and np.isfinite(table[:, at]).any() and (np.diff(table[:, at]) != 1).any()
    ]
    if len(across) > 1 or len(along) > 1 or across == along or (others and not (across and along)):
        raise ValueError(
            f"its columns are {', '.join(names)}; name the shift in bins dx, and that in rows dy"
        )
    shifts = np.column_stack(
        [table[:, found[0]] if found else np.zeros(len(table)) for found in (across, along)]
    )
    return checked_shifts(np.column_stack([np.arange(len(table)), shifts]) if len(table) > 2 else shifts)
