"""Find how well any image fits the data, from a quick solve on a coarse grid."""

from __future__ import annotations

import math
import time
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.ndimage

from ...base.arguments import Array
from ...base.noise import difference_gain
from ...core.problem import Problem
from ...priors import NonNegative
from ...run.driver import Run
from ...scans.counts import LARGEST_LINE_INTEGRAL
from ...scans.metadata import ScanMetadata
from ...scans.source import Source
from ...solving import finish
from ..plan import Plan
from ..slabs.sample import Sample, read_sample, sample_footprints
from .alignment import shifts_that_explain

_MOST_BINS, _LEAST_BINS, _MOST_VIEWS, _LEAST_VIEWS = 96, 32, 120, 8
_WHOLE_VIEWS = 40  # For each slice, where the whole volume is fitted.
_PASSES = 20
# What is left beyond the noise must exceed all three. They come from `imperfect.misfits` in benchmarks/.
_OF_NOISE, _OF_MOTION, _OF_DATA = 1.0, 0.15, 0.01

_LEAST_SHIFT = 0.35  # Smaller shifts, in the detector's pixels, are not named.
_LEAST_COARSE_SHIFT = 0.2  # The coarse grid's own errors look like shifts of less than this, in its pixels.
_SUSPICIOUS = 0.5  # From this alarm on, another solver and other geometries are tried.
_BETTER = 0.85  # One of them fits better if its residual is under this share.
_LEAST_DRIFT = 0.02
_OF_EXCESS = 0.4  # A cause is named if it explains this share of what noise does not.


class Misfit(NamedTuple):
    """Each is a root mean square."""

    #: The root mean square of the residual beyond its noise.
    excess: float
    noise: float
    #: The root mean square of the data's change from one view to the next.
    motion: float
    data: float
    #: Of the parts of the residual that the views' shifts and the views' brightness would explain.
    by_shifts: float = 0.0
    by_brightness: float = 0.0
    #: Of those shifts, in the detector's own pixels.
    shift: float = 0.0

    @property
    def has_shifts(self) -> bool:
        return self.shift > _LEAST_SHIFT and self.by_shifts > max(_OF_EXCESS * self.excess, self.noise / 2)

    @property
    def has_drift(self) -> bool:
        is_large = self.by_brightness > max(_LEAST_DRIFT, self.noise, self.excess)
        return is_large and self.data < LARGEST_LINE_INTEGRAL

    @property
    def alarm(self) -> float:
        """Above one, the data do not fit."""
        return self.excess / max(
            _OF_NOISE * self.noise, _OF_MOTION * self.motion, _OF_DATA * self.data, 1e-30
        )


