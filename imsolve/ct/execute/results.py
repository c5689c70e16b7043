"""Put a run's finished slabs together as its volume, its preview and its record."""

from __future__ import annotations

import json
import time
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from ...base.arguments import Array
from ...files.destination import Destination
from ...files.encoding import Encoder
from ...files.records import Companions
from ...files.volumes import Layout
from ...scans.corrected_rays import UNUSABLE, CorrectedRays
from ...scans.counts import is_attenuation
from ...scans.geometry.build import rows_as_fans
from ...scans.source import Source
from ...scans.steps.base import Block, Step
from ...scans.steps.hardening import BeamHardening
from ...scans.steps.pipeline import Pipeline, Window
from ...scans.steps.resampling import ViewStep, binned
from ...scans.steps.shifts import Shifts
from ...scans.steps.stripes import ColumnGains, Defects, Stripes
from ..plan import Plan
from ..quality.measuring import report_lines
from ..slabs.projections import correcting_steps
from ..store.image import clipping_warnings, describe_image, storage_lines
from ..store.record import corrections, make_record
from ..store.stored_job import StoredJob
from ..store.workspace import Workspace
from .preview import Centre, write_preview

_PREVIEW_SIDE = 400
_TITLES: dict[type, str] = {
    **dict.fromkeys((Defects, ColumnGains, Stripes), "Removed as rings"),
    Shifts: "Changed by shifts",
    BeamHardening: "Changed for hardening",
}
_FOR_THE_WORKSPACE = (
    "history",
    "digests",
    "rows",
    "views",
    "stamp",
    "warnings",
)  # These keys of a slab's report.


