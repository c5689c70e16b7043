"""Choose a few slabs that are like the whole volume, to train or to measure on."""

from __future__ import annotations

from ...scans.source import Source
from ..plan import Plan
from .computing import sample_footprints
from .sizing import slab_memory

_MOST_OVERLAP = 2  # A further slab is taken only if it needs at most so many times the first one's slices.


def sample_slabs(
    plan: Plan, source: Source, rows: list[int], thickness: int, most: int, budget: float
) -> list[range]:
    """Return up to `most` slabs that lie apart, near these `rows` of the file, of which the fullest is first.

    They are thinner and fewer where they would not fit the `budget` together, but there is always one.
    """
    depth = plan.grid.depth
    if plan["slices"] == "central":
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
