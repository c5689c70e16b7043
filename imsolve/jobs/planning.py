"""Settle what a job leaves open. The axis and the weight are found once, on a small part of the scan."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ..files.limits import MEMORY_LIMIT
from ..scans import Scan, choose_tv_weight
from ..scans.angles import covered_arc
from ..scans.inference import central_row
from ..scans.scan_file import ScanFile, as_range
from .calibrating import calibrated
from .fit_check import coarse_misfit, warn_of_misfit
from .job import Job, Settings
from .knowledge import with_field, with_material
from .sizing import least_binning, sized
from .slab import layout_of

_CANDIDATES, _DISC_CANDIDATES, _SAMPLES = 5, 25, 2
_AMPLE_RAYS = 50_000  # With so many, one slice shows the best weight as well as two.
_LIMITED_ARC = np.deg2rad(140)
_VOLUME_TOLERANCE = 1e-2  # It leaves a volume within about 1% of the minimiser.


def planned(
    asked: Job,
    file: ScanFile,
    memory_limit: float,
    workers: int,
    say: Callable[[str], Any],
    progress: bool | None,
    device_bytes: float = math.inf,
) -> Job:
    """With its axis, its grid, its slab and its weight."""
    job, rows = surveyed(asked, file, memory_limit, say)
    job = _fitted(job, file, memory_limit, workers, device_bytes)
    layout, is_cone = layout_of(job, file), file.is_cone(job.settings.slices)
    settings, fan = replace(job.settings, pixel_size=layout.pixel_size), layout.detector.fan
    is_ample = len(fan.angles) * fan.bins >= _AMPLE_RAYS
    rows = rows[: _SAMPLES if is_cone else 1 if is_ample else min(_SAMPLES, settings.slab or 1)]
    shape = " x ".join(map(str, layout.grid.shape[-3 if is_cone else -2 :]))
    say(
        f"{'volume' if is_cone else 'image'} of {shape} {'voxels' if is_cone else 'pixels'} of "
        f"{layout.pixel_size:.5g} {fan.unit}, from "
        f"{len(fan.angles)} views of {fan.bins} bins"
        + ", stripes suppressed" * bool(settings.stripes)
        + ", with directional TV" * bool(settings.directional)
    )
    warn_of_misfit(coarse_misfit(layout, file, job.metadata, rows), file)
    if settings.method == "tv" and settings.tv == "auto":
        weight = choose_tv_weight(
            *layout.sample_problem(file, rows),
            non_negative=False,
            loss=settings.loss,
            progress=progress,
            constraints=layout.constraints(),
        )
        settings = replace(settings, tv=weight)
        say(f"chose the TV weight {weight:.4g}")
    return replace(job, settings=settings)


def surveyed(
    asked: Job, file: ScanFile, memory_limit: float, say: Callable[[str], Any]
) -> tuple[Job, list[int]]:
    """The job with its axis and all that is found of its object; and some rows, the fullest first."""
    settings, is_cone = _with_values(asked.settings, file), file.is_cone(asked.settings.slices)
    among = range(file.slices) if is_cone else as_range(file.choose(settings.slices))
    rows, stack = _spread(
        file, among, _DISC_CANDIDATES if settings.support == "disc" else _CANDIDATES, settings
    )
    sample = replace(stack, sinogram=stack.sinogram[:_SAMPLES])
    say(
        str(sample)
        .replace("fan beam", "cone beam")
        .replace(" degrees, ", f" degrees, {file.slices} rows and ")
        if is_cone
        else str(sample)
    )
    for note in file.notes:
        say(note)
    file.warn(sample)
    known = calibrated(file, settings, sample, memory_limit, say)
    layout = layout_of(Job(asked.scan, known, replace(settings, field=None, disc=None)), file)
    fan, centre = layout.detector.fan, central_row(known, file.slices)
    stack = replace(fan, sinogram=stack.binned(settings.binning).every(settings.view_step).sinogram)
    nearest = min(range(min(_SAMPLES, len(rows))), key=lambda at: is_cone * abs(rows[at] - centre))
    settings = with_material(layout, stack, replace(fan, sinogram=stack.sinogram[nearest]), say)
    layout, stack = (
        layout_of(Job(asked.scan, known, settings), file),
        stack.without_hardening(float(settings.beam_hardening)),
    )
    return Job(asked.scan, known, with_field(layout, stack, len(rows) == len(among), say)), rows


def _fitted(job: Job, file: ScanFile, memory_limit: float, workers: int, device_bytes: float) -> Job:
    """`sized`; if need be with a narrower field than the object has."""
    wanted = field = job.settings.field or 0
    while True:
        try:
            fitted = sized(
                replace(job, settings=replace(job.settings, field=field)),
                file,
                memory_limit,
                workers,
                device_bytes,
            )
            break
        except MemoryError:
            if field <= (job.settings.size or 0):
                raise
            field -= 2 * max(field // 20, 1)
    if field < wanted:
        warnings.warn(
            f"the object is larger than the image, and its {wanted} x {wanted} pixels do not fit the "
            "memory limit, "
            "which will spoil the image's rim; raise --memory-limit or --pixel-size",
            stacklevel=2,
        )
    return fitted


def with_volume_defaults(
    job: Job, file: ScanFile, memory_limit: float, stated: set[str], device_bytes: float = math.inf
) -> Job:
    """For TV of a cone beam. Only a user who has said nothing of the grid or the memory gets a coarser
    one."""
    settings = job.settings if "tol" in stated else replace(job.settings, tol=_VOLUME_TOLERANCE)
    is_open = memory_limit == MEMORY_LIMIT and not stated & {
        "binning",
        "size",
        "pixel_size",
        "slices",
        "slab",
    }
    if is_open and (binning := least_binning(job, file, memory_limit, device_bytes)) > 1:
        settings = replace(settings, binning=binning)
        warnings.warn(
            f"TV of the whole scan does not fit the memory limit of {memory_limit:g} GB"
            f"{' or the GPU' * (device_bytes < math.inf)}, so it is binned by {binning};"
            " --method fbp keeps the full resolution, and --bin or --memory-limit says otherwise",
            stacklevel=5,
        )
    return replace(job, settings=settings)


def _with_values(settings: Settings, file: ScanFile) -> Settings:
    known = file.metadata
    if settings.loss == "poisson" and known.values != "counts":
        raise ValueError(f"{file.path} holds line integrals, but the Poisson loss needs counts")
    # With no flat field, each bin's own gain is still in the data.
    stripes = known.values == "counts" and not file.has_flat_field and known.air_columns is not None
    is_flat = not (settings.tv_3d or file.is_cone(settings.slices))
    if settings.directional and not is_flat:
        raise ValueError("directional TV is for single slices, not for a cone beam or --tv-3d")
    if settings.directional is None:
        is_limited = covered_arc(np.array(known.angles))[1] < _LIMITED_ARC and settings.method == "tv"
        settings = replace(
            settings, directional=is_flat and bool(is_limited) and bool(settings.support or settings.upper)
        )
    return replace(settings, stripes=stripes if settings.stripes is None else settings.stripes)


def _spread(file: ScanFile, slices: range, count: int, settings: Settings) -> tuple[list[int], Scan]:
    """Some evenly spread slices, from the one with the most in it."""
    found, has_rays = {}, False
    for share in np.unique((np.arange(count) + 0.5) * len(slices) // count):
        scan = file.read(slices[int(share)])
        found[slices[int(share)]] = (scan.without_zingers() if settings.zingers else scan).sinogram
        has_rays = has_rays or scan.weights is None or bool(scan.weights.any())
    if not has_rays:
        raise ValueError(f"{file.path}: every ray is dead, saturated or NaN; check the flat and the dark")
    rows = sorted(found, key=lambda row: -float(np.var(found[row])))
    return rows, replace(scan, sinogram=np.stack([found[row] for row in rows]), weights=None)
