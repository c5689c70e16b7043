"""Reconstruct some slices of a planned job. This is what a worker runs."""

from __future__ import annotations

import functools
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..priors import TV, NonNegative
from ..run.result import Status
from ..scans import Scan
from ..scans.metadata import ScanMetadata
from ..scans.reading import described_scan, open_scan
from ..solving import solve
from .job import Job, Settings

_ALREADY_CHECKED = 1e9  # GB. Planning has held the job against the user's limit.
_RECORD_EVERY = 3  # Enough for the preview's curve.


class Slab(NamedTuple):
    images: Any  # (slices, rows, columns)
    report: dict[str, Any]


def prepared(scan: Scan, settings: Settings) -> Scan:
    scan = scan.without_stripes() if settings.stripes else scan
    return scan.binned(settings.binning).every(settings.view_step)


def data_weights(scan: Scan, settings: Settings) -> Any:
    if scan.weights is None or settings.weighted or settings.loss == "poisson":
        return scan.weights
    return (scan.weights > 0).astype(np.float32) if scan.masked else None


def read_prepared(job: Job, slices: range | int) -> Scan:
    with open_scan(job.scan, job.metadata, _ALREADY_CHECKED) as file:
        return prepared(file.read(slices), job.settings)


def reconstruct_slab(
    job: Job, slices: range, kept: slice, checkpoint: Path | None = None, progress: bool | None = False
) -> Slab:
    """Solve `slices`, and return the `kept` ones of them."""
    with open_scan(job.scan, job.metadata, _ALREADY_CHECKED) as file:
        scan, digests = file.read_with_digests(slices)
    settings, operator = job.settings, operator_of(job.metadata, job.settings, scan.bins)
    scan = prepared(scan, settings)
    weights = data_weights(scan, settings)
    report: dict[str, Any] = {
        "masked_rays": 0 if scan.weights is None else int(np.sum(scan.weights[kept] == 0)),
        "digests": digests,
    }
    if settings.method == "fbp" or (weights is not None and not weights.any()):
        return Slab(operator.fbp(scan.sinogram, settings.filter)[kept], report)
    result = solve(
        operator,
        scan.sinogram,
        [TV(float(settings.tv), 3 if settings.tv_3d else 2), *[NonNegative()] * settings.non_negative],
        settings.solver,
        settings.subsets,
        settings.epochs,
        settings.tol,
        weights=weights,
        seed=settings.seed,
        loss=settings.loss,
        checkpoint=checkpoint,
        progress=progress,
        record_every=_RECORD_EVERY,
    )
    if result.status == Status.DIVERGED:
        raise ArithmeticError(
            f"{result.solver.name} diverged on the slices from {slices[0]}; try --solver auto"
        )
    report |= {"status": result.status, "passes": result.passes, "seconds": result.seconds}
    history = {"passes": result.history.passes, "objective": result.history.objective}
    return Slab(
        result.x[kept], report | {"solver": repr(result.solver), "reason": result.reason, "history": history}
    )


@functools.lru_cache(maxsize=1)
def operator_of(known: ScanMetadata, settings: Settings, bins: int) -> Any:
    """Built once in each process. It depends on these arguments alone, and on no file."""
    blank = described_scan(known, np.zeros((len(known.angles or ()), bins), np.float32))
    return (
        blank.binned(settings.binning).every(settings.view_step).operator(settings.size, settings.pixel_size)
    )
