"""The memory and the disk that exact TV takes when the solver's state is kept by slabs."""

from __future__ import annotations

import math
from typing import NamedTuple

from ..plan import Plan
from .base import Iterative

# These are bytes for a voxel: of the state (x, TV's three duals, Aᵀy, and the last x that was checked, with
# a little for samples), and of a slab that is being worked on.
_STATE, _WORK = 24.5, 28
# These are bytes for a ray: of b, its weight and y; of a block's projections; of the views that the
# projector lays out together; and of those in which the dual step is under way.
_STORED, _PROJECTED, _LAID_OUT, _STEPPED = 12, 8, 16, 60
_LAID_OUT_VIEWS, _STEPPED_RAYS = 24, 2**19
_MOST_FOR_RAYS = 0.75  # Of the memory. Beyond it, the subsets are made smaller.
_USABLE = 0.8  # Of the host's budget. The allocator keeps some of what each sweep has freed.
_MOST_HALO = 8
_ROWS_FOR_HALO = 3.5  # Each row of halo lies on both sides, and is copied for the next slab.
_LEAST_WORK = 0.25  # Of the state. If so much more fits beside it, it stays in memory.


class Sizes(NamedTuple):
    """A slab has up to so many `rows` of the volume, and `halo` more on either side."""

    least_subsets: int
    rows: int
    halo: int
    is_on_disk: bool
    are_rays_on_disk: bool
    disk_bytes: float


def has_slabwise_solver(plan: Plan) -> bool:
    """Return whether the job is one for `run.slabwise`. A smaller `slab` asks for slabs that stand alone."""
    method = plan.method
    if not isinstance(method, Iterative) or plan.geometry.has_independent_rows or plan["slabwise"] is False:
        return False
    is_whole = plan.slices.step == 1 and (plan["slab"] or math.inf) >= len(plan.slices)
    is_usual = method.prior.is_plain_tv and method.loss == "least-squares" and method.solver == "auto"
    return is_whole and is_usual and plan["support"] is None and bool(plan.footprint(plan.slices).views)


def slabwise_sizes(
    plan: Plan, budget: float, shards: int = 1, subsets: int | None = None, is_device: bool = False
) -> Sizes | None:
    """Return the sizes for `budget` bytes in each of so many shards, or None if nothing fits.

    With `is_device` the budget is a GPU's, which also holds the rays if they fit.
    """
    budget *= 1 if is_device else _USABLE
    footprint, side = plan.footprint(plan.slices), plan.grid.side
    views, in_view = len(footprint.views), len(footprint.rows) * plan.geometry.bins
    in_row, rays = len(footprint.slices) * side, views * in_view

    def for_rays(count: int) -> float:
        block = math.ceil(views / count) * in_view
        laid_out = min(block, max(_LAID_OUT_VIEWS * in_view, 4 * _STEPPED_RAYS))
        return _PROJECTED * block + _LAID_OUT * laid_out + _STEPPED * min(block, max(in_view, _STEPPED_RAYS))

    counts = [subsets or plan["subsets"]] if subsets or plan["subsets"] else range(1, views + 1)
    least = next((count for count in counts if for_rays(count) <= _MOST_FOR_RAYS * budget), None)
    if least is None:
        return None
    free, state = budget - for_rays(least), _STATE * in_row * math.ceil(side / shards)
    is_on_disk = (1 + _LEAST_WORK) * state > free
    are_rays_on_disk = not is_device or is_on_disk or (1 + _LEAST_WORK) * state + _STORED * rays > free
    free -= (0 if is_on_disk else state) + (0 if are_rays_on_disk else _STORED * rays)
    rows = int(free // (_WORK * in_row))
    halo = min(max(rows // 10, 1), _MOST_HALO)
    if (own := rows - math.ceil(_ROWS_FOR_HALO * halo)) < 1:
        return None
    # What is on disk and changes is there twice, since a checkpoint holds it too.
    disk = (_STORED + 4) * rays * are_rays_on_disk + 2 * shards * state * is_on_disk
    return Sizes(least, min(own, side), halo, is_on_disk, are_rays_on_disk, disk)