def coarsened(plan: Plan, most_bins: int, most_views: int) -> Plan:
    """Return the plan for a small grid, with only the steps that move rays or mend single ones."""
    geometry, grid = plan.geometry, plan.grid
    views = len(geometry.footprint(grid, range(grid.depth // 2, grid.depth // 2 + 1), None).views) or 1
    # With many more bins than views, an image fits any data.
    factor = max(1, min(math.ceil(geometry.bins / min(most_bins, 2 * views)), geometry.bins // _LEAST_BINS))
    factor = factor if geometry.row_binning(factor) <= geometry.rows else geometry.rows
    pixel_size = factor * geometry.pixel_size
    side = math.ceil(max(plan.found.field or 0, plan.size) * grid.pixel_size / pixel_size) + 2
    if geometry.source_origin is not None:
        side = min(side, math.floor(1.4 * geometry.source_origin / pixel_size))
    settings = replace(
        plan.settings,
        binning=plan.binning * factor,
        view_step=plan.view_step * math.ceil(views / most_views),
        size=side,
        pixel_size=None,
        depth=math.ceil(grid.depth * grid.slice_spacing / pixel_size) + 1 if plan.found.confined_to else None,
        slices="central" if plan.is_central_slice else None,
        roi=None,
        method="tv",
        tv_3d=False,
        stripes=False,
        paganin=None,
    )
    return replace(plan, settings=settings, found=replace(plan.found, field=side))


def rough_image(sample: Sample, non_negative: bool, solver: str = "auto") -> Array:
    """Return a few passes' fit to the sample, with no prior, and with all usable rays weighted alike."""
    operator, data, weights = sample
    is_usable = None if weights is None or weights.all() else (weights > 0).astype(np.float32)
    priors = [NonNegative()] if non_negative else []
    problem = Problem(operator, data, priors, is_usable, crop=(slice(None),) * len(operator.in_shape))
    run = Run(problem, time.perf_counter(), solver, epochs=_PASSES, tol=0, record_every=0)
    return finish(run, None, False).x


def _residual(plan: Plan, sample: Sample, solver: str = "auto") -> Array | None:
    """Return the residual of the rough image, or None if there are no data to fit."""
    operator, data, weights = sample
    if not np.any(data) or (weights is not None and not weights.any()):
        return None
    return (operator(rough_image(sample, plan.method.constraints.non_negative, solver)) - data) * (
        1 if weights is None else weights > 0
    )


def whole_misfit(plan: Plan, source: Source) -> float:
    """Return the root mean square of the residual of all rays, so that grids can be compared."""
    coarse = coarsened(plan, _LEAST_BINS, _WHOLE_VIEWS)
    geometry = coarse.geometry
    footprint = coarse.footprint(coarse.slices)._replace(
        views=range(geometry.views), rows=range(geometry.rows)
    )
    residual = _residual(coarse, read_sample(coarse, source, [footprint]))
    return 0.0 if residual is None else float(np.sqrt(np.mean(residual**2)))


def coarse_misfit(plan: Plan, source: Source, rows: list[int]) -> Misfit | None:
    """Fit the scan near one of its `rows`. Return None where too few data can contradict each other."""
    if plan.geometry.views < _LEAST_VIEWS or plan.geometry.bins < _LEAST_BINS // 2:
        return None
    coarse = coarsened(plan, _MOST_BINS if plan.geometry.is_circular else _LEAST_BINS, _MOST_VIEWS)
    sample = read_sample(coarse, source, sample_footprints(coarse, rows[:1]))
    first = _misfit(plan, coarse, sample, "auto")
    if first is None or (first.alarm < _SUSPICIOUS and not first.has_drift):
        return first
    # The solver may be to blame: on a limited arc, the start and the filter that `auto` takes settle slowly.
    second = _misfit(plan, coarse, sample, "spdhg")
    return second if second is not None and second.excess < _BETTER * first.excess else first


def _misfit(plan: Plan, coarse: Plan, sample: Sample, solver: str) -> Misfit | None:
    if (residual := _residual(coarse, sample, solver)) is None:
        return None

    def changes(values: Array) -> Array:
        """Take out what all views share, such as stripes, and what all bins share, such as drift."""
        values = values - values.mean(1, keepdims=True)
        return values - values.mean(-1, keepdims=True)

    residual, data = (coarse.geometry.arranged(values) for values in (residual, sample.data))
    weights = np.ones_like(data) if sample.weights is None else coarse.geometry.arranged(sample.weights) > 0
    levels = np.median(residual, axis=(0, 2))
    # What lies beyond the grid changes smoothly from view to view, so then only jumps count.
    by_brightness = float(
        np.std(np.diff(levels, 2)) / difference_gain(2) if plan.found.padding else np.std(levels)
    )
    model = data + residual
    residual = changes(residual)
    noise = float(np.std(np.diff(residual, 2))) / difference_gain(2)
    excess = math.sqrt(max(np.mean(residual**2) - noise**2, 0))
    by_shifts, shift = _explained_by_shifts(residual, model, weights)
    shift *= shift > _LEAST_COARSE_SHIFT
    motion, size = float(np.std(changes(data))), float(np.sqrt(np.mean(data**2)))
    return Misfit(excess, noise, motion, size, by_shifts, by_brightness, shift * coarse.binning)


def _explained_by_shifts(residual: Array, model: Array, weights: Array) -> tuple[float, float]:
    """Return the size of what shifts explain of a residual of (rows, views, bins), and the shifts' size.

    Each half of the detector is fitted alone. A shift moves both alike, and noise or a rough image does not.
    """
    smooth = (
        scipy.ndimage.gaussian_filter(values, (1, 0, 1), mode="nearest") for values in (residual, model)
    )
    residual, model = smooth
    is_left = np.arange(model.shape[2]) < model.shape[2] // 2
    left, right = (shifts_that_explain(residual, model, weights * side)[0] for side in (is_left, ~is_left))
    both, explained = shifts_that_explain(residual, model, weights)
    shared = np.mean((left - left.mean(0)) * (right - right.mean(0)), axis=0).clip(0).sum()
    share = min(shared / max(np.var(both, axis=0).sum(), 1e-30), 1)
    return math.sqrt(share * np.mean(explained**2)), math.sqrt(shared)


def central_row_warning(misfit: Misfit | None, plan: Plan, source: Source) -> str | None:
    """Try the source at other heights, if a cone's data fit poorly and nothing says where it is."""
    geometry = plan.geometry
    has_one_plane = (
        geometry.is_circular and not geometry.has_independent_rows and geometry.rows >= _LEAST_BINS // 2
    )
    if (
        misfit is None
        or misfit.alarm < _SUSPICIOUS
        or not has_one_plane
        or plan.metadata.central_row is not None
    ):
        return None
    rows = np.linspace(0, source.rows - 1, 3)
    plan = replace(plan, found=replace(plan.found, metal_mask=None))
    squares = np.array(
        [whole_misfit(plan.updated(ScanMetadata(central_row=float(row))), source) ** 2 for row in rows]
    )
    if min(squares[0], squares[2]) > _BETTER**2 * squares[1]:
        return None
    curve = np.polynomial.Polynomial.fit(rows, squares, 2)
    best = min(np.linspace(0, source.rows - 1, 33), key=curve)
    return (
        f"{plan.scan}: the data fit better if the source faces about row {best:.0f} of the detector than its "
        "middle, as was assumed; give the right one with --central-row"
    )


def misfit_warning(misfit: Misfit | None, plan: Plan) -> str | None:
    """Name the cause that explains most of the residual, and the flag that mends it."""
    if misfit is None:
        return None
    if misfit.has_drift:
        return (
            f"{plan.scan}: the views differ in brightness by {misfit.by_brightness:.1%}, which no object "
            "explains. The likely cause is a source that drifts; give --air-columns, or flats of its time"
        )
    if misfit.alarm <= 1 and not misfit.has_shifts:
        return None
    shifted = f"views that are shifted by {misfit.shift:.1f} pixels or more, which --shifts auto aligns"
    if misfit.alarm <= 1:
        return f"{plan.scan}: the sample or the stage seems to have moved. The residual shows {shifted}"
    causes = "wrong angles or their unit, views in another order, a wrong centre or sense of the axis"
    if not plan.geometry.is_circular:
        causes = f"a wrong sign or size of --pitch or --lamino-angle, wrong vectors, {causes}"
    causes = f"{shifted}; {causes}" if misfit.has_shifts else causes
    return (
        f"{plan.scan}: the data do not fit the geometry. The best image leaves a residual of "
        f"{misfit.excess / misfit.data:.1%} of the data, where noise explains "
        f"{misfit.noise / misfit.data:.1%}. Likely causes: {causes}, wrong distances, "
        "or a sample that moved (try --shifts auto)"
    )
