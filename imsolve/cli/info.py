"""`imsolve info`: what a scan's headers say, the plan for it, and what a run would take."""

from __future__ import annotations

import argparse
import json
import math
from typing import Any

from ..base.limits import LIBRARY_BYTES
from ..base.warning_log import WarningLog
from ..ct.plan import Plan
from ..ct.quality.drawing import save_figure
from ..ct.request import make_request
from ..ct.settings import Settings
from ..ct.slabs.sizing import (
    Resources,
    choose_slab_size,
    choose_slabwise,
    estimated_seconds,
    least_binning,
    peak_bytes,
    solves_overlapping_slabs,
)
from ..ct.store.stored_job import as_json, store_findings
from ..ct.survey.headers import draft_plan, open_request
from ..files.outputs import check_drawing, with_linked_files
from ..scans.geometry.drawing import draw_geometry
from ..scans.source import Source
from .stated import stated_options

FORMAT, VERSION = "imsolve-info", 1
_SLOWER_BY_SLABS = 1.4  # Roughly, from `real_sizes.beyond_memory` in benchmarks/.
_LENGTHS = ("detector_spacing", "row_spacing", "source_origin", "source_detector", "detector_offset")
_FOUND_FROM_DATA = {
    "values": "what the values are",
    "detector_offset": "the centre",
    "tilt": "the tilt",
    "sense": "the sense of rotation",
    "field": "the object's extent",
}


def run(options: argparse.Namespace) -> None:
    request = make_request(options.scan, stated_options(options) | {"quiet": True})
    # The costs are those of the scan as it is, so the draft is never binned to fit.
    resources = Resources(float(request.memory_limit))
    with open_request(request) as source:
        if options.plot:
            check_drawing(options.plot, with_linked_files(request.input_files) | source.files)
        plan = draft_plan(request, source, resources)
        facts = _facts(plan, source, resources)
        plan = plan.with_slab(math.ceil(len(plan.slices) / facts["runs"][plan.method.name]["slabs"]))
    if options.measure:
        from ..ct.api import planned  # It brings torch, which the headers do not need.

        log = WarningLog()
        with log.collecting(raises_them=False), planned(request) as (plan, source):
            facts |= {"notes": list(source.notes), "warnings": log.messages}
    facts["plan"] = _plan_facts(plan)
    print(json.dumps(facts, indent=1) if options.json else _as_text(facts, plan))
    if options.plot:
        save_figure(draw_geometry(plan.geometry, plan.grid), options.plot)


def _facts(plan: Plan, source: Source, resources: Resources) -> dict[str, Any]:
    known = source.metadata
    degrees = [math.degrees(float(angle)) for angle in known.angles or ()]
    methods: tuple[str, ...] = (
        ("tv", "fbp") if plan.geometry.is_circular or plan.method.name == "fbp" else ("tv",)
    )
    if plan.method.name not in methods:
        methods += (plan.method.name,)
    return {
        "format": FORMAT,
        "version": VERSION,
        "reader": source.format,
        "beam": known.beam,
        "unit": known.unit,
        "views": source.views,
        "rows": source.rows,
        "bins": source.bins,
        "arc": [degrees[0] + 0.0, degrees[-1]],
        **{key: getattr(known, key) for key in (*_LENGTHS, "central_row", "values", "pitch", "lamino_angle")},
        "pixel_size": plan.grid.pixel_size,
        "shape": list(plan.output_grid.shape),
        "volume_gb": 4 * math.prod(plan.output_grid.shape) / 1e9,
        "memory_limit_gb": resources.memory_limit,
        "runs": {
            method: _run_facts(plan.updated(Settings(method=method)), source, resources) for method in methods
        },
        "notes": list(source.notes),
        "warnings": [*source.cautions, *filter(None, [source.missing])],
    }


