"""Read parts of a scan for the estimators: all rows of some views, or all views of some rows."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from ...base.arguments import Array
from ...scans.corrected_rays import CorrectedRays
from ...scans.geometry.build import rows_as_fans
from ...scans.source import Source
from ...scans.steps.base import Block, Step
from ...scans.steps.filling import Filling, RowGaps
from ...scans.steps.pipeline import Pipeline, Window
from ...scans.steps.resampling import Binning, ViewStep, binned
from ...scans.steps.shifts import Shifts
from ...scans.steps.stripes import ColumnGains, Defects, Stripes
from ...scans.steps.zingers import Zingers
from ..plan import Plan

SPREAD_ROWS = 5  # This number of rows stands for the whole scan.


def correcting_steps(plan: Plan, view_step: int = 1) -> list[Step]:
    """Return the plan's steps that mend single rays or move whole views, for every `view_step`-th view."""
    steps: list[Step] = [
        step for step in plan.steps if isinstance(step, Defects | Filling | ColumnGains | Stripes | RowGaps)
    ]
    if plan.found.view_shifts is not None:
        steps.append(Shifts(np.array(plan.found.view_shifts)[::view_step]))
    return steps


def pieces_of(
    plan: Plan, source: Source, rows: range, views: range, steps: Sequence[Step], multiple: int = 1
) -> Iterator[Block]:
    """Yield these rays after the user's steps and then these, in pieces whose rows `multiple` divides."""
    pipeline = Pipeline(
        rows_as_fans(plan.pipeline.geometries[0]),
        [*(plan.settings.steps or ()), ViewStep(views.step), *steps],
    )
    kept = range(views[0] // views.step, views[-1] // views.step + 1)
    one_row = pipeline.windows(Window(rows[len(rows) // 2 :][:1], kept))[0]
    room = source.rows_at_once(len(one_row.views)) - len(one_row.rows) + 1
    at_once = multiple * max(1, room // multiple)
    for first in range(0, len(rows), at_once):
        wanted = Window(rows[first : first + at_once], kept)
        needed = pipeline.windows(wanted)[0]
        yield pipeline.apply(source.read(needed.views, needed.rows), wanted)


def read_projections(
    plan: Plan, source: Source, rows: range, views: range, factor: int, row_factor: int
) -> Array:
    """Return corrected projections as (views, rows, bins), binned by `factor` and `row_factor`."""
    steps = [Zingers(), *correcting_steps(plan, views.step), Binning(factor)]
    pieces = pieces_of(plan, source, rows, views, steps, row_factor)
    return np.concatenate([binned(piece.sinogram, row_factor, 0) for piece in pieces]).swapaxes(0, 1)


def read_spread_rows(plan: Plan, source: Source, among: range, count: int) -> tuple[list[int], Array]:
    """Return some evenly spread rows and their sinograms, from the one with the most in it.

    They pass the plan's first steps, which need nothing that is still to be found.
    """
    first_steps = [
        *(plan.settings.steps or ()),
        *(step for step in plan.steps if isinstance(step, Zingers)),
        *correcting_steps(plan),
    ]
    pipeline = Pipeline(rows_as_fans(plan.pipeline.geometries[0]), first_steps)
    sinograms = {}
    has_rays = False
    for place in np.unique((np.arange(count) + 0.5) * len(among) // count).astype(int).tolist():
        rays = CorrectedRays(source, pipeline, Window(among[place : place + 1], range(source.views)))
        block = rays.take(slice(None))
        sinograms[among[place]] = block.sinogram[0]
        has_rays = has_rays or block.weights is None or bool(block.weights.any())
    if not has_rays:
        raise ValueError(f"{source.path}: every ray is dead, saturated or NaN; check the flat and the dark")
    rows = sorted(sinograms, key=lambda row: -float(np.var(sinograms[row])))
    return rows, np.stack([sinograms[row] for row in rows])
