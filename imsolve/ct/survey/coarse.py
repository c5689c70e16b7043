"""Coarse copies of a scan, whose size does not grow with it: a band of its rows, or all of it."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.fft
import scipy.ndimage

from ...base.arguments import Array
from ...scans.counts import filled
from ...scans.geometry.base import Footprint, Geometry, VoxelGrid, as_slice
from ...scans.geometry.build import rows_as_fans
from ...scans.scan import stack_of
from ...scans.source import Source
from ...scans.steps.hardening import BeamHardening
from ...scans.steps.resampling import binned
from ...scans.steps.tilt import Tilt
from ...scans.steps.zingers import Zingers
from ..plan import Plan
from ..slabs.projections import correcting_steps, pieces_of
from ..slabs.sample import sample_footprints
from .extent import cut_rows, truncated_rows

LEAST_BINS = 32  # No copy is binned to fewer.
_UNBINNED_BINS, _MOST_BINS, _MOST_VIEWS = 128, 192, 200
_ROWS, _MOST_JOINED_ROWS = 4, 4  # A band has so many rows, each the mean of up to so many of the detector's.
_WHOLE_VIEWS = 40  # A copy of the whole scan has this number of views for each slice.
_WIDER = 1.5  # The grid for truncated views is wider than the field by this factor.
_STARVED, _GRAZING = 5.0, 3  # Rays beyond this line integral are left out, with so many bins on either side.


@dataclass(frozen=True, eq=False)
class CoarseScan:
    """Line integrals as (rows, views, bins), and ones where they can be used."""

    data: Array
    usable: Array
    geometry: Geometry
    grid: VoxelGrid
    #: Whether the object reaches beyond the detector's ends.
    is_truncated: bool
    #: The number of the scan's rows and of its bins in one pixel, and the step between the views that are
    #: kept.
    binning: tuple[int, int]
    view_step: int
    #: The part of the grid and of the detector that is in use, where rays cross several slices.
    footprint: Footprint | None = None

    def operator(self) -> Any:
        # An operator would take the angles of many turns for degrees.
        return replace(self.geometry, angles=self.geometry.angles % (2 * math.pi)).operator(
            self.grid, self.footprint
        )

    def facing(self, row: float) -> CoarseScan:
        """Return the copy of a whole cone beam, with its source level with this row of the scan's own."""
        geometry = replace(self.geometry, central_row=(row + 0.5) / self.binning[0] - 0.5)
        return replace(
            self,
            geometry=geometry,
            footprint=geometry.footprint(self.grid, range(self.grid.depth), 0)._replace(
                rows=range(geometry.rows)
            ),
        )

    def moved_back(self, shifts: Array) -> CoarseScan:
        """Return the copy with each view sampled at its bins plus its shift, in the scan's own bins.

        A shift of phases leaves the noise as it is. Interpolation would smooth it, and so lower the misfit.
        """
        bins = self.geometry.bins
        spectra = scipy.fft.rfft(np.concatenate([self.data, self.data[..., ::-1]], axis=2))
        phases = np.exp(2j * np.pi * np.outer(shifts / self.binning[1], scipy.fft.rfftfreq(2 * bins)))
        return replace(self, data=scipy.fft.irfft(spectra * phases)[..., :bins].astype(np.float32))


