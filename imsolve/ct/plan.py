"""A plan: the geometry, the grid, the steps, the method and the slabs of one reconstruction."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np

from ..files.encoding import Encoding
from ..files.volumes import Grid
from ..scans.geometry.base import Footprint, Geometry, VoxelGrid, places_in
from ..scans.geometry.build import for_central_slice, geometry_of
from ..scans.inference import as_range, chosen_slices
from ..scans.metadata import ScanMetadata
from ..scans.steps.base import Step
from ..scans.steps.filling import Filling, RowGaps
from ..scans.steps.hardening import BeamHardening
from ..scans.steps.metal import Metal
from ..scans.steps.phase import Paganin
from ..scans.steps.pipeline import Pipeline
from ..scans.steps.resampling import Binning, ViewStep
from ..scans.steps.shifts import Shifts
from ..scans.steps.stripes import ColumnGains, Defects, Stripes
from ..scans.steps.tilt import Tilt
from ..scans.steps.zingers import Zingers
from .findings import Finding, Found, Origin
from .methods.base import Method
from .methods.choice import method_for
from .methods.constraints import region_of
from .settings import SETTINGS, Defaults, Settings, given, number_in

#: Some values of one of a plan's three parts. Those that are None say nothing.
Values = Settings | ScanMetadata | Found


@dataclass(frozen=True, eq=False, repr=False)
class Plan:
    """A plan holds no data. All that follows from its three parts is worked out when it is first needed.

    While the survey is under way, a correction that is still to be found is left out.
    """

    #: What was asked, with what the survey has made of each setting that was open.
    settings: Settings
    #: The keys that open the scan again, with all that was found of it.
    metadata: ScanMetadata
    found: Found
    #: What messages call the scan, and its stored (rows, views, bins).
    scan: Path
    shape: tuple[int, int, int]
    #: Where the values came from, by their keys in the record.
    origins: Mapping[str, Finding] = field(default_factory=dict, kw_only=True)

    @staticmethod
    def of(findings: Mapping[str, Finding], scan: Path, shape: tuple[int, int, int]) -> Plan:
        """Return the plan that has these `findings`, as a record keeps them."""
        values = {name: finding.value for name, finding in findings.items()}
        parts = Settings.among(values), ScanMetadata.among(values), Found.among(values)
        return Plan(*parts, scan, shape, origins=findings)

    @property
    def values(self) -> dict[str, Any]:
        """All values that are known, by their keys in the record."""
        return self.metadata.stated() | self.settings.stated() | self.found.stated()

    @property
    def findings(self) -> dict[str, Finding]:
        """Each value with its origin, its evidence and any warning, for printing and for the record."""
        defaults = {name: one.default for name, one in SETTINGS.items() if one.default is not None}
        values = defaults | self.values
        return {
            name: self.origins.get(name, Finding(None, "default"))._replace(value=values.get(name))
            for name in (*self.origins, *values)
        }

    def updated(
        self,
        values: Values,
        origin: Origin = "user",
        evidence: str = "",
        warning: str | None = None,
        error: float | None = None,
    ) -> Self:
        """Return the plan with these values in place of its own."""
        stated = values.stated()
        plan = replace(
            self,
            origins={
                **self.origins,
                **dict.fromkeys(stated, Finding(None, origin, evidence, warning, error)),
            },
        )
        if isinstance(values, Settings):
            return replace(plan, settings=replace(self.settings, **stated))
        if isinstance(values, Found):
            return replace(plan, found=replace(self.found, **stated))
        return replace(plan, metadata=replace(self.metadata, **stated))

    def with_slab(self, size: int | None) -> Self:
        """Return the plan with slabs of this size. With None, their size is open again."""
        return replace(self, settings=replace(self.settings, slab=size))

    def in_memory(self) -> Self:
        """Return the plan with the solver's state in memory, where it was kept by slabs."""
        origins = {name: finding for name, finding in self.origins.items() if name != "slabwise"}
        return replace(self, found=replace(self.found, slabwise=None), origins=origins)

    @property
    def binning(self) -> int:
        return given(self.settings.binning, Defaults.binning)

    @property
    def view_step(self) -> int:
        return given(self.settings.view_step, Defaults.view_step)

    @property
    def is_central_slice(self) -> bool:
        return self.settings.slices == "central"

    @cached_property
    def _detector(self) -> tuple[Geometry, int | None]:
        """The geometry as it is stored, and the one row that is read, if the central slice needs no more."""
        geometry = geometry_of(self.metadata, self.shape[0], self.shape[2])
        return for_central_slice(geometry) if self.is_central_slice else (geometry, None)

    @cached_property
    def steps(self) -> tuple[Step, ...]:
        """The corrections, in the order in which they are made."""
        settings, found = self.settings, self.found
        steps: list[Step] = list(settings.steps or ())
        fewer_views = [ViewStep(self.view_step)] if self.view_step > 1 else []
        # What stands still shows best in all views. Otherwise, the views that are left out need no work.
        needs_all_views = settings.stripes or settings.defects
        if not needs_all_views:
            steps += fewer_views
        if given(settings.zingers, Defaults.zingers):
            steps.append(Zingers())
        if settings.defects:
            steps.append(Defects(self.tilt))
        if found.filling:
            steps.append(Filling())
        if settings.stripes:
            steps += [] if found.column_gains is None else [ColumnGains(tuple(found.column_gains))]
            steps.append(Stripes(given(settings.stripe_strength, Defaults.stripe_strength), self.tilt))
        if needs_all_views:
            steps += fewer_views
        if found.row_gaps:
            steps.append(RowGaps(tuple((first, end) for first, end in found.row_gaps)))
        if found.view_shifts is not None:
            steps.append(Shifts(np.array(found.view_shifts)[:: self.view_step]))
        if self.binning > 1:
            steps.append(Binning(self.binning))
        if settings.paganin:
            steps.append(Paganin(settings.paganin, settings.energy, settings.distance))
        if self.tilt:
            steps.append(Tilt(self.tilt))
        if hardening := number_in(settings.beam_hardening):
            steps.append(BeamHardening(hardening))
        if self.metal is not None:
            steps.append(self.metal)
        return tuple(steps)

    @property
    def tilt(self) -> float:
        """The axis's tilt in the pictures as they are read."""
        tilt = number_in(self.metadata.tilt) if self.shape[0] > 1 else None
        return math.prod(self.metadata.signs) * tilt if tilt else 0.0

    @cached_property
    def metal(self) -> Metal | None:
        return None if self.found.metal_mask is None else Metal(*self.found.metal_mask)

    @cached_property
    def pipeline(self) -> Pipeline:
        return Pipeline(self._detector[0], self.steps)

    @property
    def geometry(self) -> Geometry:
        """The geometry of the corrected scan."""
        return self.pipeline.geometry

    @property
    def size(self) -> int:
        """The side of the image, in pixels."""
        return self.settings.size or self.geometry.bins

    @cached_property
    def method(self) -> Method:
        return method_for(self.settings, self.found, self.geometry)

    @cached_property
    def grid(self) -> VoxelGrid:
        """The grid that is computed. A solver needs the whole object, so it may be wider than the image."""
        side = max(self.found.field or 0, self.size) if self.method.needs_whole_object else self.size
        grid = self.geometry.grid(
            side, self.settings.pixel_size or self.geometry.pixel_size, self.settings.depth
        )
        grid = grid._replace(has_corners=self.method.computes_corners)
        return grid._replace(bounds=range(grid.depth)) if self.found.confined_to == "depth" else grid

    @cached_property
    def _chosen(self) -> range | int:
        row = self._detector[1]
        return chosen_slices(self.scan, self.settings.slices if row is None else row, self.grid.depth)

    @property
    def slices(self) -> range:
        """The slices of the grid that are written."""
        return as_range(self._chosen)

    @cached_property
    def output_grid(self) -> Grid:
        """The grid that is written. A single slice that was picked by its number has no axis of slices."""
        rows, columns = self._region
        shape: tuple[int, ...] = len(rows), len(columns)
        if isinstance(self._chosen, range):
            shape = (len(self._chosen), *shape)
        width, height = self.grid.pixel_size, self.grid.slice_spacing
        origin = self.slices.start * height, rows.start * width, columns.start * width
        return Grid(shape, width, height * self.slices.step, self.geometry.unit, origin)

    @property
    def _region(self) -> tuple[range, range]:
        return region_of(self.settings.roi, (self.size, self.size))

    def encoding(self, out: Path) -> Encoding:
        return Encoding.for_output(out, self.settings.dtype, self.settings.window, self.settings.water)

    @cached_property
    def slabs(self) -> list[range]:
        size = self.settings.slab or len(self.slices)
        return [self.slices[first : first + size] for first in range(0, len(self.slices), size)]

    def footprint(self, slab: range) -> Footprint:
        return self.method.footprint(self.geometry, self.grid, slab)

    def crop(self, slab: range, footprint: Footprint) -> tuple[slice, ...]:
        """Return the slices that cut what is computed for a slab to what is written of it."""
        margin = (self.grid.side - self.size) // 2
        region = (slice(margin + part.start, margin + part.stop) for part in self._region)
        return places_in(footprint.slices, slab), *region

    def describe_result(self) -> str:
        shape = self.output_grid.shape
        kind, cells = ("volume", "voxels") if len(shape) == 3 else ("image", "pixels")
        return (
            f"{kind} of {' x '.join(map(str, shape))} {cells} of {self.grid.pixel_size:.5g} "
            f"{self.geometry.unit}, from {self.geometry.views} views of {self.geometry.bins} bins"
        )

    def describe_work(self) -> list[str]:
        """Return a line each on the steps, the method and the slabs."""
        return [
            f"steps: {'; '.join(map(str, self.steps)) or 'none'}",
            f"method: {self.method}",
            f"slabs: {len(self.slabs)} of up to {len(self.slabs[0])} slice(s)",
        ]

    def __repr__(self) -> str:
        evidence = [finding.evidence for finding in self.findings.values() if finding.evidence]
        warnings = [f"warning: {finding.warning}" for finding in self.findings.values() if finding.warning]
        lines = [str(self._detector[0]), self.describe_result(), *self.describe_work(), *evidence, *warnings]
        return "\n".join(lines)
