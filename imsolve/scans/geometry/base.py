"""What every geometry offers: parts of itself, its operator, and the rays that see a slab."""

from __future__ import annotations

import abc
import math
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple, Protocol, Self

import numpy as np

from ...base.arguments import Array
from ...operators.tomography.cone_geometry import circular_vectors
from ..angles import covered_arc

_OFFSET = 0.1  # Of the bins: on a full turn, an axis this far from the middle is meant to widen the field.
_NEARLY_HALF_TURN, _NEARLY_FULL_TURN = math.radians(170), math.radians(345)
_DISTANT_SOURCE = 1e4  # Detector widths. From so far, a point source stands for a parallel beam.


class VoxelGrid(NamedTuple):
    """The grid that is solved for: `depth` square slices round the rotation axis."""

    depth: int
    side: int
    pixel_size: float
    slice_spacing: float
    #: The slices that may hold the object, which can reach beyond the depth. None stands for all.
    bounds: range | None = None
    #: Whether FDK computes the voxels outside the cylinder that the detector's width covers.
    has_corners: bool = True


class Footprint(NamedTuple):
    """The views and the detector's rows that see a slab, and the slices that must be computed with it."""

    views: range
    rows: range
    slices: range

    def rays(self, bins: int) -> int:
        return len(self.views) * len(self.rows) * bins


class ViewReader(Protocol):
    """Corrected line integrals, of which only some views are held at a time."""

    @property
    def views_at_once(self) -> int: ...

    def sinogram(self, views: slice) -> Array:
        """Return these of its views as (rows, views, bins)."""