def _run_facts(plan: Plan, source: Source, resources: Resources) -> dict[str, Any]:
    """If a run does not fit, its memory is that of its thinnest slab."""
    try:
        size, fits = choose_slab_size(plan, source, resources), True
    except MemoryError:
        size, fits = 1, False
    slabwise = choose_slabwise(plan, source, resources)
    peak = resources.slab_budget if slabwise else peak_bytes(plan, source, size, resources.slab_budget)
    seconds = estimated_seconds(plan.with_slab(size if fits else None), source)
    facts: dict[str, Any] = {
        "fits": fits,
        "slabs": math.ceil(len(plan.slices) / size),
        "memory_gb": (peak + LIBRARY_BYTES) / 1e9,
        "seconds": seconds * (_SLOWER_BY_SLABS if slabwise else 1),
        "state_on_disk_gb": slabwise.disk_bytes / 1e9 if slabwise else 0.0,
    }
    # Binning is the way to a quicker look, also where the whole scan can be solved by slabs.
    in_memory = resources._replace(allows_slabwise=False)
    is_large = (slabwise or not fits) and solves_overlapping_slabs(plan)
    if is_large and (binning := least_binning(plan, source, in_memory)) > 1:
        facts["binned"] = {"binning": binning} | _run_facts(
            plan.updated(Settings(binning=binning)), source, in_memory
        )
    return facts


def _plan_facts(plan: Plan) -> dict[str, Any]:
    stored = store_findings(None, plan.findings)
    is_open = [
        name for name in (*_FOUND_FROM_DATA, "beam_hardening", "upper") if plan.values.get(name) == "auto"
    ]
    return {
        "steps": as_json(plan.steps),
        "method": str(plan.method),
        "settings": stored["settings"],
        "findings": stored["findings"],
        "to_be_found": [*(name for name in _FOUND_FROM_DATA if name not in plan.findings), *is_open],
    }


def _as_text(facts: dict[str, Any], plan: Plan) -> str:
    unit = facts["unit"]
    lines = [
        f"{facts['reader']}: {plan.pipeline.geometries[0].beam_name}, {facts['views']} views "
        f"from {facts['arc'][0]:.5g} to {facts['arc'][1]:.5g} degrees",
        f"detector of {facts['rows']} row(s) and {facts['bins']} bins of "
        f"{facts['detector_spacing'] or 1:.6g} {unit}",
    ]
    if facts["source_origin"]:
        lines.append(
            f"source to axis {facts['source_origin']:g} {unit}, source to detector "
            f"{facts['source_detector']:g} {unit}"
        )
    lines.append(
        f"result of {' x '.join(map(str, facts['shape']))} with a pixel size of {facts['pixel_size']:.7g} "
        f"{unit}: {facts['volume_gb']:.3g} GB on disk"
    )
    lines += plan.describe_work()
    lines += [finding.evidence for finding in plan.findings.values() if finding.evidence]
    if still_open := [_FOUND_FROM_DATA.get(name, name) for name in facts["plan"]["to_be_found"]]:
        lines.append(f"to be found from the data, as --measure does: {', '.join(still_open)}")
    for method, run in facts["runs"].items():
        lines.append(f"--method {method}: {_cost(run, facts['memory_limit_gb'])}")
        if "binned" in run:
            lines.append(
                f"--method {method} --bin {run['binned']['binning']}: "
                f"{_cost(run['binned'], facts['memory_limit_gb'])}"
            )
    return "\n".join(lines + facts["notes"] + [f"warning: {warning}" for warning in facts["warnings"]])


def _cost(run: dict[str, Any], limit: float) -> str:
    if not run["fits"]:
        return f"needs at least {run['memory_gb']:.3g} GB of memory, over the limit of {limit:g} GB"
    seconds = max(run["seconds"], 2)  # No command starts faster.
    size, name = next(
        (size, name)
        for size, name in ((3600, "hours"), (60, "minutes"), (0.5, "seconds"))
        if seconds >= 2 * size
    )
    disk = run["state_on_disk_gb"]
    room = f"and {disk:.3g} GB of disk for the solver's state" if disk else f"in {run['slabs']} slab(s)"
    return (
        f"{run['memory_gb']:.2g} GB of memory {room}, and roughly "
        f"{seconds / max(size, 1):.0f} {name} on this machine"
    )
