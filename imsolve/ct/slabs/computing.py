"""Read a plan's rays through its steps, and reconstruct one slab of them. This is what a worker runs."""

from __future__ import annotations

import contextlib
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...base.arguments import Array
from ...base.limits import give_back_freed_memory
from ...base.notices import warn
from ...base.warning_log import WarningLog
from ...scans.corrected_rays import UNUSABLE, CorrectedRays
from ...scans.formats.raw_scan import RawScan
from ...scans.geometry.base import Footprint
from ...scans.source import Source, open_source
from ...scans.steps.pipeline import Window
from ..methods.base import Task
from ..plan import Plan
from . import proof
from .decoded_copy import DecodedCopy
from .sizing import rows_to_hold, slab_memory
from .streaming import ReadAhead

_FULL_END = 0.5  # An end slice with this share of the fullest slice's attenuation holds part of the object.


class Slab(NamedTuple):
    #: An array of (slices, rows, columns); or if that would not fit the memory, an iterator over its parts.
    images: Any
    report: dict[str, Any]

    @property
    def pieces(self) -> Iterable[Array]:
        return [self.images] if isinstance(self.images, np.ndarray) else self.images


class Workplace(NamedTuple):
    """Where a slab's rays come from, and where it is computed within `budget` bytes."""

    scan: Path | RawScan
    budget: float
    copy: DecodedCopy | None = None
    device: str = "cpu"

    @contextlib.contextmanager
    def open(self, plan: Plan) -> Iterator[Source]:
        with open_source(self.scan, plan.metadata, self.budget / 1e9) as source:
            yield source if self.copy is None else self.copy.attached_to(source)


def reconstruct_slab(
    plan: Plan,
    workplace: Workplace,
    number: int,
    checkpoint: Path | None = None,
    progress: bool | None = False,
    ahead: ReadAhead | None = None,
) -> Slab:
    """Open the scan, and return one of the plan's slabs. Its warnings go into its report."""
    log = WarningLog()
    with log.collecting(raises_them=False), workplace.open(plan) as source:
        stamp = proof.stamps_digest(source.files)
        with contextlib.nullcontext(source) if ahead is None else ahead.during(number, source) as held:
            images, report = compute_slab(plan, held, number, workplace, checkpoint, progress)
        is_steady = proof.stamps_digest(source.files) == stamp
    return Slab(images, report | {"stamp": stamp if is_steady else "changing", "warnings": log.messages})


def compute_slab(
    plan: Plan,
    source: Source,
    number: int,
    workplace: Workplace,
    checkpoint: Path | None = None,
    progress: bool | None = False,
) -> Slab:
    slab = plan.slabs[number]
    footprint = plan.footprint(slab)
    if not footprint.views:
        warn("no view sees some of the slices, so they are zero; lower --depth", stacklevel=2)
        return Slab(np.zeros((len(slab), *plan.output_grid.shape[-2:]), np.float32), {UNUSABLE: 0})
    memory = slab_memory(plan, source, slab, workplace.budget)
    folder = Path(tempfile.gettempdir()) if checkpoint is None else checkpoint.parent
    before = plan.footprint(plan.slabs[number - 1]) if number else None
    spill = folder if memory.spills else None
    rays = corrected_rays(plan, source, footprint, before, memory.spare_for_reading, spill)
    report = report_of(rays)
    give_back_freed_memory()
    crop = plan.crop(slab, footprint)
    task = Task(plan.geometry, plan.grid, footprint, crop, workplace.device, checkpoint, progress)
    images, outcome = plan.method.reconstruct(task, rays)
    if plan.metal is not None:
        plan.metal.paint(images, plan.geometry, plan.grid, slab, crop[1:])
    if plan.found.confined_to == "depth" and (message := end_slices_warning(plan, images.sum((1, 2)), slab)):
        warn(message, stacklevel=2)
    return Slab(images, report | outcome)


def corrected_rays(
    plan: Plan,
    source: Source,
    footprint: Footprint,
    before: Footprint | None,
    spare_bytes: float,
    spill: Path | None = None,
) -> CorrectedRays:
    """Slabs share rays. Each counts only the bad ones that the footprint `before` it did not read."""
    give_back_freed_memory()
    if (rows := rows_to_hold(plan, source, footprint, spare_bytes)) is not None:
        source = source.with_held(source.read_rows(rows))
    return CorrectedRays(
        source,
        plan.pipeline,
        Window(footprint.rows, footprint.views),
        keeps_weights=not plan.method.is_analytic,
        spill=spill,
        counted=None if before is None else Window(before.rows, before.views),
    )


def report_of(rays: CorrectedRays) -> dict[str, Any]:
    return {
        UNUSABLE: 0,
        "zingers": 0,
        **rays.masked,
        "digests": rays.digests,
        "rows": [[window.rows.start, window.rows.stop, window.rows.step] for window in rays.stored],
        "views": [rays.stored[0].views.start, rays.stored[0].views.stop],
    }


def end_slices_warning(plan: Plan, masses: Array, slab: range) -> str | None:
    """Return a warning if the end slices are full, since a solver puts there what lies beyond them."""
    ends = [masses[slab.index(end)] for end in (0, plan.grid.depth - 1) if end in slab]
    if (
        plan.found.confined_to == "depth"
        and len(slab) > 2
        and max(ends, default=0) > _FULL_END * masses.max() > 0
    ):
        return (
            "the object reaches the volume's first or last slice, which may spoil the others; raise --depth"
        )
    return None
