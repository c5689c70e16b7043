"""Settle what a request leaves open. All that needs the data is found once, on a small part of the scan."""

from __future__ import annotations

import contextlib
from dataclasses import replace

import numpy as np
import scipy.ndimage

from ...base.arguments import Array
from ...base.limits import LIBRARY_BYTES, library_bytes
from ...base.noise import noise_of
from ...base.notices import tell, warn
from ...scans.calibration import calibrated, starved_warning
from ...scans.counts import filled
from ...scans.geometry.build import describe_stored_offset
from ...scans.metadata import ScanMetadata
from ...scans.scan import Scan, stack_of
from ...scans.source import Source
from ..findings import Found
from ..methods.analytic import Analytic
from ..methods.iterative import Iterative
from ..methods.learned import Learned
from ..plan import Plan
from ..request import Request
from ..settings import Settings, number_in
from ..slabs.projections import SPREAD_ROWS, read_spread_rows
from ..slabs.sizing import Resources, choose_slab_size, choose_slabwise
from .axis import enter_axis, estimate_axis
from .coarse import starved_rays
from .metal import estimate_metal
from .networks import fit_networks
from .notebook import Notebook
from .scanner import ScannerSurvey
from .shifts import take_stated_shifts
from .support import (
    cone_warning,
    estimate_field,
    estimate_field_of_path,
    estimate_material,
    name_incomplete_slices,
)
from .unused_options import unused_option_warnings
from .weight import find_weight

_SPREAD_ROWS_FOR_DISC, _FULLEST_ROWS = 25, 2
_BIAS = 0.005  # Least squares may read low by this share of the shadow.
_LEAST_SIDE_WITHOUT_CORNERS = 512  # They take a fifth of FDK's time, which is nothing in a smaller volume.


def make_plan(request: Request, draft: Plan, source: Source, resources: Resources) -> tuple[Plan, Source]:
    """Return the plan with nothing left open, and the scan as it reads it. `source` must know its values."""
    notebook, progress = Notebook(draft), request.progress
    if not (request.reused or draft.settings.plain):
        source = calibrated(source)
        notebook.add(Found(count_warnings=source.doubts))
    known = draft.metadata.stated()
    measured = {
        key: value
        for key, value in source.metadata.stated().items()
        if known.get(key) != value and key not in (*request.reused, "drift")
    }
    notebook.add(ScanMetadata.among(measured))
    _warn(*(finding.warning for finding in draft.origins.values()), *notebook.plan.found.count_warnings or ())
    if isinstance(draft.method, Iterative) and draft.method.loss == "poisson" and not source.has_weights:
        raise ValueError(f"{source.path} holds line integrals, but the Poisson loss needs counts")
    source = _survey_scanner(notebook, source, is_new=not request.reused)
    rows = _survey_object(notebook, source, is_new=not request.reused)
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
    if isinstance(plan.method, Iterative):
        find_weight(notebook, source, rows, resources.device, progress)
    elif isinstance(plan.method, Learned) and plan.method.networks is None:
        networks = fit_networks(plan, source, rows, resources, progress)
        told = f"trained networks for {len(networks['weights'])} round(s) on the odd and the even views"
        notebook.add(Settings(network=networks), told)
    tell(notebook.plan.describe_work()[0])
    return notebook.plan, source


def _warn(*messages: str | None) -> None:
    for message in filter(None, messages):
        warn(message, stacklevel=3)


def _survey_scanner(notebook: Notebook, source: Source, is_new: bool) -> Source:
    """Find the axis, whichever slices were asked for, and return the scan as it is read from now on.

    A plan that `is_new` also looks for faults. One that is repeated has the corrections that it had.
    """
    take_stated_shifts(notebook, source)
    plan = notebook.plan
    stored = plan.pipeline.geometries[0]
    tell(str(stored))
    if plan.metadata.detector_offset is not None and plan.metadata.vectors is None:
        tell(describe_stored_offset(stored, plan.metadata))
    if not 0 <= stored.centre <= stored.bins - 1:
        _warn(
            f"the centre is at bin {stored.centre:g}, off the detector, so no ray crosses the image's middle"
        )
    notebook.plan = replace(plan, settings=replace(plan.settings, slices=None))
    survey = ScannerSurvey(notebook, source)
    _warn(*source.warnings(survey.sinograms[:_FULLEST_ROWS]))
    if is_new:
        survey.run()
    else:
        enter_axis(notebook, estimate_axis(notebook.plan, source, survey.sinograms))
    notebook.plan = replace(
        notebook.plan, settings=replace(notebook.plan.settings, slices=plan.settings.slices)
    )
    if survey.source.metadata.drift != plan.metadata.drift:
        notebook.add(ScanMetadata(drift=survey.source.metadata.drift))
    for note in survey.source.notes:
        tell(note)
    return survey.source


def _survey_object(notebook: Notebook, source: Source, is_new: bool) -> list[int]:
    """Find all that is open of the object in the slices. Return some stored rows, the fullest first."""
    plan = notebook.plan
    stored = plan.pipeline.geometries[0]
    among = stored.rows_to_survey(plan.slices)
    count = _SPREAD_ROWS_FOR_DISC if plan.settings.support == "disc" else SPREAD_ROWS
    rows, sinograms = read_spread_rows(plan, source, among, count)
    # Beside the shadow of metal, that of the body would be taken for air.
    body = filled(sinograms, ~starved_rays(sinograms, source))
    stack: Scan = stack_of(body, plan.pipeline.geometries[0]).binned(plan.binning).every(plan.view_step)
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
        _warn(cone_warning(notebook.plan, source) if is_new and isinstance(plan.method, Analytic) else None)
    if is_new:
        _mend_metal(notebook, source)
        _choose_loss(notebook, source, sinograms[0])
    return rows


def _mend_metal(notebook: Notebook, source: Source) -> None:
    """Look for metal if that was asked for, or if some rays are starved. Warn if none explains those."""
    asked = notebook.plan.settings.metal
    if asked == "auto":
        estimate_metal(notebook, notebook.plan, source)
    elif asked is None and source.starved_share:
        with contextlib.suppress(MemoryError):  # The run goes on with a warning.
            estimate_metal(notebook, notebook.plan, source)
    if asked is None and source.starved_share and notebook.plan.found.metal_mask is None:
        _warn(starved_warning(source))


def _choose_loss(notebook: Notebook, source: Source, sinogram: Array) -> None:
    """Take the Poisson loss where so few photons arrive that least squares would read low.

    The logarithm of N photons has the variance 1 / N, and a weighted fit of it is biased by half of that.
    """
    settings, method = notebook.plan.settings, notebook.plan.method
    is_open = (
        settings.loss is settings.weighted is settings.solver is settings.paganin is None
        and not settings.plain
    )
    if not (
        is_open
        and isinstance(method, Iterative)
        and source.metadata.values == "counts"
        and min(sinogram.shape) > 4
    ):
        return
    smooth = scipy.ndimage.uniform_filter(sinogram, 5)[1:-1, 1:-1]
    is_deep = smooth >= np.percentile(smooth, 75)
    variance = float(noise_of(np.diff(np.diff(sinogram, 2), 2, axis=0)[is_deep], 2, 2)) ** 2
    if variance / 2 > _BIAS * max(float(smooth[is_deep].mean()), 1.0):
        told = f"about {1 / variance:.0f} photons arrive in the shadow, so the Poisson loss is taken"
        notebook.add(Settings(loss="poisson"), f"{told} (override with --loss)")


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
