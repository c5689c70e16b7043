"""The plan as far as a request and the scan's headers decide it. This reads no data, and needs no torch."""

from __future__ import annotations

import contextlib
import math

import numpy as np

from ...base.limits import MEMORY_LIMIT, library_bytes
from ...scans.angles import covered_arc
from ...scans.metadata import ScanMetadata
from ...scans.source import Source, open_source
from ..findings import Finding
from ..methods.iterative import Iterative
from ..methods.learned import Learned
from ..plan import Plan
from ..request import Request
from ..settings import Settings
from ..slabs.sizing import Resources, disk_remedy, is_practical, least_binning, solves_overlapping_slabs
from .notebook import Notebook

_LIMITED_ARC = np.deg2rad(140)
_LEAST_LEARNED_VIEWS, _MOST_BINS_PER_VIEW, _LEAST_LEARNED_ARC = 64, 4, np.deg2rad(170)
_PLAIN = (
    ScanMetadata(detector_offset=0.0),
    ScanMetadata(tilt=0.0),
    ScanMetadata(sense="stated"),
    ScanMetadata(air="ignore"),
    Settings(zingers=False),
    Settings(shifts="none"),
    Settings(non_negative=True),
)


def open_request(request: Request) -> contextlib.AbstractContextManager[Source]:
    limit = request.memory_limit
    return open_source(request.scan, request.opening_keys, limit, library_bytes(limit))


def draft_plan(request: Request, source: Source, resources: Resources) -> Plan:
    """Return the plan with what was stated and the defaults. What the data decide is still open."""
    asked, in_file = request.settings, source.metadata.stated()
    findings = {
        key: Finding(value, "user" if request.states(key) else "file") for key, value in in_file.items()
    }
    findings |= {name: Finding(value, "user") for name, value in asked.stated().items()}
    plan = Plan.of({**findings, **request.reused}, source.path, source.shape)
    _check_combination(plan)
    plan = _with_defaults(plan, asked, source)
    if isinstance(plan.method, Learned):
        _check_learnable(plan)
    if request.reused or not solves_overlapping_slabs(plan):
        return plan
    if isinstance(plan.method, Learned):
        if asked.rounds is not None or is_practical(plan, source, resources):
            return plan
        warning = (
            "further rounds need all the slices that a slab's rays cross, which do not fit the memory limit, "
            "so there is one round, and the image keeps FDK's blur and streaks (override with --memory-limit)"
        )
        return plan.updated(Settings(rounds=1), "default", warning=warning)
    # A user who states any of these has decided on the resolution, and never gets a coarser volume.
    resolution = asked.binning, asked.size, asked.pixel_size, asked.depth, asked.slices, asked.slab
    is_free = resources.memory_limit is MEMORY_LIMIT and not any(resolution)
    return _binned_to_fit(plan, source, resources) if is_free else plan


def _check_combination(plan: Plan) -> None:
    settings = plan.settings
    if settings.upper == "auto" and settings.support is None:
        raise ValueError("--upper auto divides the data by the chords through the object; give --support too")
    if settings.paganin is None and (settings.energy or settings.distance):
        raise ValueError("--energy and --distance are for phase retrieval; give --paganin too")
    if settings.tv_3d and plan.shape[0] == 1:
        raise ValueError("3D TV needs more than one slice")
    if settings.directional and (settings.tv_3d or not plan.geometry.has_independent_rows):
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


def _with_defaults(plan: Plan, asked: Settings, source: Source) -> Plan:
    """Return the plan with the defaults that depend on the scan's headers, or on other settings."""
    notebook, settings, method = Notebook(plan), plan.settings, plan.method
    if settings.plain:
        for default in _PLAIN:
            if not default.stated().keys() & notebook.plan.values.keys():
                notebook.add(default, origin="default")
    # With no flat field, each bin's own gain is still in the data.
    lacks_gains = (
        plan.metadata.values == "counts"
        and not source.has_flat_field
        and plan.metadata.air_columns is not None
    )
    if (lacks_gains and not settings.plain) or asked.stripe_strength is not None:
        notebook.assume(Settings(stripes=True))
    is_limited = covered_arc(plan.geometry.angles)[1] < _LIMITED_ARC
    is_planar_tv = isinstance(method, Iterative) and method.prior.choice == "tv" and method.prior.axes == 2
    notebook.assume(
        Settings(directional=bool(is_limited and is_planar_tv and (settings.support or settings.upper)))
    )
    return notebook.plan


def _binned_to_fit(plan: Plan, source: Source, resources: Resources) -> Plan:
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
        return plan.updated(Settings(binning=binning), "default", warning=warning)
    return plan
