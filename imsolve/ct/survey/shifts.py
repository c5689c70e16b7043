"""Find the views' shifts: in the user's file, by alignment, or in a file that the scanner wrote."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ...base.arguments import Array
from ...files.errors import FileError
from ...scans.geometry.base import Geometry, as_slice
from ...scans.geometry.build import geometry_of
from ...scans.scan import stack_of
from ...scans.shift_table import read_shifts
from ...scans.source import Source
from ...scans.steps.base import Block
from ...scans.steps.pipeline import Pipeline
from ...scans.steps.tilt import Tilt
from ..findings import Found
from ..plan import Plan
from ..slabs.projections import read_projections
from .alignment import find_shifts, halved, without_translation
from .extent import cut_rows
from .notebook import Notebook

_MOST_WORK = 2.5e8  # Voxels times views, on the finest grid of an alignment.
_MOST_BINS, _MOST_ROWS = 512, 32
_CHEAP_ROWS = 4  # Fewer rows take no less time.
_VIEWS_TO_CHECK, _WORK_TO_CHECK = 90, 5e7  # These suffice to check a scanner's table.
_LEAST_SHIFT = 0.2  # A scanner's table of smaller shifts, in pixels, changes nothing that shows.


def take_stated_shifts(notebook: Notebook, source: Source) -> None:
    """Read the table that the user gave, if any."""
    stated = notebook.plan.settings.shifts
    if stated in (None, "auto", "none") or notebook.plan.found.view_shifts is not None:
        return
    table = read_shifts(stated) if isinstance(stated, str) else np.array(stated)
    origin = stated if isinstance(stated, str) else source.path
    if len(table) != source.views:
        raise FileError(origin, f"there are {len(table)} shifts, but the scan has {source.views} views")
    if (np.abs(table) >= (source.bins, source.rows)).any():
        raise FileError(origin, "some shifts are larger than the detector; they must be in pixels")
    table = table * source.metadata.signs[::-1]
    notebook.add(Found(view_shifts=table.tolist()), f"the views were moved back by {_sizes(table)}", "user")


def _sizes(shifts: Array) -> str:
    across, along = np.sqrt(np.mean(shifts**2, axis=0))
    return f"{across:.2f} pixels across the axis and {along:.2f} along it (root mean square)"


def aligned_shifts(plan: Plan, source: Source, row: int, moves_along: bool) -> Array:
    """Align the views anew, on the rows round this one."""
    return np.round(_aligned(plan, source, range(source.views), _MOST_WORK, row, moves_along)[0], 3)


def slow_rise(plan: Plan, source: Source, row: int) -> Array | None:
    """Return shifts that undo a smooth motion along the axis, or None if an alignment hardly shows one."""
    views = range(0, source.views, math.ceil(source.views / _VIEWS_TO_CHECK))
    along = _aligned(plan, source, views, _WORK_TO_CHECK, row)[0][:, 1]
    rise = np.polynomial.Polynomial.fit(views, along, 3)(np.arange(source.views))
    is_clear = np.std(rise) > max(_LEAST_SHIFT, 2 * np.std(along - rise[views]))
    return np.round(np.column_stack([0 * rise, rise]), 3) if is_clear else None


def enter_shifts(notebook: Notebook, shifts: Array) -> None:
    told = f"found the views shifted by {_sizes(shifts)} (override with --shifts none)"
    notebook.add(Found(view_shifts=shifts.tolist()), told)


def check_scanners_shifts(notebook: Notebook, plan: Plan, source: Source) -> None:
    """Take the scanner's table as far as the views bear it out. It may have moved them already.

    Makers do not publish the table's signs either. So in each direction it counts −1, 0 or 1 times,
    whichever is nearest to what an alignment finds.
    """
    table = source.scanners_shifts
    if table is None or np.abs(table - table.mean(0)).max() < _LEAST_SHIFT:
        return
    table = table - table.mean(0)
    views = range(0, source.views, math.ceil(source.views / _VIEWS_TO_CHECK))
    found, geometry = _aligned(plan, source, views, _WORK_TO_CHECK, source.rows // 2)
    pixels = np.array([plan.metadata.detector_spacing or 1, source.geometry.row_spacing])
    pixels = pixels / (geometry.detector_spacing, geometry.row_spacing)
    signs = []
    for direction in np.eye(2):
        due = without_translation(table[views] * direction * pixels, geometry) / pixels
        due -= due.mean(0)
        share = np.sum(due * found) / max(np.sum(due**2), 1e-12)
        signs.append(round(float(np.clip(share, -1, 1))) if np.abs(due).max() > _LEAST_SHIFT else 0)
    if any(signs):
        shifts = np.round(table * signs, 3)
        told = (
            f"the views bear out the scanner's table of shifts, so they were moved back by {_sizes(shifts)}"
        )
        notebook.add(Found(view_shifts=shifts.tolist()), f"{told} (override with --shifts none)", "file")
    else:
        notebook.found_none("view_shifts", "the views do not show the scanner's shifts, so none were applied")


def _aligned(
    plan: Plan, source: Source, views: range, most_work: float, row: int, moves_along: bool = True
) -> tuple[Array, Geometry]:
    """Return the shifts of these views in the detector's pixels, and the geometry that they were found in."""
    geometry = geometry_of(plan.metadata, source.rows, source.bins).with_views(as_slice(views))
    bins, height = geometry.bins, geometry.rows
    factor, width = math.ceil(bins / _MOST_BINS), 2 * max(geometry.centre, bins - geometry.centre)
    # On a circle, a band of rows shows the shifts as well as all do.
    while True:
        rows = min(height, _MOST_ROWS * factor) if geometry.is_circular else height
        if len(views) * max(rows / factor, _CHEAP_ROWS) * (width / factor) ** 2 <= most_work:
            break
        factor += 1
    middle = row if geometry.has_independent_rows else geometry.central_row
    first = min(max(round(middle - rows / 2), 0), height - rows)
    geometry = geometry.with_rows(range(first, first + rows))
    factor = factor if geometry.has_independent_rows else min(factor, rows)
    coarse = halved(np.empty((rows, 0, bins)), geometry, factor)[1]
    row_factor = round(coarse.row_spacing / geometry.row_spacing)
    unshifted = replace(plan, found=replace(plan.found, view_shifts=None))
    band = range(first, first + coarse.rows * row_factor)
    stack = read_projections(unshifted, source, band, views, factor, row_factor)
    stack = stack.swapaxes(0, 1)
    tilt = plan.tilt
    if tilt:
        coarse = replace(coarse, central_row=(geometry.central_row + 0.5) / row_factor - 0.5)
        stack = Pipeline(coarse, [Tilt(tilt)]).apply(Block.whole(stack, None, coarse)).sinogram
    field = 2 * max(coarse.centre + 0.5, coarse.bins - 0.5 - coarse.centre) / coarse.bins
    field *= 1.5 if cut_rows(stack_of(stack, coarse)) else 1
    lengths = find_shifts(stack, coarse, field, moves_along) * (coarse.detector_spacing, coarse.row_spacing)
    sin, cos = math.sin(math.radians(tilt)), math.cos(math.radians(tilt))
    on_detector = lengths @ np.array([[cos, -sin], [sin, cos]])
    return on_detector / (geometry.detector_spacing, geometry.row_spacing), coarse