def write_results(
    destination: Destination,
    asked: StoredJob,
    plan: Plan,
    source: Source,
    workspace: Workspace,
    outcome: dict[str, Any],
    began: float,
    **drawings: Path,
) -> tuple[dict[str, Any], Companions]:
    """Return the record, which also holds the `outcome`, and the files beside the volume."""
    out, grid, middle = destination.out, plan.output_grid, len(plan.slices) // 2
    rows = plan.pipeline.geometries[0].rows_to_survey(plan.slices)
    stored = source.read(range(source.views), rows[len(rows) // 2 :][:1])
    quantity = f"attenuation per {grid.unit}" if is_attenuation(stored.sinogram) else "arbitrary units"
    sections, numbers = workspace.sections(), range(len(plan.slabs))
    residual = _residual(plan, source, sections.across)
    encoder = Encoder(Layout(grid, quantity=quantity), workspace.volume.read, plan.encoding(out), out)
    reports = [
        {key: value for key, value in workspace.report(number).items() if key not in _FOR_THE_WORKSPACE}
        for number in numbers
    ]
    masked = {
        name: sum(report.get(name, 0) for report in reports)
        for name in (UNUSABLE, *(step.name for step in plan.steps))
    }
    outcome = {
        "image": describe_image(out, encoder),
        UNUSABLE: masked[UNUSABLE],
        "corrections": corrections(plan, masked),
        **outcome,
        "slabs": reports,
    }
    record = make_record(out.parent, asked, plan, outcome | {"seconds": time.perf_counter() - began})
    image = workspace.volume.finish(encoder, json.dumps(record), destination.drafts / out.name)
    record["image"] = describe_image(out, encoder)
    record["warnings"] = [*record["warnings"], *clipping_warnings(encoder)]
    history = workspace.report(middle // len(plan.slabs[0])).get("history")
    preview = destination.drafts / f"{out.name}_preview.png"
    write_preview(
        preview,
        grid,
        sections,
        residual,
        history,
        quantity,
        _centre(plan),
        _changes(plan, source, stored.rows),
    )
    record["seconds"] = time.perf_counter() - began
    return destination.publish(image, record, preview=preview, **drawings)


def _residual(plan: Plan, source: Source, image: Array) -> Array | None:
    """Return the middle slice's projection less its data, where it alone explains a sinogram.

    A large slice is binned first, and projected in some of the views, since the preview could show no more.
    """
    geometry, side = plan.geometry, plan.grid.side
    if image.shape != (side, side) or plan.method.padding is not None or not geometry.has_independent_rows:
        return None
    row = plan.slices[len(plan.slices) // 2 :][:1]
    block = CorrectedRays(source, plan.pipeline, Window(row, range(geometry.views))).take(slice(None))
    views = slice(None, None, max(geometry.views // _PREVIEW_SIDE, 1))
    most = max(min(side, geometry.bins) // _PREVIEW_SIDE, 1)
    factor = max(one for one in range(1, most + 1) if side % one == 0)
    coarse = plan.grid._replace(side=side // factor, pixel_size=plan.grid.pixel_size * factor)
    operator = geometry.with_views(views).binned(factor).operator(coarse)
    residual = operator(binned(binned(image, factor, 0), factor, 1)) - binned(
        block.sinogram[0, views], factor, 1
    )
    return residual if block.weights is None else residual * (binned(block.weights[0, views], factor, 1) > 0)


def _centre(plan: Plan) -> Centre | None:
    if plan.found.centre_evidence is None:
        return None
    spacing, known = plan.metadata.detector_spacing or 1.0, plan.metadata
    found = (plan.shape[2] - 1) / 2 - (known.detector_offset or 0.0) / spacing
    return Centre(
        found, (plan.origins["detector_offset"].error or 0.0) / spacing, np.array(plan.found.centre_evidence)
    )


def _changes(plan: Plan, source: Source, row: range) -> dict[str, Array]:
    """Return what each kind of correction takes out of one row's sinogram, by its title."""
    step = max(source.views // _PREVIEW_SIDE, 1)
    steps = [*correcting_steps(plan, step), *(one for one in plan.steps if isinstance(one, BeamHardening))]
    changes: dict[str, Array] = {}

    def note(step: Step, before: Block, after: Block) -> None:
        if (title := _TITLES.get(type(step))) is not None:
            removed = before.part(row, after.views).sinogram - after.part(row, after.views).sinogram
            changes[title] = changes.get(title, 0) + removed[0]

    if steps:
        pipeline = Pipeline(rows_as_fans(plan.pipeline.geometries[0]), [ViewStep(step), *steps])
        wanted = Window(row, range(pipeline.geometry.views))
        rows, views = pipeline.windows(wanted)[0]
        pipeline.apply(source.read(views, rows), wanted, note)
    return {title: removed for title, removed in changes.items() if removed.any()}


def summary_lines(record: dict[str, Any], out: Path, paths: Companions) -> list[str]:
    """Return what a run prints at its end. The last line has its time, its passes and its status."""
    lines = []
    fate = "carried no weight"
    if record["settings"]["method"] != "tv":
        fate += ", so they were filled in from their neighbours"
    if record[UNUSABLE]:
        lines.append(f"{record[UNUSABLE]} rays were dead, saturated or NaN, and {fate}")
    for correction in record["corrections"]:
        if correction["name"] == "zingers":
            lines.append(f"{correction['count']} zinger(s) were taken out, and {fate}")
    if "report" in record:
        lines += report_lines(record["report"], record["image"]["unit"])
    lines += storage_lines(out, record["image"])
    lines.append(f"wrote {out} ({record['image']['quantity']}), {paths.preview.name} and {paths.record.name}")
    last = f"finished in {record['seconds']:.1f} s"
    if solved := [slab for slab in record["slabs"] if "status" in slab]:
        statuses = Counter(slab["status"] for slab in solved)
        passes = max(slab["passes"] for slab in solved)
        if len(solved) == 1:
            last += f" after {passes:g} passes: {solved[0]['status']}"
        else:
            counts = ", ".join(f"{count} slab(s) {status}" for status, count in statuses.items())
            last += f" after up to {passes:g} passes: {counts}"
    if record["warnings"]:
        last += f", with {len(record['warnings'])} warning(s)"
    return [*lines, last]
