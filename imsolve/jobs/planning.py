"""Settle what a job leaves open. The axis and the weight are found once, on a small part of the scan."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ..files.limits import MEMORY_LIMIT
from ..scans import Scan, choose_tv_weight
from ..scans.scan_file import ScanFile, as_range
from .calibrating import calibrated
from .job import Job, Settings
from .sizing import least_binning, sized
from .slab import layout_of

_CANDIDATES, _SAMPLES = 5, 2
_VOLUME_TOLERANCE = 1e-2  # It leaves a volume within about 1% of the minimiser.


def planned(
    asked: Job,
    file: ScanFile,
    memory_limit: float,
    workers: int,
    say: Callable[[str], Any],
    progress: bool | None,
) -> Job:
    """With its axis, its grid, its slab and its weight."""
    settings, known, is_cone = (
        _with_values(asked.settings, file),
        file.metadata,
        file.is_cone(asked.settings.slices),
    )
    job = sized(Job(asked.scan, known, settings), file, memory_limit, workers)
    among = range(file.slices) if is_cone else as_range(file.choose(settings.slices))
    rows, sample = _sample(file, among, _SAMPLES if is_cone else min(_SAMPLES, job.settings.slab or 1))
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
    job = sized(
        Job(asked.scan, calibrated(file, settings, sample, memory_limit, say), settings),
        file,
        memory_limit,
        workers,
    )
    layout = layout_of(job, file)
    settings, fan = replace(job.settings, pixel_size=layout.pixel_size), layout.detector.fan
    shape = " x ".join(map(str, layout.grid.shape[-3 if is_cone else -2 :]))
    say(
        f"{'volume' if is_cone else 'image'} of {shape} {'voxels' if is_cone else 'pixels'} of "
        f"{layout.pixel_size:.5g} {fan.unit}, from "
        f"{len(fan.angles)} views of {fan.bins} bins" + (", stripes suppressed" if settings.stripes else "")
    )
    if not is_cone:
        _warn_if_cropped(*layout.sample_problem(file, rows)[:2])
    if settings.method == "tv" and settings.tv == "auto":
        problem = layout.sample_problem(file, rows)
        weight = choose_tv_weight(
            *problem, non_negative=settings.non_negative, loss=settings.loss, progress=progress
        )
        settings = replace(settings, tv=weight)
        say(f"chose the TV weight {weight:.4g}")
    return replace(job, settings=settings)


def with_volume_defaults(job: Job, file: ScanFile, memory_limit: float, stated: set[str]) -> Job:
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
    if is_open and (binning := least_binning(job, file, memory_limit)) > 1:
        settings = replace(settings, binning=binning)
        warnings.warn(
            f"TV of the whole scan does not fit the memory limit of {memory_limit:g} GB, so it is binned by "
            f"{binning}; --method fbp keeps the full resolution, and --bin or --memory-limit says otherwise",
            stacklevel=5,
        )
    return replace(job, settings=settings)


def _with_values(settings: Settings, file: ScanFile) -> Settings:
    known = file.metadata
    if settings.loss == "poisson" and known.values != "counts":
        raise ValueError(f"{file.path} holds line integrals, but the Poisson loss needs counts")
    # With no flat field, each bin's own gain is still in the data.
    stripes = known.values == "counts" and not file.has_flat_field and known.air_columns is not None
    return replace(settings, stripes=stripes if settings.stripes is None else settings.stripes)


def _sample(file: ScanFile, slices: range, count: int) -> tuple[list[int], Scan]:
    """Of some evenly spread slices, those with the most in them."""
    found: dict[int, Scan] = {}
    for share in np.unique((np.arange(_CANDIDATES) + 0.5) * len(slices) // _CANDIDATES):
        found[slices[int(share)]] = file.read(slices[int(share)])
        found = dict(sorted(found.items(), key=lambda item: -float(np.var(item[1].sinogram)))[:count])
    scans = list(found.values())
    if not any(scan.weights is None or scan.weights.any() for scan in scans):
        raise ValueError(f"{file.path}: every ray is dead, saturated or NaN; check the flat and the dark")
    return list(found), replace(scans[0], sinogram=np.stack([scan.sinogram for scan in scans]), weights=None)


def _warn_if_cropped(operator: Any, sinogram: Any) -> None:
    misses = operator(np.ones(operator.in_shape)) == 0
    energy = np.square(sinogram - np.percentile(sinogram, 1))
    if np.sum(energy * misses) > 0.02 * energy.sum():
        warnings.warn(
            "the object is larger than the image, which will spoil it; raise --size or --pixel-size",
            stacklevel=2,
        )
