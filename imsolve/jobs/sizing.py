"""Fit a job's slabs and workers into the memory limit, from the scan's headers alone."""

from __future__ import annotations

import math
from dataclasses import replace

from ..files.limits import PROCESS_BYTES, check_memory, usable_bytes
from ..scans.scan_file import ScanFile
from .job import Job
from .slab import layout_of

_PER_SLICE = 4000  # Bytes of the list of slabs and of the record.
_BINNINGS = (2, 3, 4, 6, 8)
_MOST_OVERLAP = 4  # Slices solved for each one that is kept.


def worker_bytes(memory_limit: float, workers: int) -> float:
    """For each of so many slabs at once on one machine. Several also need their processes, and the client."""
    return (usable_bytes(memory_limit) - (workers + 1) * PROCESS_BYTES * (workers > 1)) / workers


def affordable_workers(job: Job, file: ScanFile, slab: int, workers: int, memory_limit: float) -> int:
    layout = layout_of(job, file)
    while (
        workers > 1 and layout.slab_bytes(file, slab, budget := worker_bytes(memory_limit, workers)) > budget
    ):
        workers -= 1
    return workers


def sized(
    job: Job, file: ScanFile, memory_limit: float, workers: int = 1, device_bytes: float = math.inf
) -> Job:
    """`job` with its size and its slab, or a refusal if it would not fit. Slabs shrink to let `workers`
    run."""
    settings, layout = job.settings, layout_of(job, file)
    slices = len(layout.slices)
    check_memory(
        _PER_SLICE * slices,
        memory_limit,
        f"{file.path}: keeping track of {slices:.3g} slices",
        "pick some with --slices, or ",
    )
    workers = affordable_workers(job, file, min(settings.slab or 1, slices), workers, memory_limit)
    budget = worker_bytes(memory_limit, workers)
    sizes = [min(settings.slab, slices)] if settings.slab else layout.slab_sizes(workers)
    fitting = (
        size for size in sizes if device_bytes == math.inf or layout.device_bytes(size) <= device_bytes
    )
    slab = next((size for size in fitting if layout.slab_bytes(file, size, budget) <= budget), sizes[-1])
    task = (
        f"{file.path}: reconstructing {slab} slice(s) of {layout.field} x {layout.field} pixels from "
        f"{file.views} views"
    )
    remedy = "lower --size, raise --bin, or "
    if file.is_cone(settings.slices) and settings.method == "tv":
        task, remedy = task + ", with all the slices that their rays cross,", "take --method fbp, " + remedy
    check_memory(layout.slab_bytes(file, slab, budget), memory_limit, task, remedy)
    if device_bytes < math.inf and (needed := layout.device_bytes(slab)) > device_bytes:
        raise MemoryError(
            f"{task} needs about {needed / 1e9:.3g} GB of the GPU's memory, which has "
            f"{device_bytes / 1e9:.3g} GB to spare; {remedy}take --device cpu"
        )
    return replace(job, settings=replace(settings, size=layout.size, slab=slab))


def least_binning(job: Job, file: ScanFile, memory_limit: float, device_bytes: float = math.inf) -> int:
    """With which TV of a cone-beam volume fits, in slabs that are not mostly overlap; or else 1."""
    for binning in (1, *_BINNINGS):
        try:
            fitted = sized(
                replace(job, settings=replace(job.settings, binning=binning)),
                file,
                memory_limit,
                1,
                device_bytes,
            )
        except (MemoryError, ValueError):
            continue
        layout = layout_of(fitted, file)
        parts = layout.parts(fitted.settings.slab or 1)
        if len(parts) == 1 or sum(map(layout.solved_slices, parts.values())) <= _MOST_OVERLAP * len(
            layout.slices
        ):
            return binning
    return 1
