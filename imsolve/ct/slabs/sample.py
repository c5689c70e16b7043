"""A small part of a plan's problem, on which the survey tries things out."""

from __future__ import annotations

import time
from typing import TYPE_CHECKING, NamedTuple

from ...base.arguments import Array
from ...scans.corrected_rays import CorrectedRays, joined
from ...scans.geometry.base import Footprint
from ...scans.source import Source
from ...scans.steps.pipeline import Window
from ..plan import Plan
from .sizing import slab_memory

if TYPE_CHECKING:
    from ...operators import Operator

_ROUGH_PASSES = 20


class Sample(NamedTuple):
    """The operator of a few footprints, with their corrected line integrals and those rays' weights."""

    operator: Operator
    data: Array
    weights: Array | None


def read_sample(plan: Plan, source: Source, footprints: list[Footprint], device: str = "cpu") -> Sample:
    """Read footprints that share one operator, through all of the plan's steps."""
    parts = [
        CorrectedRays(source, plan.pipeline, Window(footprint.rows, footprint.views)).for_operator()
        for footprint in footprints
    ]
    return Sample(plan.method.operator(plan.geometry, plan.grid, footprints[0], device), *joined(parts))


def rough_image(sample: Sample, non_negative: bool) -> Array:
    """Return a few passes' fit to the sample, with no prior, and with all usable rays weighted alike."""
    from ...core.problem import Problem
    from ...priors import NonNegative
    from ...run.driver import Run
    from ...solving import finish

    operator, data, weights = sample
    is_usable = None if weights is None or weights.all() else (weights > 0).astype("float32")
    priors = [NonNegative()] if non_negative else []
    problem = Problem(operator, data, priors, is_usable, crop=(slice(None),) * len(operator.in_shape))
    return finish(
        Run(problem, time.perf_counter(), epochs=_ROUGH_PASSES, tol=0, record_every=0), None, False
    ).x


def sample_footprints(plan: Plan, stored_rows: list[int]) -> list[Footprint]:
    """Return a small problem that is like the plan's, near some of these rows of the scan's file."""
    factor = plan.geometry.row_binning(plan.binning)
    rows = [min(row // factor, plan.geometry.rows - 1) for row in stored_rows]
    return plan.geometry.sample_footprints(plan.grid, rows, plan.method.reach or 0)


_MOST_OVERLAP = 2  # A further slab is taken only if it needs at most this multiple of the first one's slices.


def sample_slabs(
    plan: Plan, source: Source, rows: list[int], thickness: int, most: int, budget: float
) -> list[range]:
    """Return up to `most` slabs that lie apart, near these `rows` of the file, of which the fullest is first.

    They are thinner and fewer where they would not fit the `budget` together, but there is always one.
    """
    depth = plan.grid.depth
    if plan.is_central_slice:
        return [plan.slices]

    def around(some_rows: list[int], size: int) -> range:
        slices = sample_footprints(plan, some_rows)[0].slices
        first = min(max(slices[len(slices) // 2] - size // 2, 0), depth - size)
        return range(first, first + size)

    def memory(slab: range) -> float:
        return slab_memory(plan, source, slab, float("inf")).peak_bytes

    thickness = min(thickness, depth)
    while thickness > 1 and memory(around(rows, thickness)) > budget:
        thickness //= 2
    slabs = [around(rows, thickness)]
    widest = _MOST_OVERLAP * len(plan.footprint(slabs[0]).slices)
    for slab in (around([row], thickness) for row in rows):
        is_apart = all(abs(slab.start - other.start) >= thickness for other in slabs)
        is_cheap = len(plan.footprint(slab).slices) <= widest and sum(map(memory, [*slabs, slab])) <= budget
        if len(slabs) < most and is_apart and is_cheap:
            slabs.append(slab)
    return slabs
