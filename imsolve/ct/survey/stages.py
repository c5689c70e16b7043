"""Settle what a request leaves open. All that needs the data is found once, on a small part of the scan."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy.ndimage

from ...base.arguments import Array
from ...base.limits import LIBRARY_BYTES, library_bytes
from ...base.notices import tell, warn
from ...core.problem import Problem
from ...scans.calibration import calibrated
from ...scans.geometry.build import describe_stored_offset
from ...scans.metadata import ScanMetadata
from ...scans.scan import Scan, stack_of
from ...scans.source import Source
from ...tuning.choosing import choose_by_views
from ..findings import Found
from ..methods.analytic import Analytic
from ..methods.iterative import Iterative
from ..methods.learned import Learned
from ..plan import Plan
from ..quality.measuring import lost_features_warning
from ..request import Request
from ..settings import Settings, number_in
from ..slabs.projections import SPREAD_ROWS, read_spread_rows
from ..slabs.sample import Sample, read_sample, sample_footprints
from ..slabs.sizing import Resources, choose_slab_size, choose_slabwise
from .axis import estimate_axis, rough_axis
from .detector import estimate_detector
from .fit_check import central_row_warning, coarse_misfit, misfit_warning, rough_image
from .metal import estimate_metal
from .networks import fit_networks
from .notebook import Notebook
from .shifts import check_scanners_shifts, estimate_shifts, take_stated_shifts
from .support import estimate_field, estimate_field_of_path, estimate_material, name_incomplete_slices
from .unused_options import unused_option_warnings

_SPREAD_ROWS_FOR_DISC, _FULLEST_ROWS = 25, 2
_LEAST_SIDE_WITHOUT_CORNERS = 512  # They take a fifth of FDK's time, which is nothing in a smaller volume.


def make_plan(request: Request, draft: Plan, source: Source, resources: Resources) -> tuple[Plan, Source]:
    """Return the plan with nothing left open, and the scan as it reads it. `source` must know its values."""
    notebook, progress = Notebook(draft), request.progress
    if not request.reused:
        source = calibrated(source, names_starved_rays=draft.settings.metal is None)
        notebook.add(Found(count_warnings=source.doubts))
    known = draft.metadata.stated()
    measured = {
        key: value
        for key, value in source.metadata.stated().items()
        if known.get(key) != value and key not in request.reused
    }
    notebook.add(ScanMetadata.among(measured))
    _warn(*(finding.warning for finding in draft.origins.values()), *notebook.plan.found.count_warnings or ())
    if isinstance(draft.method, Iterative) and draft.method.loss == "poisson" and not source.has_weights:
        raise ValueError(f"{source.path} holds line integrals, but the Poisson loss needs counts")
    rows = _survey(notebook, source, is_new=not request.reused)
    _cut_into_slabs(notebook, source, resources, request.settings.slab)
    plan = notebook.plan
    if plan.method.is_analytic:
        plan.geometry.check_invertible(plan.grid)
    tell(plan.describe_result())
    if not library_bytes(resources.memory_limit):
        _warn(
            f"the memory limit of {resources.memory_limit:g} GB is held for the data alone, since Python and "
            f"its libraries take about {LIBRARY_BYTES / 1e9:g} GB"
        )
    _warn(*unused_option_warnings(request.newly_stated, plan, source))
    misfit = coarse_misfit(plan, source, rows)
    _warn(central_row_warning(misfit, plan, source) or misfit_warning(misfit, plan))
    if isinstance(plan.method, Iterative):
        _choose_weight(notebook, source, rows, resources, progress)
    elif isinstance(plan.method, Learned) and plan.method.networks is None:
        networks = fit_networks(plan, source, rows, resources, progress)
        told = f"trained networks for {len(networks['weights'])} round(s) on the odd and the even views"
        notebook.add(Settings(network=networks), told)
    tell(notebook.plan.describe_work()[0])
    return notebook.plan, source


def _warn(*messages: str | None) -> None:
    for message in filter(None, messages):
        warn(message, stacklevel=3)


def _survey(notebook: Notebook, source: Source, is_new: bool) -> list[int]:
    """Find the axis and all that is open of the object. Return some of the file's rows, the fullest first.

    A plan that `is_new` also looks for faults. One that is repeated has the corrections that it had.
    """
    take_stated_shifts(notebook, source)
    plan = notebook.plan
    stored = plan.pipeline.geometries[0]
    among = stored.rows_to_survey(plan.slices)
    count = _SPREAD_ROWS_FOR_DISC if plan.settings.support == "disc" else SPREAD_ROWS
    rows, sinograms = read_spread_rows(plan, source, among, count)
    tell(str(stored))
    if plan.metadata.detector_offset is not None and plan.metadata.vectors is None:
        tell(describe_stored_offset(stored, plan.metadata))
    for note in source.notes:
        tell(note)
    _warn(*source.warnings(sinograms[:_FULLEST_ROWS]))
    if not 0 <= stored.centre <= stored.bins - 1:
        _warn(
            f"the centre is at bin {stored.centre:g}, off the detector, so no ray crosses the image's middle"
        )
    if is_new:
        rows, sinograms = _find_axis_and_faults(notebook, source, rows, sinograms, among, count)
    else:
        estimate_axis(notebook, plan, source, sinograms[:_FULLEST_ROWS])

    plan = notebook.plan
    stack: Scan = stack_of(sinograms, plan.pipeline.geometries[0]).binned(plan.binning).every(plan.view_step)
    # Only near a cone's central row do the rays lie in one plane.
    distances = [
        0 if stored.has_independent_rows else abs(row - stored.central_row) for row in rows[:_FULLEST_ROWS]
    ]
    estimate_material(notebook, plan, stack, replace(stack, sinogram=stack.sinogram[np.argmin(distances)]))

    plan = notebook.plan
    if plan.found.field is None and plan.geometry.is_circular:
        estimate_field(
            notebook,
            plan,
            stack.without_hardening(number_in(plan.settings.beam_hardening) or 0.0),
            len(rows) == len(among),
        )
    elif plan.found.field is None and isinstance(plan.method, Iterative):
        estimate_field_of_path(notebook, plan, source, stack)
    for default in (
        Settings(size=plan.size),
        Settings(pixel_size=plan.grid.pixel_size),
        Settings(stripes=False),
        Settings(defects=False),
    ):
        notebook.assume(default)
    if plan.method.is_analytic:
        is_large = not plan.geometry.has_independent_rows and plan.size >= _LEAST_SIDE_WITHOUT_CORNERS
        if is_new and is_large and isinstance(plan.method, Analytic):
            told = "the corners that some views miss are left at zero (override with --corners)"
            notebook.assume(Settings(corners=False), told)
        name_incomplete_slices(notebook, notebook.plan, source, sinograms)
    if is_new and plan.settings.metal == "auto":
        estimate_metal(notebook, notebook.plan, source)
    return rows


def _find_axis_and_faults(
    notebook: Notebook, source: Source, rows: list[int], sinograms: Array, among: range, count: int
) -> tuple[list[int], Array]:
    """Telling a fault from the object needs the axis, and faults mislead the search for the axis.

    So the detector is judged with a rough axis, and the axis is found anew whenever views have been moved.
    Return the spread rows as they are once all is mended.
    """

    plan, trial = notebook.plan, Notebook(notebook.plan)

    def correct(stage: Callable[[Notebook, Plan, Source], None], axis: ScanMetadata) -> bool:
        """Run one stage of the search for faults about this axis, and return whether it found any."""
        nonlocal rows, sinograms
        before = _misleading_faults(notebook.plan)
        stage(notebook, notebook.plan.updated(axis), source)
        if before == _misleading_faults(notebook.plan):
            return False
        rows, sinograms = read_spread_rows(notebook.plan, source, among, count)
        return True

    def found_axis() -> ScanMetadata:
        nonlocal trial
        trial = Notebook(notebook.plan, is_trial=True)
        estimate_axis(trial, trial.plan, source, sinograms[:_FULLEST_ROWS])
        known = trial.plan.metadata
        return ScanMetadata(detector_offset=known.detector_offset, tilt=known.tilt, sense=known.sense)

    axis = rough_axis(plan, sinograms[:_FULLEST_ROWS]) if plan.geometry.is_circular else found_axis()
    if correct(estimate_detector, axis) or plan.geometry.is_circular:
        axis = found_axis()
    if plan.settings.shifts is None and correct(check_scanners_shifts, axis):
        found_axis()
    elif plan.settings.shifts == "auto":
        # Shifted views show no tilt that can be trusted. Once they are aligned, they may show one.
        first = replace(axis, tilt=None)
        correct(estimate_shifts, first)
        axis = found_axis()
        if (axis.tilt and axis.tilt != plan.metadata.tilt) or axis.sense != first.sense:
            correct(estimate_shifts, axis)
            found_axis()
    notebook.adopt(trial)
    return rows, sinograms


def _misleading_faults(plan: Plan) -> tuple[object, ...]:
    """Return what the plan knows of the faults that mislead the search for the axis."""
    return plan.settings.defects, plan.settings.stripes, plan.found.row_gaps, plan.found.view_shifts


def _cut_into_slabs(notebook: Notebook, source: Source, resources: Resources, asked: int | None) -> None:
    """Choose the slab size unless one was `asked` for. If need be, the field is narrowed to fit."""
    plan = notebook.plan = notebook.plan.in_memory()  # An earlier run's choice went by its own memory.
    wanted = field = plan.found.field or 0
    while True:
        try:
            size = choose_slab_size(plan.updated(Found(field=field)), source, resources)
            break
        except MemoryError:
            if plan.settings.slab and asked is None:  # An earlier run had more memory.
                plan = plan.with_slab(None)
            elif field <= plan.size:
                raise
            else:
                field -= 2 * max(field // 20, 1)
    notebook.plan = notebook.plan.with_slab(size)
    if sizes := choose_slabwise(plan.updated(Found(field=field)), source, resources):
        place = "on disk" if sizes.is_on_disk else "in memory"
        told = (
            f"the solver's state is kept by slabs {place}, and takes {sizes.disk_bytes / 1e9:.3g} GB of disk"
        )
        notebook.add(Found(slabwise=sizes.least_subsets), told, "default")
    if field < wanted:
        warning = (
            f"the object is larger than the image, and its {wanted} x {wanted} pixels do not fit the memory "
            "limit, which will spoil the image's rim; raise --memory-limit or --pixel-size"
        )
        notebook.add(Found(field=field), warning=warning)


def _choose_weight(
    notebook: Notebook, source: Source, rows: list[int], resources: Resources, progress: bool | None
) -> None:
    plan = notebook.plan
    assert isinstance(plan.method, Iterative)
    needs_value = plan.method.prior.needs_typical_value and plan.found.typical_value is None
    if not (needs_value or plan.method.weight is None):
        return
    operator, data, weights = sample = read_sample(
        plan, source, sample_footprints(plan, rows), resources.device
    )
    if needs_value:
        notebook.add(Found(typical_value=_typical_value(sample)))
        plan = notebook.plan
    method = plan.method
    assert isinstance(method, Iterative)
    if method.weight is None:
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
        notebook.add(Settings(tv=float(weight)), f"chose the {method.prior.title} weight {weight:.4g}")
        _warn(lost_features_warning(notebook.plan, source, rows, resources, sample))


def _typical_value(sample: Sample) -> float:
    """Return Σx² / Σx of a rough image x. For an object of one material, that is its attenuation."""
    smooth = scipy.ndimage.uniform_filter(rough_image(sample, non_negative=True), 3, axes=(-2, -1))
    return float(np.sum(smooth**2) / np.sum(smooth)) if smooth.any() else 1.0
