"""The plan as far as a request and the scan's headers decide it. This reads no data, and needs no torch."""

from __future__ import annotations

import contextlib
import math

import numpy as np

from ...base.limits import MEMORY_LIMIT, library_bytes
from ...scans.angles import covered_arc
from ...scans.source import Source, open_source
from ..findings import Finding, Findings, Log
from ..plan import Plan
from ..request import Request
from ..settings import FOUND, SETTINGS
from ..slabs.sizing import Resources, disk_remedy, is_practical, least_binning, solves_overlapping_slabs

_LIMITED_ARC = np.deg2rad(140)
_LEAST_LEARNED_VIEWS, _MOST_BINS_PER_VIEW, _LEAST_LEARNED_ARC = 64, 4, np.deg2rad(170)
_DENOISER_TOLERANCE = 5e-3  # Its jumps keep the image from settling further.
#: A user who states any of these has decided on the resolution, and never gets a coarser volume.
_RESOLUTION_OPTIONS = {"binning", "size", "pixel_size", "depth", "slices", "slab"}


def open_request(request: Request) -> contextlib.AbstractContextManager[Source]:
    limit = request.memory_limit
    return open_source(request.scan, request.opening_keys, limit, library_bytes(limit))


def plan_of(findings: Findings, source: Source) -> Plan:
    return Plan(dict(findings), source.path, source.shape)


def draft_plan(request: Request, source: Source, resources: Resources, log: Log) -> Plan:
    """Return the plan with what was stated and the defaults. What the data decide is still open."""
    findings = Findings({}, log)
    for key, value in source.metadata.stated().items():
        findings[key] = Finding(value, "user" if request.states(key) else "file")
    for name, option in SETTINGS.items():
        if name in request.settings and name not in FOUND:
            findings[name] = Finding(request.settings[name], "user")
        elif option.default is not None:
            findings[name] = Finding(option.default, "default")
    findings.update(request.reused)
    plan = plan_of(findings, source)
    _check_combination(plan)
    _assume_defaults(findings, plan, source)
    findings.assume("defects", False)
    is_free = resources.memory_limit is MEMORY_LIMIT and not (_RESOLUTION_OPTIONS & request.settings.keys())
    if plan["method"] == "noise2inverse":
        _check_learnable(plan)
        is_open = not ("rounds" in request.settings or request.reused) and solves_overlapping_slabs(plan)
        if is_open and not is_practical(plan, source, resources):
            warning = (
                "further rounds need all the slices that a slab's rays cross, which do not fit the "
                "memory limit, "
                "so there is one round, and the image keeps FDK's blur and streaks (override with "
                "--memory-limit)"
            )
            findings["rounds"] = Finding(1, "default", warning=warning)
    elif is_free and not request.reused and solves_overlapping_slabs(plan):
        _bin_to_fit(findings, source, resources)
    return plan_of(findings, source)


def _check_combination(plan: Plan) -> None:
    if plan["upper"] == "auto" and plan["support"] is None:
        raise ValueError("--upper auto divides the data by the chords through the object; give --support too")
    if plan["paganin"] is None and (plan["energy"] or plan["distance"]):
        raise ValueError("--energy and --distance are for phase retrieval; give --paganin too")
    if plan["tv_3d"] and plan.shape[0] == 1:
        raise ValueError("3D TV needs more than one slice")
    if plan["directional"] and (plan["tv_3d"] or plan.geometry.spatial_axes == 3):
        raise ValueError("directional TV is for single slices, not for a cone beam or --tv-3d")


def _check_learnable(plan: Plan) -> None:
    """Each half of the views must give a fair image by filtered back projection."""
    geometry = plan.geometry
    least = max(_LEAST_LEARNED_VIEWS, math.ceil(geometry.bins / _MOST_BINS_PER_VIEW))
    if geometry.views < least:
        raise ValueError(
            f"noise2inverse splits the views in two, and needs {least} or more for {geometry.bins} bins, but "
            f"there are {geometry.views}; --method tv suits few views"
        )
    if geometry.is_circular and (arc := covered_arc(geometry.angles)[1]) < _LEAST_LEARNED_ARC:
        raise ValueError(
            f"noise2inverse needs a half turn, but the views cover {math.degrees(arc):.0f} degrees; "
            "--method tv suits a limited arc"
        )


def _assume_defaults(findings: Findings, plan: Plan, source: Source) -> None:
    geometry = plan.geometry
    # With no flat field, each bin's own gain is still in the data.
    lacks_gains = plan["values"] == "counts" and not source.has_flat_field and plan["air_columns"] is not None
    findings.assume("stripes", lacks_gains or findings["stripe_strength"].origin == "user")
    is_limited = covered_arc(geometry.angles)[1] < _LIMITED_ARC
    is_planar_tv = (
        plan["method"] == plan["prior"] == "tv" and geometry.spatial_axes == 2 and not plan["tv_3d"]
    )
    findings.assume("directional", bool(is_limited and is_planar_tv and (plan["support"] or plan["upper"])))
    findings.assume(
        "tol", max(geometry.usual_tolerance, _DENOISER_TOLERANCE if plan["prior"] == "bm3d" else 0)
    )


def _bin_to_fit(findings: Findings, source: Source, resources: Resources) -> None:
    plan = plan_of(findings, source)
    if (binning := least_binning(plan, source, resources)) > 1:
        room = f"the memory limit of {resources.memory_limit:g} GB"
        room += " or the GPU" if resources.device_bytes < math.inf else ""
        advice = "; --method fbp keeps the full resolution" if plan.geometry.is_circular else ""
        if remedy := disk_remedy(plan, source, resources):
            advice += f"; or {remedy}to solve it unbinned"
        warning = (
            f"TV of the whole scan does not fit {room}, so it is binned by {binning} "
            f"(override with --bin or --memory-limit){advice}"
        )
        findings["binning"] = Finding(binning, "default", warning=warning)
