"""The memory and the disk that exact TV takes when the solver's state is kept by slabs."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

from ...scans.geometry.base import Footprint
from .iterative import Iterative

# These are bytes for a voxel: of the state (x, TV's three duals, Aᵀy, and the last x that was checked, with
# a little for samples), and of a slab that is being worked on.
_STATE, _WORK = 24.5, 28
# These are bytes for a ray: of b, its weight and y; of a block's projections; of the views that the
# projector lays out together; and of those in which the dual step is under way.
_STORED, _PROJECTED, _LAID_OUT, _STEPPED = 12, 8, 16, 60
_LAID_OUT_VIEWS, _STEPPED_RAYS = 24, 2**19
_MOST_FOR_RAYS = 0.75  # If the rays take more than this share of the memory, the subsets shrink.
_USABLE = 0.8  # Only this share of the budget is used, since the allocator keeps some of what is freed.
_MOST_HALO = 8
_ROWS_FOR_HALO = 3.5  # Each row of halo lies on both sides, and is copied for the next slab.
_LEAST_WORK = 0.25  # The state stays in memory if this share of it fits there once more.


class Sizes(NamedTuple):
    """A slab has up to `rows` rows of the volume, and `halo` more on either side."""

    least_subsets: int
    rows: int
    halo: int
    is_on_disk: bool
    are_rays_on_disk: bool
    disk_bytes: float


@dataclass(frozen=True)
class BySlabs(Iterative):
    """The default solve of a cone beam's whole volume, with a state that is never all in memory."""

    #: With fewer subsets, one block of rays would not fit the memory.
    least_subsets: int


def slabwise_sizes(
    footprint: Footprint,
    side: int,
    bins: int,
    subsets: int | None,
    budget: float,
    shards: int,
    is_device: bool,
) -> Sizes | None:
    """Return the sizes for `budget` bytes in each of the `shards`, or None if nothing fits.

    With `is_device` the budget is a GPU's, which also holds the rays if they fit.
    """
    budget *= 1 if is_device else _USABLE
    views, in_view = len(footprint.views), len(footprint.rows) * bins
    in_row, rays = len(footprint.slices) * side, views * in_view

    def for_rays(count: int) -> float:
        block = math.ceil(views / count) * in_view
        laid_out = min(block, max(_LAID_OUT_VIEWS * in_view, 4 * _STEPPED_RAYS))
        return _PROJECTED * block + _LAID_OUT * laid_out + _STEPPED * min(block, max(in_view, _STEPPED_RAYS))

    counts = [subsets] if subsets else range(1, views + 1)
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
