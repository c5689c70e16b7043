"""Settle what a job leaves open. The centre and the weight are found once, on sample slices."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ..files.limits import PROCESS_BYTES, check_memory, usable_bytes
from ..scans import Scan, choose_tv_weight, find_offset
from ..scans.memory import solving_bytes
from ..scans.reading import ScanFile, as_range
from .job import Job, Settings
from .slab import data_weights, prepared

_SLAB = 8  # The projector's lanes.
_CANDIDATES, _SAMPLES = 5, 2
_PER_SLICE = 4000  # Bytes of the list of slabs and of the record.


def slab_bytes(file: ScanFile, settings: Settings, slab: int) -> int:
    bins = file.bins // settings.binning
    rays, solved = bins * len(range(0, file.views, settings.view_step)), slab + 2 * halo(settings)
    solving = solving_bytes(solved, (settings.size or bins) ** 2, rays)
    return file.held_bytes + max(solving, file.reading_bytes(solved))


def machine_bytes(file: ScanFile, settings: Settings, slab: int, workers: int) -> float:
    """For so many slabs at once on one machine. Several also need their processes, and the client."""
    return workers * slab_bytes(file, settings, slab) + (workers + 1) * PROCESS_BYTES * (workers > 1)


def sized(job: Job, file: ScanFile, memory_limit: float, workers: int = 1) -> Job:
    """`job` with the settings that the file's headers decide, or a refusal if it would not fit.

    Slabs shrink so that `workers` of them fit at once.
    """
    settings, slices = job.settings, len(as_range(file.choose(job.settings.slices)))
    if settings.binning > file.bins:
        raise ValueError(f"binning is {settings.binning}, but there are only {file.bins} bins")
    if settings.loss == "poisson" and file.metadata.values != "counts":
        raise ValueError(f"{file.path} holds line integrals, but the Poisson loss needs counts")
    if settings.tv_3d and slices == 1:
        raise ValueError("3D TV needs more than one slice")
    check_memory(
        _PER_SLICE * slices,
        memory_limit,
        f"{file.path}: keeping track of {slices:.3g} slices",
        "pick some with --slices, or ",
    )
    size, slab = settings.size or file.bins // settings.binning, min(settings.slab or _SLAB, slices)
    workers = affordable_workers(file, settings, settings.slab or 1, workers, memory_limit)
    while (
        settings.slab is None
        and slab > 1
        and machine_bytes(file, settings, slab, workers) > usable_bytes(memory_limit)
    ):
        slab //= 2
    task = f"{file.path}: reconstructing {slab} slice(s) of {size} x {size} pixels from {file.views} views"
    check_memory(slab_bytes(file, settings, slab), memory_limit, task, "lower --size, raise --bin, or ")
    # With no flat field, each bin's own gain is still in the data.
    stripes = (
        file.metadata.values == "counts" and not file.has_flat_field and file.metadata.air_columns is not None
    )
    stripes = stripes if settings.stripes is None else settings.stripes
    return Job(job.scan, file.metadata, replace(settings, size=size, slab=slab, stripes=stripes))


def affordable_workers(
    file: ScanFile, settings: Settings, slab: int, workers: int, memory_limit: float
) -> int:
    while workers > 1 and machine_bytes(file, settings, slab, workers) > usable_bytes(memory_limit):
        workers -= 1
    return workers


def planned(job: Job, file: ScanFile, say: Callable[[str], Any], progress: bool | None) -> Job:
    """A `sized` job with its detector offset, pixel size and weight."""
    settings = job.settings
    sample = _sample(file, as_range(file.choose(settings.slices)), min(_SAMPLES, settings.slab or 1))
    say(str(sample))
    for note in file.notes:
        say(note)
    file.warn(sample)
    if sample.detector_offset is None:
        found = find_offset(sample)
        sample = replace(sample, detector_offset=found or 0.0)
        unknown = "these views cannot show the centre of rotation, so the detector's middle is taken; "
        say(unknown + "--centre says otherwise" if found is None else "found " + str(sample).splitlines()[-1])
    metadata = replace(job.metadata, detector_offset=sample.detector_offset)
    scan = prepared(sample, settings)
    settings = replace(settings, pixel_size=settings.pixel_size or scan.pixel_size)
    operator = scan.operator(settings.size, settings.pixel_size)
    say(
        f"image of {settings.size} x {settings.size} pixels of {settings.pixel_size:.5g} {scan.unit}, from "
        f"{len(scan.angles)} views of {scan.bins} bins" + (", stripes suppressed" if settings.stripes else "")
    )
    _warn_if_cropped(scan, operator)
    if settings.method == "tv" and settings.tv == "auto":
        weight = choose_tv_weight(
            operator,
            scan.sinogram,
            data_weights(scan, settings),
            non_negative=settings.non_negative,
            loss=settings.loss,
            progress=progress,
        )
        settings = replace(settings, tv=weight)
        say(f"chose the TV weight {weight:.4g}")
    return Job(job.scan, metadata, settings)


def _sample(file: ScanFile, slices: range, count: int) -> Scan:
    """Of some evenly spread slices, those with the most in them."""
    scans: list[Scan] = []
    for share in np.unique((np.arange(_CANDIDATES) + 0.5) * len(slices) // _CANDIDATES):
        scans.append(file.read(slices[int(share)]))
        scans = sorted(scans, key=lambda scan: -float(np.var(scan.sinogram)))[:count]
    weights = np.stack(
        [np.ones_like(scan.sinogram) if scan.weights is None else scan.weights for scan in scans]
    )
    if not weights.any():
        raise ValueError(f"{file.path}: every ray is dead, saturated or NaN; check the flat and the dark")
    is_weighted = any(scan.weights is not None for scan in scans)
    sinogram = np.stack([scan.sinogram for scan in scans])
    return replace(scans[0], sinogram=sinogram, weights=weights if is_weighted else None)


def _warn_if_cropped(scan: Scan, operator: Any) -> None:
    misses = operator(np.ones(operator.in_shape)) == 0
    energy = np.square(scan.sinogram - np.percentile(scan.sinogram, 1))
    if np.sum(energy * misses) > 0.02 * energy.sum():
        warnings.warn(
            "the object is larger than the image, which will spoil it; raise --size or --pixel-size",
            stacklevel=2,
        )


def halo(settings: Settings) -> int:
    """Slices on either side of a slab that are solved with it, so that 3D TV leaves no seam."""
    return 4 if settings.tv_3d else 0
