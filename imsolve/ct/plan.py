"""A plan: the geometry, the grid, the steps, the method and the slabs that follow from a set of findings."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np

from ..files.encoding import Encoding
from ..files.volumes import Grid
from ..scans.angles import covered_arc
from ..scans.estimators.outline import Disc
from ..scans.geometry.base import Footprint, Geometry, VoxelGrid, places_in, widened
from ..scans.geometry.build import for_central_slice, geometry_of
from ..scans.inference import as_range, chosen_slices
from ..scans.metadata import GEOMETRY_KEYS, ScanMetadata
from ..scans.steps.base import Step
from ..scans.steps.filling import Filling, RowGaps
from ..scans.steps.hardening import BeamHardening
from ..scans.steps.metal import Metal
from ..scans.steps.padding import Truncation
from ..scans.steps.phase import Paganin
from ..scans.steps.pipeline import Pipeline
from ..scans.steps.resampling import Binning, ViewStep
from ..scans.steps.shifts import Shifts
from ..scans.steps.stripes import Defects, Stripes
from ..scans.steps.tilt import Tilt
from ..scans.steps.zingers import Zingers
from .findings import Finding
from .methods.base import Analytic, Iterative, Method
from .methods.constraints import Constraints, region_of
from .methods.learned import Learned
from .methods.priors import PriorFamily
from .settings import ALL_OPTIONS
from .stored_networks import in_unit

_LEAST_SHARE = 0.3  # Directional TV counts changes along the rays at least this much.


@dataclass(frozen=True, eq=False, repr=False)
class Plan:
    """It holds no data, and each of its parts is worked out once, when it is first needed.

    While planning is under way, a correction that is still to be found is left out.
    """

    findings: Mapping[str, Finding]
    #: What messages call the scan, and its stored (rows, views, bins).
    scan: Path
    shape: tuple[int, int, int]

    def __getitem__(self, name: str) -> Any:
        """Return the value of an option."""
        return self.findings[name].value if name in self.findings else ALL_OPTIONS[name].default

    def _number(self, name: str) -> float | None:
        return None if isinstance(self[name], str) else self[name]

    def with_values(self, **values: Any) -> Self:
        changed = {name: Finding(value, "user") for name, value in values.items()}
        return replace(self, findings={**self.findings, **changed})

    @cached_property
    def metadata(self) -> ScanMetadata:
        """The keys that open the scan again, with all that was found of it."""
        return ScanMetadata(**{key: self[key] for key in GEOMETRY_KEYS})

    @cached_property
    def _detector(self) -> tuple[Geometry, int | None]:
        """The geometry as it is stored, and the one row that is read, if the central slice needs no more."""
        geometry = geometry_of(self.metadata, self.shape[0], self.shape[2])
        return for_central_slice(geometry) if self["slices"] == "central" else (geometry, None)

    @cached_property
    def steps(self) -> tuple[Step, ...]:
        """The corrections, in the order in which they are made."""
        steps: list[Step] = list(self["steps"])
        fewer_views = [ViewStep(self["view_step"])] if self["view_step"] > 1 else []
        # What stands still shows best in all views. Otherwise, the views that are left out need no work.
        needs_all_views = self["stripes"] or self["defects"]
        if not needs_all_views:
            steps += fewer_views
        if self["zingers"]:
            steps.append(Zingers())
        if self["defects"]:
            steps.append(Defects(self.tilt))
        if self["filling"]:
            steps.append(Filling())
        if self["stripes"]:
            steps.append(Stripes(self["stripe_strength"], self.tilt))
        if needs_all_views:
            steps += fewer_views
        if self["row_gaps"]:
            steps.append(RowGaps(tuple(map(tuple, self["row_gaps"]))))
        if self["view_shifts"] is not None:
            steps.append(Shifts(np.array(self["view_shifts"])[:: self["view_step"]]))
        if self["binning"] > 1:
            steps.append(Binning(self["binning"]))
        if self["paganin"]:
            steps.append(Paganin(self["paganin"], self["energy"], self["distance"]))
        if self.tilt:
            steps.append(Tilt(self.tilt))
        if self._number("beam_hardening"):
            steps.append(BeamHardening(self["beam_hardening"]))
        if self.metal is not None:
            steps.append(self.metal)
        return tuple(steps)

    @property
    def tilt(self) -> float:
        """The axis's tilt in the pictures as they are read."""
        tilt = self._number("tilt") if self.shape[0] > 1 else None
        return math.prod(self.metadata.signs) * tilt if tilt else 0.0

    @cached_property
    def metal(self) -> Metal | None:
        return None if self["metal_mask"] is None else Metal(*self["metal_mask"])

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
        return self["size"] or self.geometry.bins

    @cached_property
    def grid(self) -> VoxelGrid:
        """The grid that is computed. A solver needs the whole object, so it may be wider than the image."""
        is_learned = self["method"] == "noise2inverse"
        is_whole = self["method"] == "tv" or (is_learned and self["padding"] is None)
        side = max(self["field"] or 0, self.size) if is_whole else self.size
        grid = self.geometry.grid(side, self["pixel_size"] or self.geometry.pixel_size, self["depth"])
        grid = grid._replace(
            has_corners=self["method"] == "tv" or not (is_learned or self["corners"] is False)
        )
        return grid._replace(bounds=range(grid.depth)) if self["confined_to"] == "depth" else grid

    @cached_property
    def _chosen(self) -> range | int:
        row = self._detector[1]
        return chosen_slices(self.scan, self["slices"] if row is None else row, self.grid.depth)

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
        return region_of(self["roi"], (self.size, self.size))

    def encoding(self, out: Path) -> Encoding:
        return Encoding.for_output(out, self["dtype"], self["window"], self["water"])

    @cached_property
    def method(self) -> Method:
        upper = self._number("upper")
        support = self.mask_file if self["disc"] is None else Disc(*self["disc"])
        constraints = Constraints(
            self["non_negative"], math.inf if upper is None else upper, support, self.size
        )
        padding = None if self["padding"] is None else Truncation(*self["padding"])
        if self["method"] == "fbp":
            return Analytic(constraints, padding, self["filter"])
        if self["method"] == "noise2inverse":
            trained = math.inf if self["network"] is None else len(self["network"]["weights"])
            networks = self["network"] and in_unit(self["network"], self.geometry.unit, self.grid.pixel_size)
            return Learned(constraints, padding, int(min(self["rounds"], trained)), networks)
        weight = self._number("tv")
        return Iterative(
            constraints,
            padding,
            self._prior(),
            None if weight is None else weight * self["strength"],
            **{
                name: self[name]
                for name in ("loss", "weighted", "solver", "subsets", "epochs", "tol", "seed")
            },
        )

    def _prior(self) -> PriorFamily:
        ties_slices = self["tv_3d"] and self["prior"] in ("tv", "huber")
        direction = None
        if self["directional"] and self["prior"] == "tv":
            start, arc = covered_arc(self.geometry.angles)
            direction = start + arc / 2, min(max((arc / math.pi) ** 2, _LEAST_SHARE), 1.0)
        axes = 3 if ties_slices else self.geometry.spatial_axes
        return PriorFamily(self["prior"], axes, self["typical_value"] or 1.0, direction)

    @property
    def mask_file(self) -> Path | None:
        return None if self["support"] in (None, "disc") else Path(self["support"])

    @cached_property
    def slabs(self) -> list[range]:
        size = self["slab"] or len(self.slices)
        return [self.slices[first : first + size] for first in range(0, len(self.slices), size)]

    def footprint(self, slab: range) -> Footprint:
        return self.geometry.footprint(
            self.grid, widened(slab, self.method.halo, self.grid.depth), self.method.reach
        )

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
