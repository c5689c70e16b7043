"""Find what a job leaves open of the object: its disc, its material, and how far it reaches."""

from __future__ import annotations

import math
from typing import Literal

import numpy as np
import scipy.ndimage

from ...base.arguments import Array
from ...scans.estimators.axis import LARGEST_SIDE
from ...scans.estimators.outline import Disc, fit_disc, fit_material
from ...scans.scan import Scan
from ...scans.source import Source
from ...scans.steps.padding import truncation_warning
from ..findings import Found
from ..methods.iterative import Iterative
from ..plan import Plan
from ..settings import Settings, number_in
from ..slabs.projections import read_projections
from .extent import cut_rows, find_extent
from .fitting import whole_misfit
from .notebook import Notebook

_NEAREST_SOURCE = 0.95  # The grid's corners stay within this share of the source's distance.
_WIDER_FIELDS = (1.5, 2.25, 3.4)  # These are tried, over the detector's field, for a path's truncated views.
_SHADOW = 0.1  # An end row shows the object if it has this share of the deepest shadow.
_WORTH_CONFINING = (
    1.5  # Unless the rays cross this multiple of the volume's slices, all of them are solved for.
)
_STEEP_CONE = math.tan(math.radians(5))
_LAYER_STEP = 0.02  # At a layer, the shadow changes from row to row by over this share of its depth.
_SLACK = 1.3  # A smaller grid is taken if its residual is within this factor of the least.


def estimate_material(notebook: Notebook, plan: Plan, rows: Scan, reference_row: Scan) -> None:
    """Find the disc, the beam hardening and the upper bound. The `rows` are spread over the object."""
    finds_disc = plan.settings.support == "disc" and plan.found.disc is None
    finds_hardening, finds_upper = plan.settings.beam_hardening == "auto", plan.settings.upper == "auto"
    if not (finds_disc or finds_hardening or finds_upper):
        return
    if not plan.geometry.is_circular:
        raise ValueError(
            "--support disc, --upper auto and --beam-hardening auto need a scan on one circle; "
            "give a mask or a number"
        )
    unit, grid = plan.geometry.unit, plan.grid
    if finds_disc:
        disc = fit_disc(rows)
        fitted = f"fitted a disc of radius {disc.radius:.5g} {unit} at x = {disc.x:+.4g}, y = {disc.y:+.4g}"
        notebook.add(Found(disc=tuple(disc)), fitted)
    chords = None
    if (circle := notebook.plan.found.disc) is not None:
        chords = Disc(*circle).chords(reference_row)
    elif plan.settings.support is not None:
        mask = plan.method.constraints.mask(grid).astype(np.float32)
        chords = reference_row.operator(grid.side, grid.pixel_size)(mask)

    hardening = None if finds_hardening else number_in(plan.settings.beam_hardening) or 0.0
    if chords is not None and (hardening is None or finds_upper):
        attenuation, hardening = fit_material(reference_row.sinogram, chords, hardening)
        if finds_upper:
            bound = f"found the upper bound {attenuation:.4g} per {unit}"
            notebook.add(
                Settings(upper=float(attenuation)), f"{bound}, taking the object for one material with holes"
            )
    if hardening is None and plan.geometry.has_half_turn:
        hardening = 0.0  # The fit found no even part that could show it.
    if hardening is None:
        raise ValueError("under a half turn, --beam-hardening auto needs --support; or give a number")
    if finds_hardening:
        notebook.add(
            Settings(beam_hardening=float(hardening)),
            f"found beam hardening, which b + {hardening:.3g} b² undoes",
        )


def _side_for(plan: Plan, radius: float, like: int) -> int:
    """Return the side of a grid that reaches `radius` bins from the axis, and has the parity of `like`."""
    pixel, source = plan.grid.pixel_size, plan.geometry.source_origin
    reach = radius * plan.geometry.pixel_size
    if source is not None:
        reach = min(
            reach * math.cos(math.atan(reach / source)), _NEAREST_SOURCE * source / math.sqrt(2) - pixel
        )
    pixels = math.ceil(2 * reach / pixel - 1e-6)
    return pixels + (pixels - like) % 2


def estimate_field(notebook: Notebook, plan: Plan, rows: Scan, has_all_rows: bool) -> None:
    """Find the image's size, the grid that holds the whole object, and the padding of cut views."""
    extent, size = find_extent(rows, is_normalised=not plan.settings.plain), plan.size
    if plan.settings.size is None and plan.geometry.is_offset and extent.radius > rows.bins / 2:
        size = _side_for(plan, extent.seen, rows.bins)
        notebook.add(
            Settings(size=size),
            f"the detector is offset, so the image takes its whole field, of {size} pixels",
        )
    # Rows that were not looked at may be wider, as far as the detector sees.
    radius = extent.radius if has_all_rows else max(extent.radius, min(extent.seen, rows.bins / 2))
    field = _side_for(plan, radius, size)
    if plan.found.disc is not None:
        disc = Disc(*plan.found.disc)
        reach = (max(abs(disc.x), abs(disc.y)) + disc.radius) / plan.grid.pixel_size
        field = 2 * math.ceil(reach - size / 2) + size
    field = size if plan.settings.mask_file else max(field, size)
    is_solved = isinstance(plan.method, Iterative)
    solved = f"it is solved for on {field} x {field} pixels"
    if extent.attenuation:
        warning = truncation_warning(
            solved if is_solved else "the views were padded", 1 - extent.seen / extent.radius
        )
        if plan.geometry.is_shifted and not plan.geometry.is_offset:
            near = min(plan.geometry.centre, plan.geometry.bins - 1 - plan.geometry.centre)
            warning += (
                f". The detector is offset, which needs a full turn: more than {near:.0f} bins from the "
                "axis, some directions were never measured, so the image there may be far off"
            )
        notebook.add(Found(padding=(extent.radius, extent.attenuation)), warning=warning)
    is_larger = field > size and is_solved and not extent.attenuation
    notebook.add(Found(field=field), f"the object is larger than the image, so {solved}" if is_larger else "")


