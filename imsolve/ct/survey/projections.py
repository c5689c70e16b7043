"""Read whole projections of some views, for the estimators that need all rows."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from ...base.arguments import Array
from ...scans.geometry.build import rows_as_fans
from ...scans.source import Source
from ...scans.steps.base import Block, Step
from ...scans.steps.filling import Filling, RowGaps
from ...scans.steps.pipeline import Pipeline, Window
from ...scans.steps.resampling import Binning, ViewStep, binned
from ...scans.steps.shifts import Shifts
from ...scans.steps.stripes import Defects, Stripes
from ...scans.steps.zingers import Zingers
from ..plan import Plan


def correcting_steps(plan: Plan, view_step: int = 1) -> list[Step]:
    """Return the plan's steps that mend single rays or move whole views, for every so many views."""
    steps: list[Step] = [
        step for step in plan.steps if isinstance(step, Defects | Filling | Stripes | RowGaps)
    ]
    if plan.found.view_shifts is not None:
        steps.append(Shifts(np.array(plan.found.view_shifts)[::view_step]))
    return steps


def pieces_of(
    plan: Plan, source: Source, rows: range, views: range, steps: Sequence[Step], multiple: int = 1
) -> Iterator[Block]:
    """Yield these rays after the user's steps and then these, in a `multiple` of so many rows at a time."""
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
    """Return mended projections as (views, rows, bins), with so many bins and rows joined."""
    steps = [Zingers(), *correcting_steps(plan, views.step), Binning(factor)]
    pieces = pieces_of(plan, source, rows, views, steps, row_factor)
    return np.concatenate([binned(piece.sinogram, row_factor, 0) for piece in pieces]).swapaxes(0, 1)
