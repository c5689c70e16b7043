"""Cut a volume into slabs that fit the memory, from the scan's headers alone."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ...base.limits import PROCESS_BYTES, check_memory, data_bytes, library_bytes, usable_bytes, usable_cores
from ...scans.corrected_rays import VALUES_AT_ONCE
from ...scans.geometry.base import Footprint
from ...scans.source import Source
from ...scans.steps.pipeline import Window
from ..findings import Found
from ..methods.by_slabs import BySlabs, Sizes, slabwise_sizes
from ..methods.iterative import Iterative
from ..plan import Plan
from ..settings import Settings

_PER_SLICE = 4000  # These bytes are for the list of slabs and for the record.
_BINNINGS = (2, 3, 4, 6, 8)
_MOST_OVERLAP = 4  # At most this number of slices should be solved for each one that is kept.
_SAMPLED_SLABS = 33
_READING_SECONDS = 15e-9  # Reading one value takes roughly this long.
_FIXED_SECONDS = 8  # They go on loading the libraries, the survey and the preview.
_SEARCH_SOLVES = 6  # Finding the weight costs about this many solves of its sample.


class Resources(NamedTuple):
    """What one machine offers: a `memory_limit` in GB, and each worker's share of a GPU's memory."""

    memory_limit: float
    workers: int = 1
    device_bytes: float = math.inf
    #: Where this process may solve: the samples that planning takes, and a volume by slabs.
    device: str = "cpu"
    disk_bytes: float = math.inf
    #: How many such machines a cluster has.
    machines: int = 1
    #: Whether the solver's state may be kept by slabs.
    allows_slabwise: bool = True

    @property
    def slab_budget(self) -> float:
        """The bytes for each slab that is under way. Workers also need their processes, and the client's."""
        if self.workers == 1:
            return data_bytes(self.memory_limit, library_bytes(self.memory_limit))
        return (usable_bytes(self.memory_limit) - (self.workers + 1) * PROCESS_BYTES) / self.workers


class SlabMemory(NamedTuple):
    peak_bytes: float
    #: Whether the slab's rays must wait on disk for that.
    spills: bool
    #: What is left of the budget while they are read.
    spare_for_reading: float = 0


def slab_memory(plan: Plan, source: Source, slab: range, budget: float) -> SlabMemory:
    """Return the memory that a slab takes. Its rays spill to disk where that helps it to stay in `budget`."""
    footprint = plan.footprint(slab)
    if not footprint.views:
        return SlabMemory(0, False)
    early, late = plan.pipeline.split()
    held_rows = late.input_rows(footprint.rows)
    if footprint.rows.step > held_rows.step:  # Rows that lie far apart are held with their own halos.
        held_rows = range(len(footprint.rows) * len(late.input_rows(footprint.rows[:1])))
    held = len(held_rows) * len(footprint.views) * plan.geometry.bins
    rows, views = early.windows(Window(footprint.rows[:1], footprint.views))[0]
    reading = source.reading_bytes(len(rows), views[-1] + 1 - views[0])
    correcting = late.bytes_per_value * min(held, VALUES_AT_ONCE)
    computing = plan.method.memory(plan.geometry, plan.grid, footprint)
    if plan.method.reach is not None:  # A solver gets a copy of the rays and of their weights.
        while_reading = source.held_bytes + 8 * held + max(reading, correcting)
        return SlabMemory(max(source.held_bytes + computing, while_reading), False, budget - while_reading)
    least = source.held_bytes + max(reading, computing + correcting)
    spills = least + 4 * held > budget
    in_memory = 0 if spills else 4 * held
    return SlabMemory(least + in_memory, spills, budget - source.held_bytes - reading - in_memory)


def rows_to_hold(plan: Plan, source: Source, footprint: Footprint, spare_bytes: float) -> range | None:
    """Return a footprint's stored rows if they should be read in one go, so that each file opens once."""
    if footprint.rows.step > 1 or len(footprint.views) < plan.geometry.views:
        return None
    rows = plan.pipeline.input_rows(footprint.rows)
    return rows if source.gains_by_holding and 2 * source.stored_bytes(len(rows)) <= spare_bytes else None


