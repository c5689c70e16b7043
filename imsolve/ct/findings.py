"""What the survey finds beside the options' values, and where each value of a plan came from."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

from ..base.option import Declared

Origin = Literal["user", "file", "data", "default"]


class Finding(NamedTuple):
    """One value of a plan, as it is printed and recorded. No decision reads it."""

    value: Any
    #: Whether the user gave it, the scan's file states it, it was found from the data, or it is a default.
    origin: Origin
    #: A sentence on how it was found.
    evidence: str = ""
    #: How it may make the image wrong.
    warning: str | None = None
    #: Its standard error, in its own unit, if it was fitted.
    error: float | None = None


def with_error(value: float, error: float) -> str:
    """Return a value and its standard error, with no more digits than the error allows."""
    digits = min(max(-math.floor(math.log10(error / 2)), 0), 6) if 0 < error < math.inf else 2
    return f"{value:.{digits}f} ± {error:.{digits}f}"


@dataclass(frozen=True, eq=False, kw_only=True)
class Found(Declared):
    """The values that only the survey gives. None means that it has found no such thing so far."""

    #: The side of the grid that is solved for. The image is its middle.
    field: int | None = None
    #: The radius in bins, and the attenuation, of the cylinder that continues truncated views.
    padding: Sequence[float] | None = None
    #: The x, the y and the radius of the support.
    disc: Sequence[float] | None = None
    #: It is "depth" if the object is taken to end with the volume.
    confined_to: Literal["depth"] | None = None
    #: Whether some rays have no weight, and are filled in.
    filling: bool | None = None
    #: What each column adds to the line integrals of all rows, as far as the fit's residual shows it.
    column_gains: Sequence[float] | None = None
    #: The first row and the end of each run of detector rows that measure nothing.
    row_gaps: Sequence[Sequence[int]] | None = None
    #: The bins and the rows by which each view is moved back.
    view_shifts: Sequence[Sequence[float]] | None = None
    #: The fields of the step `Metal`.
    metal_mask: Sequence[Any] | None = None
    #: The first and the end of the slices that FDK sees in all views, if the others suffer.
    complete_slices: Sequence[int] | None = None
    #: Some centres near the one that was found, and how far opposite rays disagree under each.
    centre_evidence: Sequence[Sequence[float]] | None = None
    #: If the solver's state is kept by slabs, the fewest subsets that fit the memory.
    slabwise: int | None = None
    #: The warnings from measuring the counts.
    count_warnings: Sequence[str] | None = None
