"""Find how well any image fits the data, from a quick solve on a coarse grid."""

from __future__ import annotations

import math
import time
from typing import NamedTuple

import numpy as np

from ..core.problem import Problem
from ..operators.arguments import Array
from ..priors import NonNegative
from ..run.driver import Run
from ..scans.source import Source
from ..solving import finish
from .plan import Plan
from .slab import Sample, read_sample, sample_footprints

_MOST_BINS, _LEAST_BINS, _MOST_VIEWS, _LEAST_VIEWS = 96, 32, 120, 8
_WHOLE_VIEWS = 40  # For each slice, where the whole volume is fitted.
_PASSES = 20
# What is left beyond the noise must exceed all three. They come from `imperfect.misfits` in benchmarks/.
_OF_NOISE, _OF_MOTION, _OF_DATA = 1.0, 0.15, 0.01


class Misfit(NamedTuple):
    """Each is a root mean square."""

    #: Of the residual beyond its noise.
    excess: float
    noise: float
    #: Of how the data change from view to view.
    motion: float
    data: float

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
    side = math.ceil(max(plan["field"] or 0, plan.size) * grid.pixel_size / pixel_size) + 2
    if geometry.source_origin is not None:
        side = min(side, math.floor(1.4 * geometry.source_origin / pixel_size))
    return plan.with_values(
        binning=plan["binning"] * factor,
        view_step=plan["view_step"] * math.ceil(views / most_views),
        size=side,
        field=side,
        pixel_size=None,
        depth=math.ceil(grid.depth * grid.slice_spacing / pixel_size) + 1 if plan["confined_to"] else None,
        slices="central" if plan["slices"] == "central" else None,
        roi=None,
        method="tv",
        tv_3d=False,
        stripes=False,
        paganin=None,
    )


def rough_image(sample: Sample, non_negative: bool) -> Array:
    """Return a few passes' fit to the sample, with no prior, and with all usable rays weighted alike."""
    operator, data, weights = sample
    is_usable = None if weights is None or weights.all() else (weights > 0).astype(np.float32)
    priors = [NonNegative()] if non_negative else []
    problem = Problem(operator, data, priors, is_usable, crop=(slice(None),) * len(operator.in_shape))
    return finish(Run(problem, time.perf_counter(), epochs=_PASSES, tol=0, record_every=0), None, False).x


def _residual(plan: Plan, sample: Sample) -> Array | None:
    """Return the residual of the rough image, or None if there are no data to fit."""
    operator, data, weights = sample
    if not np.any(data) or (weights is not None and not weights.any()):
        return None
    return (operator(rough_image(sample, plan["non_negative"])) - data) * (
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
    if (residual := _residual(coarse, sample)) is None:
        return None

    def changes(values: Array) -> Array:
        """Take out what all views share, such as stripes, and what all bins share, such as drift."""
        values = values - values.mean(-len(sample.operator.out_shape), keepdims=True)
        return values - values.mean(-1, keepdims=True)

    residual = changes(residual)
    noise = float(np.std(np.diff(residual, 2))) / math.sqrt(6)
    excess = math.sqrt(max(np.mean(residual**2) - noise**2, 0))
    return Misfit(excess, noise, float(np.std(changes(sample.data))), float(np.sqrt(np.mean(sample.data**2))))


def misfit_warning(misfit: Misfit | None, plan: Plan) -> str | None:
    if misfit is None or misfit.alarm <= 1:
        return None
    causes = "wrong angles or their unit, views in another order, a wrong centre or sense of the axis"
    if not plan.geometry.is_circular:
        causes = f"a wrong sign or size of --pitch or --lamino-angle, wrong vectors, {causes}"
    return (
        f"{plan.scan}: the data do not fit the geometry. The best image leaves a residual of "
        f"{misfit.excess / misfit.data:.1%} of the data, where noise explains "
        f"{misfit.noise / misfit.data:.1%}. Likely causes: {causes}, wrong distances, "
        "or a sample that moved"
    )