def estimate_field_of_path(notebook: Notebook, plan: Plan, source: Source, rows: Scan) -> None:
    """Take the smallest grid that a coarse image fits the data on about as well as on any.

    Laminography cannot see how thick a plate is, so it gains much from knowing that nothing lies beyond the
    volume. But if something does, that would spoil the volume.
    """
    geometry = plan.geometry
    seen = (
        max(geometry.centre, geometry.bins - 1 - geometry.centre) + 0.5
        if geometry.is_offset
        else geometry.bins / 2
    )
    is_cut = bool(cut_rows(rows)) and not plan.settings.mask_file
    widths = (1, *_WIDER_FIELDS) if is_cut else (1,)
    fields = (
        [plan.size]
        if plan.settings.mask_file
        else [max(_side_for(plan, width * seen, plan.size), plan.size) for width in widths]
    )
    confinements: tuple[Literal["depth"] | None, ...] = "depth", None
    if len(plan.footprint(range(plan.grid.depth)).slices) < _WORTH_CONFINING * plan.grid.depth:
        confinements = (None,)
    is_only = len(confinements) == len(fields) == 1
    residuals = {
        (confined_to, field): 0
        if is_only
        else whole_misfit(plan.updated(Found(field=field, confined_to=confined_to)), source)
        for confined_to in confinements
        for field in fields
    }
    confined_to, field = next(
        key for key, value in residuals.items() if value <= _SLACK * min(residuals.values())
    )
    told = "lies within" if confined_to else "goes on beyond"
    evidence = f"found that the object {told} the volume's {plan.grid.depth} slices"
    if confined_to is not None:
        notebook.add(Found(confined_to=confined_to), evidence)
    elif len(confinements) > 1:
        notebook.found_none("confined_to", evidence)
    warning = truncation_warning(f"it is solved for on {field} x {field} pixels") if is_cut else None
    notebook.add(Found(field=field), warning=warning)


def name_incomplete_slices(notebook: Notebook, plan: Plan, source: Source, sinograms: Array) -> None:
    """Say which of FDK's slices some views miss, if the object goes on beyond the detector's end rows."""
    geometry, grid = plan.geometry, plan.grid
    complete, views = geometry.complete_slices(grid), range(0, source.views, source.views // 4 + 1)
    ends = (
        (range(min(complete.start, grid.depth)), 0),
        (range(max(complete.stop, 0), grid.depth), source.rows - 1),
    )
    named = [
        f"{slices[0]} to {slices[-1]}"
        for slices, row in ends
        if set(slices) & set(plan.slices)
        and np.percentile(source.read(views, range(row, row + 1)).sinogram, 90) > _SHADOW * sinograms.max()
    ]
    if named:
        told = (
            f"the object is longer than the detector is high, so the slices {' and '.join(named)} are "
            "incomplete: some views miss them, and they read too low; --method tv does better there"
        )
        notebook.add(Found(complete_slices=(complete.start, complete.stop)), told)


def cone_warning(plan: Plan, source: Source) -> str | None:
    """Warn if FDK is to show flat layers at a steep angle, which one circle does not measure."""
    geometry = plan.geometry
    if geometry.has_independent_rows or geometry.source_origin is None:
        return None
    heights = np.abs(np.array([plan.slices[0], plan.slices[-1]]) - geometry.central_slice(plan.grid))
    if (slope := heights.max() * plan.grid.slice_spacing / geometry.source_origin) < _STEEP_CONE:
        return None
    factor = math.ceil(source.bins / LARGEST_SIDE)
    views, rows = range(0, source.views, source.views // 4 + 1), range(source.rows // factor * factor)
    if not rows:
        return None
    picture = read_projections(plan, source, rows, views, factor, factor).mean(0)
    middle = picture[:, picture.shape[1] // 4 : -(picture.shape[1] // 4) or None]
    profile = np.median(scipy.ndimage.gaussian_filter1d(middle, 1.0, 0, mode="nearest"), axis=1)
    steps, peak = np.abs(np.diff(profile)), np.percentile(middle, 99)
    # One body's shadow rises once and falls once. Layers go up and down across the whole width.
    if steps[steps > _LAYER_STEP * peak].sum() <= 2 * np.ptp(profile) + peak:
        return None
    return (
        f"the object has flat layers, and the cone opens by {math.degrees(math.atan(slope)):.0f} degrees, "
        "so FDK blurs or even inverts them away from the central slice; --method tv does better there"
    )
