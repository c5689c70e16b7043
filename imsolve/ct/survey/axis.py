"""Find what a job leaves open of its rotation axis: the offset, the tilt and the sense."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...base.arguments import Array
from ...scans.estimators.axis import LARGEST_SIDE, LEAST_ROWS, Axis, axis_of, axis_of_rows, pictures_of
from ...scans.estimators.centre import centre_curve, find_offset
from ...scans.geometry.base import as_slice
from ...scans.geometry.build import describe_stored_offset, rows_as_fans
from ...scans.geometry.path import PathGeometry
from ...scans.metadata import ScanMetadata
from ...scans.scan import stack_of
from ...scans.source import Source
from ..findings import Found, with_error
from ..plan import Plan
from ..slabs.projections import read_projections
from .notebook import Notebook
from .path_offset import axis_of_path

_MOST_VIEWS, _MOST_VALUES = 180, 2**28  # Of a larger detector, only the rows round the central one are read.
_FAIR_SHARE = 0.1  # A row counts if its variance is this share of the fullest row's.
_LEAST_ERROR, _DOUBTFUL_CENTRE = (
    0.04,
    0.3,
)  # A centre's error is at least the first, and the second gets a warning.
_HELIX_TURNS = 2  # This number of turns from a helix's middle show its axis.
_BYTES_PER_VALUE = 24  # The estimators need this much for each value of the projections.
#: They take no more even where there is room, so that the axis is the same under any limit from 1.3 GB on.
_MOST_BYTES = 4e8


class FoundAxis(NamedTuple):
    """The axis in the pictures as they are read. What was not sought, or cannot be told, is None."""

    offset: float | None = None
    tilt: float | None = None
    is_reversed: bool | None = None
    #: The standard errors of the tilt in degrees, and of the centre in bins.
    tilt_error: float | None = None
    centre_error: float | None = None


def _open_questions(plan: Plan) -> tuple[bool, bool]:
    """Return whether the tilt is to be found, and whether the sense is.

    A centre that is given with no tilt holds for the slices that are asked for.
    """
    known = plan.metadata
    may_be_tilted = (
        known.detector_offset is None and plan.shape[0] >= 2 * LEAST_ROWS and known.vectors is None
    )
    return (
        known.tilt == "auto" or (known.tilt is None and may_be_tilted),
        known.sense in (None, "auto") and known.source_origin is not None,
    )


def _fullest(sinograms: Array) -> Array:
    """Return those of the rows, of which the fullest is first, that hold a fair share of the object."""
    return sinograms[np.var(sinograms, axis=(1, 2)) >= _FAIR_SHARE * np.var(sinograms[0])]


def estimate_axis(plan: Plan, source: Source, sinograms: Array) -> FoundAxis:
    """Estimate what is open by opposite rays. The `sinograms` are of a few rows, with the fullest first."""
    geometry, rows = plan.pipeline.geometries[0], range(source.rows)
    offset = None if plan.metadata.detector_offset is None else geometry.detector_offset
    finds_tilt, finds_sense = _open_questions(plan)
    tilt = None if finds_tilt else plan.tilt
    is_open = offset is None or finds_sense
    axis = FoundAxis(tilt=tilt)
    if isinstance(geometry, PathGeometry):
        if is_open and plan.metadata.vectors is None:
            axis = FoundAxis(*_of_path(plan, source, geometry, offset, finds_sense))
        return axis
    needs_all_rows = not geometry.has_independent_rows
    if len(rows) >= LEAST_ROWS and (finds_tilt or (is_open and (needs_all_rows or tilt))):
        axis = _of_projections(plan, source, rows, offset, tilt, finds_sense)
    if is_open and (axis.offset is None or not (needs_all_rows or axis.tilt)):
        fans = replace(stack_of(_fullest(sinograms), geometry), detector_offset=offset)
        found = axis_of_rows(fans, offset, finds_sense)
        axis = axis._replace(offset=found.offset, is_reversed=found.is_reversed, centre_error=None)
    return axis


def rough_axis(plan: Plan, sinograms: Array) -> FoundAxis:
    """Return the offset that a few rows show, if it is still open. That takes a small part of the time."""
    if plan.metadata.detector_offset is not None:
        return FoundAxis()
    return FoundAxis(find_offset(stack_of(sinograms[:2], plan.pipeline.geometries[0])))


def with_evidence(notebook: Notebook, axis: FoundAxis, sinograms: Array, rows: list[int]) -> FoundAxis:
    """Enter the mismatch of opposite rays near the centre, for the preview. Return the axis with their error.

    In a cone or under a tilt, only the row nearest to the central one has that centre. Then the fit's error
    stays.
    """
    plan = with_axis(notebook.plan, axis)
    geometry = plan.pipeline.geometries[0]
    are_alike = geometry.has_independent_rows and not plan.tilt
    nearest = int(np.argmin(np.abs(np.array(rows) - geometry.central_row)))
    curve = centre_curve(stack_of(_fullest(sinograms) if are_alike else sinograms[nearest], geometry))
    if curve is None or not curve.squares.any():
        return axis
    centres = (geometry.bins - 1) / 2 - plan.metadata.signs[1] * curve.offsets
    totals = curve.squares.sum(1)
    notebook.add(Found(centre_evidence=np.round([centres, totals / totals.max()], 5).T.tolist()))
    best, error = curve.least()
    if not (are_alike and math.isfinite(error)):
        return axis
    miss = best - geometry.detector_offset / geometry.detector_spacing
    return axis._replace(centre_error=math.hypot(error, miss, _LEAST_ERROR))


def with_axis(plan: Plan, axis: FoundAxis) -> Plan:
    trial = Notebook(plan, is_trial=True)
    enter_axis(trial, axis)
    return trial.plan


def enter_axis(notebook: Notebook, axis: FoundAxis) -> None:
    """Enter what the plan leaves open. The findings speak of the pictures as they are stored."""
    plan = notebook.plan
    known, (finds_tilt, finds_sense) = plan.metadata, _open_questions(plan)
    if known.vectors is not None:
        notebook.assume(ScanMetadata(detector_offset=0.0))
    elif known.detector_offset is None and axis.offset is not None:
        geometry, error = replace(plan.pipeline.geometries[0], detector_offset=axis.offset), axis.centre_error
        found = describe_stored_offset(geometry, known)
        if error:
            centre = replace(geometry, detector_offset=known.signs[1] * axis.offset).centre
            found = f"{found.rpartition(' ')[0]} {with_error(centre, error)}"
        warning = (
            f"the views show the centre only to ± {error:.1f} bins; compare some with imsolve sweep --centre"
            if error and error > _DOUBTFUL_CENTRE
            else None
        )
        offset = ScanMetadata(detector_offset=known.signs[1] * float(axis.offset))
        notebook.add(
            offset, f"found {found}", warning=warning, error=error and error * geometry.detector_spacing
        )
    unknown = "these views cannot show the"
    middle = f"{unknown} centre of rotation, so the detector's middle is taken (override with --centre)"
    notebook.assume(ScanMetadata(detector_offset=0.0), middle)

    if finds_tilt and axis.tilt is not None:
        tilt, error = math.prod(known.signs) * float(axis.tilt) + 0.0, axis.tilt_error
        told = (
            f"found the axis tilted by {with_error(tilt, error) if error else f'{tilt:.3f}'} degrees"
            if tilt
            else "found no tilt of the axis"
        )
        notebook.add(ScanMetadata(tilt=tilt), f"{told} (override with --tilt)", error=error)
    notebook.assume(
        ScanMetadata(tilt=0.0),
        f"{unknown} axis's tilt, so none is taken (override with --tilt)" if finds_tilt else "",
    )

    if finds_sense and axis.is_reversed is not None:
        sense, told = (
            ("reversed", "reversed, so the angles were negated")
            if axis.is_reversed
            else ("stated", "as stated")
        )
        notebook.add(
            ScanMetadata(sense=sense),
            f"found from opposite rays that the sense of rotation is {told} (override with --sense)",
        )
    stated = f"{unknown} sense of rotation, so it is taken as stated (override with --sense)"
    notebook.assume(ScanMetadata(sense="stated"), stated if finds_sense else "")


def _binning_for(source: Source, rows: int, views: int) -> int:
    crowding = math.sqrt(_BYTES_PER_VALUE * views * rows * source.bins / min(source.spare_bytes, _MOST_BYTES))
    return math.ceil(max(source.bins / LARGEST_SIDE, crowding))


def _of_projections(
    plan: Plan, source: Source, rows: range, offset: float | None, tilt: float | None, finds_sense: bool
) -> FoundAxis:
    geometry = plan.pipeline.geometries[0]
    if plan.found.view_shifts is not None:  # In some views, the end rows were off the detector.
        margin = math.ceil(np.percentile(np.abs(np.array(plan.found.view_shifts))[:, 1], 95))
        inner = range(max(rows.start, margin), min(rows.stop, source.rows - margin))
        rows = inner if len(inner) >= LEAST_ROWS else rows
    views = range(0, source.views, math.ceil(source.views / _MOST_VIEWS))
    count = min(max(_MOST_VALUES // (len(views) * source.bins), 2 * LEAST_ROWS), len(rows))
    first = min(max(round(geometry.central_row - count / 2), rows.start), rows.stop - count)
    rows = range(first, first + count)
    # The fit turns about the row in which the offset holds, or else about the middle of its rows.
    is_pinned = rows[0] <= geometry.central_row <= rows[-1] or offset is not None
    factor = _binning_for(source, len(rows), len(views))
    row_factor = max(1, min(factor, len(rows) // (2 * LEAST_ROWS)), len(rows) // LARGEST_SIDE)
    rows = rows[: len(rows) // row_factor * row_factor]
    pivot = geometry.central_row if is_pinned else (rows[0] + rows[-1]) / 2
    values = read_projections(plan, source, rows, views, factor, row_factor)
    coarse = replace(rows_as_fans(geometry), detector_offset=0.0).with_views(as_slice(views)).binned(factor)
    shift = coarse.detector_offset  # Dropping the bins that are left over moves the detector's middle.
    pictures = pictures_of(
        stack_of(values[:, 0], coarse),
        values,
        geometry.row_spacing * row_factor,
        (pivot - rows[0] + 0.5) / row_factor - 0.5,
    )
    found, tilt_error, centre_error = axis_of(
        pictures, coarse.detector_spacing, None if offset is None else offset + shift, tilt, finds_sense
    )
    errors = tilt_error, factor * math.hypot(centre_error, _LEAST_ERROR)
    axis = FoundAxis(*found, *(float(error) if math.isfinite(error) else None for error in errors))
    if axis.offset is None:
        return axis
    drift = math.tan(math.radians(axis.tilt or 0)) * (pivot - geometry.central_row) * geometry.row_spacing
    return axis._replace(offset=axis.offset - shift + drift)


def _of_path(
    plan: Plan, source: Source, geometry: PathGeometry, offset: float | None, finds_sense: bool
) -> Axis:
    turns = np.ptp(np.unwrap(geometry.angles)) / (2 * math.pi)
    count = math.ceil(source.views * min(1, _HELIX_TURNS / turns)) if turns else source.views
    step = math.ceil(count / (_HELIX_TURNS * _MOST_VIEWS))
    first = (source.views - count) // 2 // step * step
    views = range(first, first + count, step)
    factor = min(_binning_for(source, source.rows, len(views)), source.rows)
    values = read_projections(plan, source, range(source.rows // factor * factor), views, factor, factor)
    coarse = replace(geometry, detector_offset=0.0).with_views(as_slice(views)).binned(factor)
    shift = coarse.detector_offset
    axis = axis_of_path(values, coarse, None if offset is None else offset + shift, finds_sense)
    return axis if axis.offset is None else axis._replace(offset=axis.offset - shift)
