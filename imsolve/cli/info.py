"""`imsolve info`: what a scan's headers say, and what a run would take."""

from __future__ import annotations

import argparse
import json
import math
from dataclasses import replace
from typing import Any

from ..files.limits import MEMORY_LIMIT, PROCESS_BYTES, usable_bytes
from ..jobs.job import Job, Settings
from ..jobs.sizing import least_binning, sized
from ..jobs.slab import layout_of
from ..scans.metadata import ScanMetadata
from ..scans.reading import described, open_scan
from ..scans.scan_file import ScanFile

FORMAT, VERSION = "imsolve-info", 1


def run(options: argparse.Namespace) -> None:
    limit = options.memory_limit or MEMORY_LIMIT
    given = described(options.geometry, {key: getattr(options, key, None) for key in vars(ScanMetadata())})
    settings = Settings(
        **{
            key: value
            for key, value in vars(options).items()
            if key in vars(Settings()) and value is not None
        }
    )
    with open_scan(options.scan, given, limit) as file:
        facts = _facts(file, Job(str(options.scan), file.metadata, settings), limit)
    print(json.dumps(facts, indent=1) if options.json else _as_text(facts))


def _facts(file: ScanFile, job: Job, limit: float) -> dict[str, Any]:
    known, layout = file.metadata, layout_of(job, file)
    degrees = [math.degrees(float(angle)) for angle in known.angles or ()]
    lengths = ("detector_spacing", "row_spacing", "source_origin", "source_detector", "detector_offset")
    return {
        "format": FORMAT,
        "version": VERSION,
        "reader": file.format,
        "beam": known.beam,
        "unit": known.unit,
        "views": file.views,
        "rows": file.slices,
        "bins": file.bins,
        "arc": [degrees[0] + 0.0, degrees[-1]],
        **{key: getattr(known, key) for key in (*lengths, "central_row", "values")},
        "pixel_size": layout.pixel_size,
        "shape": list(layout.grid.shape),
        "volume_gb": 4 * math.prod(layout.grid.shape) / 1e9,
        "memory_limit_gb": limit,
        "runs": {
            method: _run(file, replace(job, settings=replace(job.settings, method=method)), limit)
            for method in ("tv", "fbp")
        },
        "notes": list(file.notes),
        "warnings": [*file.cautions, *filter(None, [file.missing])],
    }


def _run(file: ScanFile, job: Job, limit: float) -> dict[str, Any]:
    """If it does not fit, the memory is that of its thinnest slab."""
    layout, fits = layout_of(job, file), True
    try:
        slab = sized(job, file, limit).settings.slab or 1
    except MemoryError:
        slab, fits = 1, False
    own = 0 if file.is_cone(None) else PROCESS_BYTES  # A cone beam's slab counts the libraries.
    facts: dict[str, Any] = {
        "fits": fits,
        "slabs": math.ceil(len(layout.slices) / slab),
        "memory_gb": (layout.slab_bytes(file, slab, usable_bytes(limit)) + own) / 1e9,
        "seconds": layout.seconds(file, slab if fits else len(layout.slices)),
    }
    if not fits and file.is_cone(None) and (binning := least_binning(job, file, limit)) > 1:
        facts["binned"] = {"binning": binning} | _run(
            file, replace(job, settings=replace(job.settings, binning=binning)), limit
        )
    return facts


def _as_text(facts: dict[str, Any]) -> str:
    unit = facts["unit"]
    lines = [
        f"{facts['reader']}: {facts['beam']} beam, {facts['views']} views from {facts['arc'][0]:.5g} to "
        f"{facts['arc'][1]:.5g} degrees",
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
    seconds = max(run["seconds"], 1)
    size, name = next(
        (size, name)
        for size, name in ((3600, "hours"), (60, "minutes"), (0.5, "seconds"))
        if seconds >= 2 * size
    )
    return (
        f"{run['memory_gb']:.2g} GB of memory in {run['slabs']} slab(s), and roughly "
        f"{seconds / max(size, 1):.0f} {name} on this machine"
    )