@dataclass(frozen=True, eq=False)
class Geometry(abc.ABC):
    """A scan's views and its detector, with no data. Angles are radians, and lengths are in `unit`.

    With no source distances the beam is parallel. The `detector_offset` holds in the `central_row`.
    """

    angles: Array = field(repr=False)
    rows: int
    bins: int
    detector_spacing: float
    row_spacing: float
    central_row: float
    detector_offset: float = 0.0
    source_origin: float | None = None
    source_detector: float | None = None
    unit: str = "pixel"

    #: The axes of the image that one application of the operator takes.
    spatial_axes: ClassVar[int]
    #: Whether each detector row is a scan of its own, so that slabs share no rays.
    has_independent_rows: ClassVar[bool]
    #: Whether some row of the detector sees one slice in all views, as most estimators need.
    is_circular: ClassVar[bool] = True
    #: The change of the image at which an iterative method stops, unless the user sets another.
    usual_tolerance: ClassVar[float]

    @property
    def views(self) -> int:
        return len(self.angles)

    @property
    def magnification(self) -> float:
        if self.source_origin is None or self.source_detector is None:
            return 1.0
        return self.source_detector / self.source_origin

    @property
    def pixel_size(self) -> float:
        """The width of a bin as seen at the rotation axis."""
        if self.source_origin is None or self.source_detector is None:
            return self.detector_spacing
        return self.detector_spacing * self.source_origin / self.source_detector

    @property
    def centre(self) -> float:
        """The bin, counted from zero, that the rotation axis projects to."""
        return (self.bins - 1) / 2 - self.detector_offset / self.detector_spacing

    @property
    def has_half_turn(self) -> bool:
        """Whether its views come from all sides of one circle, so that FBP gives a fair image."""
        return self.is_circular and covered_arc(self.angles)[1] >= _NEARLY_HALF_TURN

    @property
    def is_offset(self) -> bool:
        """Whether the detector is shifted to one side on purpose, to see a wider field on a full turn."""
        return self.is_shifted and covered_arc(self.angles)[1] > _NEARLY_FULL_TURN

    @property
    def is_shifted(self) -> bool:
        """Whether the axis lies far from the detector's middle."""
        return abs(self.centre - (self.bins - 1) / 2) > _OFFSET * self.bins

    @property
    def unwound_angles(self) -> Array:
        """A stage that never turns back reports many turns, which an operator would take for degrees."""
        turns = np.floor(self.angles.min() / (2 * math.pi)) if np.abs(self.angles).max() > 4 * math.pi else 0
        return self.angles - 2 * math.pi * turns

    def with_views(self, views: slice) -> Self:
        return replace(self, angles=self.angles[views])

    def with_rows(self, rows: range) -> Self:
        return replace(
            self,
            rows=len(rows),
            row_spacing=self.row_spacing * rows.step,
            central_row=(self.central_row - rows.start) / rows.step,
        )

    def row_binning(self, factor: int) -> int:
        """Return how many rows are joined when so many bins are."""
        return 1 if self.has_independent_rows else factor

    def binned(self, factor: int) -> Self:
        """Join `factor` neighbours into one. Those that are left over at the high ends are dropped."""
        row_factor = self.row_binning(factor)
        if factor > self.bins or row_factor > self.rows:
            fewest = f"{self.bins} bins" if factor > self.bins else f"{self.rows} rows"
            raise ValueError(f"binning is {factor}, but there are only {fewest}")
        return replace(
            self,
            rows=self.rows // row_factor,
            bins=self.bins // factor,
            detector_spacing=self.detector_spacing * factor,
            row_spacing=self.row_spacing * row_factor,
            central_row=(self.central_row + 0.5) / row_factor - 0.5,
            detector_offset=self.detector_offset - self.bins % factor / 2 * self.detector_spacing,
        )

    def poses(self) -> Array:
        """Return (views, 4, 3): the source, the point on the detector that it faces through the axis, and the
        directions of the detector's bins and rows."""
        return self._circle(self.angles)

    def _circle(self, angles: Array) -> Array:
        far = _DISTANT_SOURCE * self.bins * self.detector_spacing
        distances = self.source_origin or far, self.source_detector or far
        return circular_vectors(angles % (2 * math.pi), 1.0, distances, (0.0, 0.0)).reshape(-1, 4, 3)

    def vectors(self) -> Array:
        """Return ASTRA's `cone_vec` row for each view."""
        source, faced, across, up = self.poses().transpose(1, 0, 2)
        rise = ((self.rows - 1) / 2 - self.central_row) * self.row_spacing
        centre = faced + self.detector_offset * across + rise * up
        return np.hstack([source, centre, self.detector_spacing * across, self.row_spacing * up])

    @abc.abstractmethod
    def grid(self, side: int, pixel_size: float, depth: int | None = None) -> VoxelGrid:
        """Return the grid with such slices. By default it has as many as the detector sees."""

    @abc.abstractmethod
    def central_slice(self, grid: VoxelGrid) -> float:
        """Return the place, in slices, that the central row sees."""

    @abc.abstractmethod
    def footprint(self, grid: VoxelGrid, slab: range, reach: int | None) -> Footprint:
        """Return what a `slab` of slices needs.

        `reach` is the number of neighbouring slices that a prior ties to it. It is None for an analytic
        method, which computes each voxel alone.
        """

    @abc.abstractmethod
    def sample_footprints(self, grid: VoxelGrid, rows: list[int], reach: int) -> list[Footprint]:
        """Return a small part of the problem that is like the whole, near some of these detector `rows`.

        The best rows come first. Several footprints share one operator, and are solved as a stack.
        """

    @abc.abstractmethod
    def rows_to_survey(self, slices: range) -> range:
        """Return the detector's rows from which the axis and the object of these slices are found."""

    @abc.abstractmethod
    def slab_sizes(self, slices: int, workers: int) -> list[int]:
        """Return the numbers of slices that a slab may have, with the best first."""

    @abc.abstractmethod
    def operator(self, grid: VoxelGrid, footprint: Footprint | None = None, device: str = "cpu") -> Any:
        """Return the map from the footprint's slices to its rays, or else that of the whole grid."""

    @abc.abstractmethod
    def arranged(self, stack: Array) -> Array:
        """Return (rows, views, bins) with its axes in the operator's order."""

    def suits_fourier(self, grid: VoxelGrid) -> bool:
        """Return whether a solve is quicker with the Fourier projector."""
        return False

    def fourier_operator(self, grid: VoxelGrid) -> Any:
        """Return `operator` with that projector, for a geometry that suits it."""
        raise NotImplementedError

    def complete_slices(self, grid: VoxelGrid) -> range:
        """Return the slices that filtered back projection gets from all the views that it needs."""
        return range(grid.depth)

    def check_invertible(self, grid: VoxelGrid) -> None:  # noqa: B027
        """Refuse a scan that filtered back projection does not hold for."""

    @abc.abstractmethod
    def filtered_back_projection(
        self,
        grid: VoxelGrid,
        footprint: Footprint,
        data: ViewReader,
        window: str,
        device: str,
        as_start: bool = False,
    ) -> Any:
        """Return the footprint's slices as a tensor. A start for a solver may also guess what is not seen."""

    @abc.abstractmethod
    def analytic_bytes(self, voxels: int, rays: int) -> float:
        """Return the peak memory of filtered back projection, beside that of its data."""

    @abc.abstractmethod
    def solving_bytes(self, voxels: int, rays: int, may_work_in_place: bool) -> float:
        """Return the peak memory of a solve with TV, including that of its data."""

    @property
    def beam_name(self) -> str:
        return "parallel beam" if self.source_origin is None else "fan beam"

    def __str__(self) -> str:
        first, last = np.rad2deg(self.angles[[0, -1]]) + 0.0
        rows = "" if self.has_independent_rows else f"{self.rows} rows and "
        text = (
            f"{self.beam_name}, {self.views} views from {first:.5g} to {last:.5g} degrees, "
            f"{rows}{self.bins} bins of {self.detector_spacing:.5g} {self.unit}"
        )
        if self.source_origin is not None:
            text += (
                f"\nsource to axis {self.source_origin:g} {self.unit}, "
                f"source to detector {self.source_detector:g} {self.unit}"
            )
        return text

    def describe_offset(self) -> str:
        return f"detector offset {self.detector_offset:+.4g} {self.unit}: axis at bin {self.centre:.2f}"


def as_slice(numbers: range) -> slice:
    return slice(numbers.start, numbers.stop, numbers.step)


def places_in(whole: range, part: range) -> slice:
    """Return where the numbers of `part` lie among those of `whole`."""
    step = part.step // whole.step if len(part) > 1 else 1
    return slice(whole.index(part[0]), whole.index(part[-1]) + 1, step)


def widened(numbers: range, halo: int, count: int) -> range:
    """Return the numbers with `halo` more on either side and with no gaps, within 0 to `count`."""
    if not halo:
        return numbers
    return range(max(numbers[0] - halo, 0), min(numbers[-1] + 1 + halo, count))