def _binning_for(bins: int, views: int, most_bins: int) -> int:
    """Return by how much to bin. With many more bins than views, an image would fit any data."""
    return max(1, min(math.ceil(bins / min(most_bins, 2 * views)), bins // LEAST_BINS))


def _side_within_source(side: int, geometry: Geometry, pixel_size: float) -> int:
    """Return the side, or less if the grid's corners would reach the source."""
    return min(side, math.floor(1.4 * (geometry.source_origin or 1e30) / pixel_size))


def starved_rays(sinograms: Array, source: Source) -> Array:
    """Mark the rays that metal has stopped, and those that graze it, if the scan has any."""
    return scipy.ndimage.maximum_filter1d(
        (sinograms > _STARVED) & bool(source.starved_share), 2 * _GRAZING + 1
    )


def _read_binned(
    plan: Plan, source: Source, rows: range, views: range, binning: tuple[int, int]
) -> tuple[Array, Array]:
    """Return these rays, corrected and binned, and where most of those in a pixel have some weight."""
    steps = [
        *[Zingers()] * (plan.settings.zingers is not False),
        *correcting_steps(plan, views.step),
        *(step for step in plan.steps if isinstance(step, Tilt | BeamHardening)),
    ]
    parts = []
    for piece in pieces_of(plan, source, rows, views, steps, binning[0]):
        is_sound = np.ones_like(piece.sinogram) if piece.weights is None else (piece.weights > 0).astype("f4")
        parts.append(
            [binned(binned(values, binning[0], 0), binning[1], 2) for values in (piece.sinogram, is_sound)]
        )
    data, shares = (np.concatenate(values, dtype=np.float32) for values in zip(*parts, strict=True))
    return data, shares > 0.5


def read_band(
    plan: Plan, source: Source, row: int, *, has_all_views: bool = False, is_binned: bool = True
) -> CoarseScan:
    """Return a few rows of a circular scan as fans. They lie round this `row`, or a cone's central one."""
    stored = plan.pipeline.geometries[0]
    views = range(0, source.views, math.ceil(source.views / _MOST_VIEWS))
    factor = _binning_for(
        source.bins, len(views), _MOST_BINS if source.bins > 2 * _UNBINNED_BINS else _UNBINNED_BINS
    )
    factor = factor if is_binned else 1
    views = range(source.views) if has_all_views else views
    joined = max(1, min(factor, _MOST_JOINED_ROWS, source.rows // _ROWS))
    count = min(_ROWS, source.rows) * joined
    middle = row if stored.has_independent_rows else stored.central_row
    first = min(max(round(middle - (count - 1) / 2), 0), source.rows - count)
    data, usable = _read_binned(plan, source, range(first, first + count), views, (joined, factor))
    usable &= ~starved_rays(data, source)
    geometry = replace(rows_as_fans(stored).with_views(as_slice(views)).binned(factor), rows=len(data))
    is_truncated = bool(truncated_rows(stack_of(filled(data, usable), geometry)))
    reach = max(geometry.centre, geometry.bins - 1 - geometry.centre) + 1
    side = _side_within_source(
        math.ceil(2 * reach * (_WIDER if is_truncated else 1)), geometry, geometry.pixel_size
    )
    grid = geometry.grid(side, geometry.pixel_size)
    return CoarseScan(
        data, usable.astype(np.float32), geometry, grid, is_truncated, (joined, factor), views.step
    )


def coarsened(plan: Plan, most_bins: int, most_views: int) -> Plan:
    """Return the plan for a small grid, with only the steps that move rays or mend single ones."""
    geometry, grid = plan.geometry, plan.grid
    views = len(geometry.footprint(grid, range(grid.depth // 2, grid.depth // 2 + 1), None).views) or 1
    factor = _binning_for(geometry.bins, views, most_bins)
    factor = factor if geometry.row_binning(factor) <= geometry.rows else geometry.rows
    pixel_size = factor * geometry.pixel_size
    side = math.ceil(max(plan.found.field or 0, plan.size) * grid.pixel_size / pixel_size) + 2
    side = _side_within_source(side, geometry, pixel_size)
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
        defects=False,
        paganin=None,
    )
    return replace(plan, settings=settings, found=replace(plan.found, field=side))


def read_volume(plan: Plan, source: Source, *, is_whole: bool) -> CoarseScan:
    """Return all rays of a scan in three dimensions, or if not `is_whole`, those that see its middle."""
    coarse = coarsened(plan, LEAST_BINS, _WHOLE_VIEWS if is_whole else _MOST_VIEWS // 2)
    geometry = coarse.geometry
    if is_whole:
        footprint = coarse.footprint(coarse.slices)._replace(
            views=range(geometry.views), rows=range(geometry.rows)
        )
    else:
        (footprint,) = sample_footprints(coarse, [source.rows // 2])
    factor, step, (views, rows, _) = coarse.binning, coarse.view_step, footprint
    stored = (
        range(rows.start * factor, rows.stop * factor),
        range(views.start * step, views[-1] * step + 1, step),
    )
    data, usable = _read_binned(coarse, source, *stored, (factor, factor))
    is_truncated = bool(cut_rows(stack_of(data, geometry.with_views(as_slice(footprint.views)))))
    return CoarseScan(
        data,
        usable.astype(np.float32),
        geometry,
        coarse.grid,
        is_truncated,
        (factor, factor),
        step,
        footprint,
    )
