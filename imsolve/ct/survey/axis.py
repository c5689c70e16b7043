"""Find what a job leaves open of its rotation axis: the offset, the tilt and the sense."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ...base.arguments import Array
from ...scans.estimators.axis import LARGEST_SIDE, LEAST_ROWS, Axis, axis_of, axis_of_rows, pictures_of
from ...scans.geometry.base import as_slice
from ...scans.geometry.build import describe_stored_offset, rows_as_fans
from ...scans.geometry.path import PathGeometry
from ...scans.metadata import ScanMetadata
from ...scans.scan import stack_of
from ...scans.source import Source
from ..plan import Plan
from ..slabs.projections import read_projections
from .notebook import Notebook
from .path_offset import axis_of_path

_MOST_VIEWS = 180
_HELIX_TURNS = 2  # This number of turns from a helix's middle show its axis.
_BYTES_PER_VALUE = 24  # The estimators need this much for each value of the projections.
#: They take no more even where there is room, so that the axis is the same under any limit from 1.3 GB on.
_MOST_BYTES = 4e8


def estimate_axis(notebook: Notebook, plan: Plan, source: Source, sample: Array) -> None:
    """`sample` has the sinograms of a few rows that are full of the object."""
    geometry = plan.pipeline.geometries[0]
    offset = None if plan.metadata.detector_offset is None else geometry.detector_offset
    finds_sense = plan.metadata.sense in (None, "auto") and geometry.source_origin is not None
    rows = plan.geometry.rows_to_survey(plan.slices) if geometry.has_independent_rows else range(source.rows)
    rows = range(source.rows) if plan.metadata.tilt else range(rows[0], rows[-1] + 1)
    # A centre that is given with no tilt holds for the slices that are asked for.
    finds_tilt = plan.metadata.tilt == "auto" or (
        plan.metadata.tilt is None
        and offset is None
        and len(rows) >= 2 * LEAST_ROWS
        and plan.metadata.vectors is None
    )
    tilt = None if finds_tilt else plan.tilt
    is_open = offset is None or finds_sense
    axis = Axis(None, tilt, None)
    if isinstance(geometry, PathGeometry):
        if plan.metadata.vectors is not None:
            notebook.assume(ScanMetadata(detector_offset=0.0))
        elif is_open:
            axis = _of_path(plan, source, geometry, offset, finds_sense)
    else:
        needs_all_rows = not geometry.has_independent_rows
        if len(rows) >= LEAST_ROWS and (finds_tilt or (is_open and (needs_all_rows or tilt))):
            axis = _of_projections(plan, source, rows, offset, tilt, finds_sense)
        if is_open and (axis.offset is None or not (needs_all_rows or axis.tilt)):
            fans = replace(stack_of(sample, geometry), detector_offset=offset)
            axis = axis_of_rows(fans, offset, finds_sense)._replace(tilt=axis.tilt)
    _record(notebook, plan, axis, finds_tilt, finds_sense)


def rough_axis(plan: Plan, sample: Array) -> ScanMetadata:
    """Return the offset that a few rows show, if it is still open. That takes a small part of the time."""
    if plan.metadata.detector_offset is not None:
        return ScanMetadata()
    offset = axis_of_rows(stack_of(sample, plan.pipeline.geometries[0]), finds_sense=False).offset
    return ScanMetadata(detector_offset=plan.metadata.signs[1] * (offset or 0.0))


def _record(notebook: Notebook, plan: Plan, axis: Axis, finds_tilt: bool, finds_sense: bool) -> None:
    """The `axis` is in the pictures as they are read, and the findings speak of those that are stored."""
    known = plan.metadata
    if known.detector_offset is None and axis.offset is not None:
        found = describe_stored_offset(
            replace(plan.pipeline.geometries[0], detector_offset=axis.offset), known
        )
        notebook.add(ScanMetadata(detector_offset=known.signs[1] * float(axis.offset)), f"found {found}")
    if axis.tilt:
        axis = axis._replace(tilt=math.prod(known.signs) * axis.tilt)
    unknown = "these views cannot show the"
    middle = f"{unknown} centre of rotation, so the detector's middle is taken (override with --centre)"
    notebook.assume(ScanMetadata(detector_offset=0.0), middle)

    if finds_tilt and axis.tilt is not None:
        told = (
            f"found the axis tilted by {axis.tilt:+.3f} degrees" if axis.tilt else "found no tilt of the axis"
        )
        notebook.add(ScanMetadata(tilt=float(axis.tilt)), f"{told} (override with --tilt)")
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
) -> Axis:
    geometry = plan.pipeline.geometries[0]
    if plan.found.view_shifts is not None:  # In some views, the end rows were off the detector.
        margin = math.ceil(np.percentile(np.abs(np.array(plan.found.view_shifts))[:, 1], 95))
        inner = range(max(rows.start, margin), min(rows.stop, source.rows - margin))
        rows = inner if len(inner) >= LEAST_ROWS else rows
    views = range(0, source.views, math.ceil(source.views / _MOST_VIEWS))
    # The fit turns about the row in which the offset holds, or else about the middle of its rows.
    is_pinned = len(rows) == source.rows or offset is not None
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
    axis = axis_of(
        pictures, coarse.detector_spacing, None if offset is None else offset + shift, tilt, finds_sense
    )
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
