"""Settle what a request leaves open. All that needs the data is found once, on a small part of the scan."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np
import scipy.ndimage

from ...base.arguments import Array
from ...base.limits import LIBRARY_BYTES, library_bytes
from ...base.notices import warn
from ...core.problem import Problem
from ...scans.calibration import calibrated
from ...scans.corrected_rays import CorrectedRays
from ...scans.geometry.build import describe_stored_offset, rows_as_fans
from ...scans.scan import Scan, stack_of
from ...scans.source import Source
from ...scans.steps.pipeline import Pipeline, Window
from ...scans.steps.zingers import Zingers
from ...tuning.choosing import choose_by_views
from ..findings import Finding, Findings, Log
from ..methods.base import Iterative
from ..methods.learned import Learned
from ..plan import Plan
from ..quality.measuring import lost_features_warning
from ..request import Request
from ..slabs.computing import Sample, read_sample, sample_footprints
from ..slabs.sizing import Resources, choose_slab_size, choose_slabwise
from .axis import estimate_axis, rough_axis
from .detector import estimate_detector
from .fit_check import central_row_warning, coarse_misfit, misfit_warning, rough_image
from .headers import plan_of
from .metal import estimate_metal
from .networks import fit_networks
from .projections import mending_steps
from .shifts import check_scanners_shifts, estimate_shifts, take_stated_shifts
from .support import estimate_field, estimate_field_of_path, estimate_material, name_incomplete_slices
from .unused_options import unused_option_warnings

SPREAD_ROWS, _SPREAD_ROWS_FOR_DISC, _FULLEST_ROWS = 5, 25, 2
#: These faults mislead the search for the axis.
_MISLEADING = ("defects", "stripes", "row_gaps", "view_shifts")
_LEAST_SIDE_WITHOUT_CORNERS = 512  # They take a fifth of FDK's time, which is nothing in a smaller volume.


def make_plan(
    request: Request, draft: Plan, source: Source, resources: Resources, log: Log, progress: bool | None
) -> tuple[Plan, Source]:
    """Return the plan with nothing left open, and the scan as it reads it. `source` must know its values."""
    findings = Findings(draft.findings, log)
    if not request.reused:
        source = calibrated(source, names_starved_rays=draft["metal"] is None)
        findings.add("doubts", source.doubts)
    for key, value in source.metadata.stated().items():
        if findings.value(key) != value and key not in request.reused:
            findings[key] = Finding(value, "data")
    _warn(*(finding.warning for finding in findings.values()), *findings.value("doubts") or ())
    if findings.value("loss") == "poisson" and findings.value("method") == "tv" and not source.has_weights:
        raise ValueError(f"{source.path} holds line integrals, but the Poisson loss needs counts")
    rows = _survey(findings, source, is_new=not request.reused)
    _cut_into_slabs(findings, source, resources)
    plan = plan_of(findings, source)
    if plan.method.is_analytic:
        plan.geometry.check_invertible(plan.grid)
    log(plan.describe_result())
    if not library_bytes(resources.memory_limit):
        _warn(
            f"the memory limit of {resources.memory_limit:g} GB is held for the data alone, since Python and "
            f"its libraries take about {LIBRARY_BYTES / 1e9:g} GB"
        )
    _warn(*unused_option_warnings(request.newly_stated, plan, source))
    misfit = coarse_misfit(plan, source, rows)
    _warn(central_row_warning(misfit, plan, source) or misfit_warning(misfit, plan))
    if isinstance(plan.method, Iterative):
        _choose_weight(findings, source, rows, resources, progress)
    elif isinstance(plan.method, Learned) and plan["network"] is None:
        networks = fit_networks(plan, source, rows, resources, progress)
        told = f"trained networks for {len(networks['weights'])} round(s) on the odd and the even views"
        findings.add("network", networks, told)
    plan = plan_of(findings, source)
    log(plan.describe_work()[0])
    return plan, source


def _warn(*messages: str | None) -> None:
    for message in filter(None, messages):
        warn(message, stacklevel=3)


def _survey(findings: Findings, source: Source, is_new: bool) -> list[int]:
    """Find the axis and all that is open of the object. Return some of the file's rows, the fullest first.

    A plan that `is_new` also looks for faults. One that is repeated has the corrections that it had.
    """
    take_stated_shifts(findings, source)
    plan = plan_of(findings, source)
    stored = plan.pipeline.geometries[0]
    among = stored.rows_to_survey(plan.slices)
    count = _SPREAD_ROWS_FOR_DISC if plan["support"] == "disc" else SPREAD_ROWS
    rows, sinograms = read_spread_rows(plan, source, among, count)
    findings.log(str(stored))
    if not findings.is_open("detector_offset") and plan["vectors"] is None:
        findings.log(describe_stored_offset(stored, plan.metadata))
    for note in source.notes:
        findings.log(note)
    _warn(*source.warnings(sinograms[:_FULLEST_ROWS]))
    if not 0 <= stored.centre <= stored.bins - 1:
        _warn(
            f"the centre is at bin {stored.centre:g}, off the detector, so no ray crosses the image's middle"
        )
    if is_new:
        rows, sinograms = _find_axis_and_faults(findings, source, rows, sinograms, among, count)
    else:
        estimate_axis(findings, plan, source, sinograms[:_FULLEST_ROWS])

    plan = plan_of(findings, source)
    stack: Scan = (
        stack_of(sinograms, plan.pipeline.geometries[0]).binned(plan["binning"]).every(plan["view_step"])
    )
    # Only near a cone's central row do the rays lie in one plane.
    distances = [
        0 if stored.has_independent_rows else abs(row - stored.central_row) for row in rows[:_FULLEST_ROWS]
    ]
    estimate_material(findings, plan, stack, replace(stack, sinogram=stack.sinogram[np.argmin(distances)]))

    plan = plan_of(findings, source)
    if "field" not in findings and plan.geometry.is_circular:
        estimate_field(
            findings, plan, stack.without_hardening(plan["beam_hardening"]), len(rows) == len(among)
        )
    elif "field" not in findings and plan["method"] == "tv":
        estimate_field_of_path(findings, plan, source, stack)
    findings.assume("size", plan.size)
    findings.assume("pixel_size", plan.grid.pixel_size)
    if plan.method.is_analytic:
        is_large = plan.geometry.spatial_axes == 3 and plan.size >= _LEAST_SIDE_WITHOUT_CORNERS
        if is_new and is_large and plan["method"] == "fbp":
            told = "the corners that some views miss are left at zero (override with --corners)"
            findings.assume("corners", False, told)
        name_incomplete_slices(findings, plan_of(findings, source), source, sinograms)
    if is_new and plan["metal"] == "auto":
        estimate_metal(findings, plan_of(findings, source), source)
    return rows


def _find_axis_and_faults(
    findings: Findings, source: Source, rows: list[int], sinograms: Array, among: range, count: int
) -> tuple[list[int], Array]:
    """Telling a fault from the object needs the axis, and faults mislead the search for the axis.

    So the detector is judged with a rough axis, and the axis is found anew whenever views have been moved.
    Return the spread rows as they are once all is mended.
    """

    def mend(stage: Callable[[Findings, Plan, Source], None], axis: Mapping[str, Finding]) -> bool:
        """Run one stage of the search for faults, and return whether it found any."""
        nonlocal rows, sinograms
        before = [findings.value(name) for name in _MISLEADING]
        stage(findings, Plan({**findings, **axis}, source.path, source.shape), source)
        if before == [findings.value(name) for name in _MISLEADING]:
            return False
        rows, sinograms = read_spread_rows(plan_of(findings, source), source, among, count)
        return True

    def found_axis() -> dict[str, Finding]:
        trial = Findings(findings, lambda line: None)
        estimate_axis(trial, plan_of(findings, source), source, sinograms[:_FULLEST_ROWS])
        return {name: finding for name, finding in trial.items() if finding is not findings.get(name)}

    plan = plan_of(findings, source)
    axis = rough_axis(plan, sinograms[:_FULLEST_ROWS]) if plan.geometry.is_circular else found_axis()
    if mend(estimate_detector, axis) or plan.geometry.is_circular:
        axis = found_axis()
    if findings.value("shifts") is None and mend(check_scanners_shifts, axis):
        axis = found_axis()
    elif findings.value("shifts") == "auto":
        # Shifted views show no tilt that can be trusted. Once they are aligned, they may show one.
        first = {name: finding for name, finding in axis.items() if name != "tilt"}
        mend(estimate_shifts, first)
        axis = found_axis()
        if ("tilt" in axis and axis["tilt"].value) or axis.get("sense") != first.get("sense"):
            mend(estimate_shifts, axis)
            axis = found_axis()
    for name, finding in axis.items():
        findings.add(name, finding.value, finding.evidence, finding.origin, finding.warning)
    return rows, sinograms


def read_spread_rows(plan: Plan, source: Source, among: range, count: int) -> tuple[list[int], Array]:
    """Return some evenly spread rows and their sinograms, from the one with the most in it.

    They pass the plan's first steps, which need nothing that is still to be found.
    """
    first_steps = [
        *plan["steps"],
        *(step for step in plan.steps if isinstance(step, Zingers)),
        *mending_steps(plan),
    ]
    pipeline = Pipeline(rows_as_fans(plan.pipeline.geometries[0]), first_steps)
    sinograms = {}
    has_rays = False
    for place in np.unique((np.arange(count) + 0.5) * len(among) // count).astype(int).tolist():
        rays = CorrectedRays(source, pipeline, Window(among[place : place + 1], range(source.views)))
        block = rays.take(slice(None))
        sinograms[among[place]] = block.sinogram[0]
        has_rays = has_rays or block.weights is None or bool(block.weights.any())
    if not has_rays:
        raise ValueError(f"{source.path}: every ray is dead, saturated or NaN; check the flat and the dark")
    rows = sorted(sinograms, key=lambda row: -float(np.var(sinograms[row])))
    return rows, np.stack([sinograms[row] for row in rows])


def _cut_into_slabs(findings: Findings, source: Source, resources: Resources) -> None:
    """Choose the slab size; if need be, for a narrower field than the object has."""
    findings.pop("slabwise", None)  # That depends on today's memory.
    plan = plan_of(findings, source)
    wanted = field = plan["field"] or 0
    while True:
        try:
            size = choose_slab_size(plan.with_values(field=field), source, resources)
            break
        except MemoryError:
            if plan["slab"] and findings["slab"].origin != "user":  # An earlier run had more memory.
                plan = plan.with_values(slab=None)
            elif field <= plan.size:
                raise
            else:
                field -= 2 * max(field // 20, 1)
    findings["slab"] = findings.get("slab", Finding(size, "default"))._replace(value=size)
    if sizes := choose_slabwise(plan.with_values(field=field), source, resources):
        place = "on disk" if sizes.is_on_disk else "in memory"
        told = (
            f"the solver's state is kept by slabs {place}, and takes {sizes.disk_bytes / 1e9:.3g} GB of disk"
        )
        findings.add("slabwise", sizes.least_subsets, told, "default")
    if field < wanted:
        warning = (
            f"the object is larger than the image, and its {wanted} x {wanted} pixels do not fit the memory "
            "limit, which will spoil the image's rim; raise --memory-limit or --pixel-size"
        )
        findings.add("field", field, warning=warning)


def _choose_weight(
    findings: Findings, source: Source, rows: list[int], resources: Resources, progress: bool | None
) -> None:
    plan = plan_of(findings, source)
    assert isinstance(plan.method, Iterative)
    needs_value = plan.method.prior.needs_typical_value and findings.is_open("typical_value")
    if not (needs_value or findings.is_open("tv")):
        return
    operator, data, weights = sample = read_sample(
        plan, source, sample_footprints(plan, rows), resources.device
    )
    if needs_value:
        findings.add("typical_value", _typical_value(sample))
        plan = plan_of(findings, source)
    method = plan.method
    assert isinstance(method, Iterative)
    if findings.is_open("tv"):
        bounds = method.constraints.priors(plan.grid)
        crop = (slice(None),) * plan.geometry.spatial_axes
        weight = choose_by_views(
            Problem(operator, data, (), method.data_weights(weights), 0, method.loss, crop=crop),
            lambda weight: [*method.prior(weight), *bounds],
            progress,
            title=method.prior.title,
            pulls_like_tv=isinstance(method.prior.choice, str),
            subsets=method.usual_subsets(operator.row_count),
        )
        findings.add("tv", float(weight), f"chose the {method.prior.title} weight {weight:.4g}")
        _warn(lost_features_warning(plan_of(findings, source), source, rows, resources, sample))


def _typical_value(sample: Sample) -> float:
    """Return Σx² / Σx of a rough image x. For an object of one material, that is its attenuation."""
    smooth = scipy.ndimage.uniform_filter(rough_image(sample, non_negative=True), 3, axes=(-2, -1))
    return float(np.sum(smooth**2) / np.sum(smooth)) if smooth.any() else 1.0