def _some_slabs(plan: Plan, size: int) -> list[range]:
    """Return slabs of this size from all over the volume, since those far from its middle may need more."""
    slices = plan.slices
    numbers = np.unique(np.linspace(0, (len(slices) - 1) // size, _SAMPLED_SLABS).round().astype(int))
    return [slices[number * size : (number + 1) * size] for number in numbers.tolist()]


def peak_bytes(plan: Plan, source: Source, size: int, budget: float) -> float:
    return max(slab_memory(plan, source, slab, budget).peak_bytes for slab in _some_slabs(plan, size))


def _device_bytes(plan: Plan, size: int) -> float:
    return max(
        plan.method.memory(plan.geometry, plan.grid, footprint)
        for footprint in map(plan.footprint, _some_slabs(plan, size))
    )


def _fits(plan: Plan, source: Source, size: int, resources: Resources) -> bool:
    fits_device = resources.device_bytes == math.inf or _device_bytes(plan, size) <= resources.device_bytes
    return fits_device and peak_bytes(plan, source, size, resources.slab_budget) <= resources.slab_budget


def _has_slabwise_solver(plan: Plan) -> bool:
    """Return whether the job is one for `run.slabwise`. A smaller `slab` asks for slabs that stand alone."""
    method = plan.method
    if not isinstance(method, Iterative) or plan.geometry.has_independent_rows:
        return False
    is_whole = plan.slices.step == 1 and (plan.settings.slab or math.inf) >= len(plan.slices)
    return (
        is_whole
        and method.is_usual
        and plan.settings.support is None
        and bool(plan.footprint(plan.slices).views)
    )


def slabwise_sizes_for(plan: Plan, resources: Resources, subsets: int | None = None) -> Sizes | None:
    """With workers, the client needs a share of the memory too, for the rays."""
    workers, is_device = resources.workers, resources.device_bytes < math.inf
    budget = resources.slab_budget * (workers / (workers + 1) if workers > 1 else 1)
    shards = workers * resources.machines
    sizes = plan.footprint(plan.slices), plan.grid.side, plan.geometry.bins, subsets or plan.settings.subsets
    return slabwise_sizes(*sizes, resources.device_bytes if is_device else budget, shards, is_device)


def choose_slabwise(plan: Plan, source: Source, resources: Resources) -> Sizes | None:
    """Return the sizes if the solver's state should be kept by slabs, and can be."""
    if not (resources.allows_slabwise and _has_slabwise_solver(plan)):
        return None
    resources = with_workers_that_fit(plan.updated(Found(slabwise=1)), source, 1, resources)
    is_alone = resources.workers == resources.machines == 1
    if is_alone and not isinstance(plan.method, BySlabs) and _fits(plan, source, len(plan.slices), resources):
        return None
    sizes = slabwise_sizes_for(plan, resources)
    can_read = source.held_bytes + source.reading_bytes(1, source.views) <= resources.slab_budget
    return sizes if sizes and can_read and sizes.disk_bytes <= resources.disk_bytes else None


def with_workers_that_fit(plan: Plan, source: Source, size: int, resources: Resources) -> Resources:
    """Return the resources with only as many workers as slabs of this size leave room for."""
    while resources.workers > 1:
        budget = resources.slab_budget
        if isinstance(plan.method, BySlabs):
            is_enough = budget > 0 and slabwise_sizes_for(plan, resources) is not None
        else:
            is_enough = peak_bytes(plan, source, size, budget) <= budget
        if is_enough:
            break
        resources = resources._replace(workers=resources.workers - 1)
    return resources


def choose_slab_size(plan: Plan, source: Source, resources: Resources) -> int:
    """Return the plan's own slab size or else the best one, or refuse the job if it does not fit.

    Slabs shrink to let all workers run.
    """
    count, limit = len(plan.slices), resources.memory_limit
    tracking = f"{source.path}: keeping track of {count:.3g} slices"
    check_memory(_PER_SLICE * count, limit, tracking, "pick some with --slices, or ")
    if choose_slabwise(plan, source, resources):
        return count
    plan = plan.in_memory()
    resources = with_workers_that_fit(plan, source, min(plan.settings.slab or 1, count), resources)
    budget = resources.slab_budget
    sizes = (
        [min(slab, count)]
        if (slab := plan.settings.slab)
        else plan.method.slab_sizes(plan.geometry, count, resources.workers)
    )
    if (size := next((size for size in sizes if _fits(plan, source, size, resources)), None)) is not None:
        return size
    size, side = sizes[-1], plan.grid.side
    task = (
        f"{source.path}: reconstructing {size} slice(s) of {side} x {side} pixels from {source.views} views"
    )
    remedy = "lower --size, raise --bin, or "
    if solves_overlapping_slabs(plan):
        task += ", with all the slices that their rays cross,"
        remedy = f"take --method fbp, {remedy}" if plan.geometry.is_circular else remedy
        remedy = f"take --rounds 1, {remedy}" if plan.method.is_analytic else remedy
        remedy = disk_remedy(plan, source, resources._replace(allows_slabwise=True)) + remedy
    check_memory(peak_bytes(plan, source, size, budget), limit, task, remedy, library_bytes(limit))
    raise MemoryError(
        f"{task} needs about {_device_bytes(plan, size) / 1e9:.3g} GB of the GPU's memory, which has "
        f"{resources.device_bytes / 1e9:.3g} GB to spare; {remedy}take --device cpu"
    )


def disk_remedy(plan: Plan, source: Source, resources: Resources) -> str:
    """Return the start of a list of remedies, if a larger disk would let the solver's state wait there."""
    sizes = choose_slabwise(plan, source, resources._replace(disk_bytes=math.inf))
    return f"put the output on a disk with {sizes.disk_bytes / 1e9:.3g} GB to spare, " if sizes else ""


def solves_overlapping_slabs(plan: Plan) -> bool:
    """Return whether even a thin slab may need a large part of the volume."""
    return plan.method.reach is not None and not plan.geometry.has_independent_rows


def least_binning(plan: Plan, source: Source, resources: Resources) -> int:
    """Return the least binning at which the job is practical, or else 1."""
    binnings = (1, *_BINNINGS)
    return next(
        (one for one in binnings if is_practical(plan.updated(Settings(binning=one)), source, resources)), 1
    )


def is_practical(plan: Plan, source: Source, resources: Resources) -> bool:
    """Return whether the job fits, in slabs that are not mostly overlap."""
    try:
        size = choose_slab_size(plan, source, resources._replace(workers=1))
    except (MemoryError, ValueError):
        return False
    slabs = plan.with_slab(size).slabs
    solved = sum(len(plan.footprint(slab).slices) for slab in slabs)
    return len(slabs) == 1 or solved <= _MOST_OVERLAP * len(plan.slices)


def estimated_seconds(plan: Plan, source: Source) -> float:
    """Return a rough guess of the run's time on this machine's cores."""
    method, geometry = plan.method, plan.geometry
    computing = sum(method.seconds(geometry, plan.grid, plan.footprint(slab)) for slab in plan.slabs)
    if isinstance(method, Iterative) and method.weight is None:
        samples = geometry.sample_footprints(plan.grid, [geometry.rows // 2], method.reach)
        computing += _SEARCH_SOLVES * sum(method.seconds(geometry, plan.grid, one) for one in samples)
    rows = geometry.rows_to_survey(plan.slices)
    reading = _READING_SECONDS * source.stored_values(len(plan.pipeline.input_rows(rows)))
    return _FIXED_SECONDS + reading + computing / usable_cores()
