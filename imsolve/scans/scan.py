"""A sinogram with its geometry."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import numpy as np

from ..files.units import MILLIMETRES
from ..operators import ConeBeam, FanBeam, ParallelBeam
from ..operators.arguments import Array, finite_number, whole_number
from ..operators.optional import require
from ..operators.tomography.cone_geometry import circular_vectors
from .angles import covered_arc
from .corrections.counts import filled
from .corrections.phase import paganin_length, retrieved
from .corrections.zingers import find_zingers


@dataclass(frozen=True, eq=False)
class Scan:
    """Line integrals of (views, bins), or (slices, views, bins). Each method returns a new scan.

    `angles` are radians, and lengths are in `unit`. With no source distances the beam is parallel.
    A `detector_offset` of None is not yet known. `weights` are those of `imsolve.solve`.
    `notes` say what was assumed in reading it.
    """

    sinogram: Any = field(repr=False)
    angles: Any = field(repr=False)
    detector_spacing: float = 1.0
    source_origin: float | None = None
    source_detector: float | None = None
    detector_offset: float | None = None
    unit: str = "pixel"
    weights: Any = field(default=None, repr=False)
    notes: tuple[str, ...] = field(default=(), repr=False)
    _VIEW_AXIS: ClassVar[int] = -2

    def __post_init__(self) -> None:
        object.__setattr__(self, "sinogram", np.asarray(self.sinogram, np.float32))
        object.__setattr__(self, "angles", np.asarray(self.angles, np.float64))
        if self.sinogram.ndim not in (2, 3) or (self.sinogram.shape[self._VIEW_AXIS],) != self.angles.shape:
            due = "(views, bins) or (slices, views, bins)" if self._VIEW_AXIS else "(views, rows, bins)"
            raise ValueError(
                f"sinogram has shape {self.sinogram.shape}, but it must be {due}, with a view for each of "
                f"the {self.angles.size} angles"
            )
        if (self.source_origin is None) != (self.source_detector is None):
            raise ValueError("a fan beam needs both source_origin and source_detector")

    @property
    def bins(self) -> int:
        return self.sinogram.shape[-1]

    @property
    def pixel_size(self) -> float:
        """A bin as seen at the rotation axis."""
        if self.source_origin is None or self.source_detector is None:
            return self.detector_spacing
        return self.detector_spacing * self.source_origin / self.source_detector

    @property
    def centre(self) -> float:
        """The bin, counted from zero, that the rotation axis projects to."""
        return (self.bins - 1) / 2 - (self.detector_offset or 0.0) / self.detector_spacing

    @property
    def masked(self) -> int:
        """The number of rays that carry no weight."""
        return 0 if self.weights is None else int(np.sum(self.weights == 0))

    @property
    def _unwound(self) -> Array:
        """A stage that never turns back reports many turns, which an operator would take for degrees."""
        turns = np.floor(self.angles.min() / (2 * math.pi)) if np.abs(self.angles).max() > 4 * math.pi else 0
        return self.angles - 2 * math.pi * turns

    def operator(self, size: int | None = None, pixel_size: float | None = None, **options: Any) -> Any:
        """By default the image has a pixel for each bin. `options` go to `FanBeam` or `ParallelBeam`."""
        side = self.bins if size is None else whole_number(size, "size")
        layout = (side, side), self._unwound, self.bins, self.detector_spacing
        options = {
            "pixel_size": self.pixel_size if pixel_size is None else pixel_size,
            "detector_offset": self.detector_offset or 0.0,
        } | options
        if self.source_origin is None or self.source_detector is None:
            return ParallelBeam(*layout, **options)
        return FanBeam(*layout, self.source_origin, self.source_detector, **options)

    def every(self, step: int) -> Self:
        """Every `step`-th view."""
        views = (slice(None),) * (self._VIEW_AXIS % self.sinogram.ndim) + (
            slice(None, None, whole_number(step, "view_step")),
        )
        weights = None if self.weights is None else self.weights[views]
        return replace(self, sinogram=self.sinogram[views], angles=self.angles[::step], weights=weights)

    def binned(self, factor: int) -> Self:
        """`factor` neighbouring bins as one. Bins that are left over at the high end are dropped."""
        if whole_number(factor, "binning") > self.bins:
            raise ValueError(f"binning is {factor}, but there are only {self.bins} bins")
        if factor == 1:
            return self
        spare = self.bins % factor

        shift = spare / 2 * self.detector_spacing
        return replace(
            self,
            sinogram=binned_rows(self.sinogram, factor, -1),
            weights=None if self.weights is None else binned_rows(self.weights, factor, -1),
            detector_spacing=factor * self.detector_spacing,
            detector_offset=(self.detector_offset or 0.0) - shift if spare else self.detector_offset,
        )

    def without_stripes(self) -> Self:
        """Suppress the stripes that turn into rings, by Algotom's method (Vo et al., 2018)."""
        removal = require("algotom.prep.removal", "stripe suppression", "pip install algotom")
        large, small = (max(3, round(self.bins / share) | 1) for share in (10, 40))
        stack = np.moveaxis(self.sinogram, self._VIEW_AXIS, -2)
        planes = stack.reshape(-1, *stack.shape[-2:])
        with np.errstate(all="ignore"):  # The method divides by the data, so it gets transmissions.
            scale = max(float(np.abs(planes).max()) / 5, 1.0)
            clean = [removal.remove_all_stripe(np.exp(-plane / scale), 3.0, large, small) for plane in planes]
            integrals = -scale * np.log(clean).reshape(stack.shape)
        return replace(
            self, sinogram=np.moveaxis(filled(integrals, np.isfinite(integrals)), -2, self._VIEW_AXIS)
        )

    def without_zingers(self) -> Self:
        """Rays that stray photons have lit up get no weight, and are filled in from their neighbours."""
        stack = np.moveaxis(self.sinogram, self._VIEW_AXIS, -2)
        if not (found := find_zingers(stack)).any():
            return self
        sinogram, found = (
            np.moveaxis(array, -2, self._VIEW_AXIS) for array in (filled(stack, ~found), found)
        )
        return replace(
            self,
            sinogram=sinogram,
            weights=np.where(found, 0, np.float32(1) if self.weights is None else self.weights),
        )

    def without_hardening(self, strength: float) -> Self:
        """b + `strength` · b², which undoes the beam hardening of one material."""
        return (
            replace(self, sinogram=self.sinogram + strength * np.square(self.sinogram)) if strength else self
        )

    def phase_retrieved(self, delta_over_beta: float, energy: float, distance: float | None = None) -> Self:
        """Paganin's filter, for `energy` in keV. `distance` runs from the sample to the detector, in the
        scan's
        unit; a fan or a cone knows it. A stack's slices are taken as neighbouring rows."""
        length, shape = (
            self._paganin_bins(delta_over_beta, energy, distance),
            np.moveaxis(self.sinogram, self._VIEW_AXIS, -2).shape,
        )
        rows = length * self.detector_spacing / (getattr(self, "row_spacing", None) or self.detector_spacing)
        stack = np.moveaxis(self.sinogram, self._VIEW_AXIS, -2).reshape(-1, *shape[-2:])
        return replace(
            self, sinogram=np.moveaxis(retrieved(stack, (rows, length)).reshape(shape), -2, self._VIEW_AXIS)
        )

    def _paganin_bins(self, delta_over_beta: float, energy: float | None, distance: float | None) -> float:
        if distance is None and self.source_origin is not None and self.source_detector is not None:
            distance = self.source_detector - self.source_origin
        if self.unit not in MILLIMETRES or energy is None or distance is None:
            raise ValueError(
                "phase retrieval needs --energy, --distance, and lengths in a known --unit such as mm"
            )
        ratio, kev, way = (
            finite_number(value, name, above=0)
            for value, name in ((delta_over_beta, "δ/β"), (energy, "energy"), (distance, "distance"))
        )
        unit = MILLIMETRES[self.unit]
        return paganin_length(ratio, kev, unit * way * self.pixel_size / self.detector_spacing) / (
            unit * self.pixel_size
        )

    @property
    def _is_full_turn(self) -> bool:
        return covered_arc(self.angles)[1] == 2 * math.pi

    def __str__(self) -> str:
        first, last = (math.degrees(angle) for angle in self.angles[[0, -1]])
        lines = [
            f"{'parallel' if self.source_origin is None else 'fan'} beam, {len(self.angles)} views from "
            f"{first:.5g} to {last:.5g} degrees, {self.bins} bins of {self.detector_spacing:.5g} {self.unit}"
        ]
        if self.source_origin is not None:
            lines.append(
                f"source to axis {self.source_origin:g} {self.unit}, "
                f"source to detector {self.source_detector:g} {self.unit}"
            )
        if self.detector_offset is not None:
            lines.append(
                f"detector offset {self.detector_offset:+.4g} {self.unit}: axis at bin {self.centre:.2f}"
            )
        return "\n".join(lines)


@dataclass(frozen=True, eq=False)
class ConeScan(Scan):
    """Line integrals of (views, detector rows, bins), as `ConeBeam` takes them.

    `row_offset` is the height of the detector's middle over the source's plane, towards its higher rows.
    """

    row_spacing: float | None = None
    row_offset: float = 0.0
    _VIEW_AXIS: ClassVar[int] = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.sinogram.ndim != 3 or self.source_origin is None:
            raise ValueError(
                "a cone beam needs a sinogram of (views, rows, bins), source_origin and source_detector"
            )

    @staticmethod
    def of_rows(stack: Scan, row_spacing: float, row_offset: float) -> ConeScan:
        """From the detector's rows as a stack of fans."""
        sinogram, weights = (
            None if part is None else np.ascontiguousarray(part.swapaxes(0, 1))
            for part in (stack.sinogram, stack.weights)
        )
        fields: dict[str, Any] = vars(stack) | {"sinogram": sinogram, "weights": weights}
        return ConeScan(**fields, row_spacing=row_spacing, row_offset=row_offset)

    def operator(self, size: int | None = None, pixel_size: float | None = None, **options: Any) -> ConeBeam:
        """The volume has cubic voxels, and the height that the detector has at the axis. Its middle faces
        the detector's. `options` may give the `detector_offset`."""
        assert self.source_origin is not None and self.source_detector is not None
        side, voxel = self.bins if size is None else whole_number(size, "size"), pixel_size or self.pixel_size
        if unknown := set(options) - {"detector_offset"}:
            raise TypeError(f"a cone beam's operator has no option {unknown.pop()!r}")
        rows, row_spacing = self.sinogram.shape[1], self.row_spacing or self.detector_spacing
        shrink = self.source_origin / self.source_detector
        vectors = circular_vectors(
            self._unwound,
            (row_spacing, self.detector_spacing),
            (self.source_origin, self.source_detector),
            (self.row_offset, options.get("detector_offset", self.detector_offset) or 0.0),
        )
        vectors[:, [2, 5]] -= self.row_offset * shrink
        depth = max(1, round(rows * row_spacing * shrink / voxel))
        return ConeBeam.from_vectors((depth, side, side), vectors, (rows, self.bins), voxel)

    def binned(self, factor: int) -> Self:
        """`factor` x `factor` pixels as one. Rows and bins that are left over at the high ends are
        dropped."""
        (rows, spare), row_spacing = (
            divmod(self.sinogram.shape[1], whole_number(factor, "binning")),
            self.row_spacing or self.detector_spacing,
        )
        if rows == 0:
            raise ValueError(f"binning is {factor}, but there are only {spare} rows")
        sinogram, weights = (
            None if part is None else binned_rows(part, factor, 1) for part in (self.sinogram, self.weights)
        )
        rise = self.row_offset - spare / 2 * row_spacing
        return Scan.binned(
            replace(
                self, sinogram=sinogram, weights=weights, row_spacing=factor * row_spacing, row_offset=rise
            ),
            factor,
        )

    def __str__(self) -> str:
        return (
            super()
            .__str__()
            .replace("fan beam", "cone beam")
            .replace(" degrees, ", f" degrees, {self.sinogram.shape[1]} rows and ")
        )


def binned_rows(values: Array, factor: int, axis: int) -> Array:
    """The mean of each `factor` neighbours along `axis`, without those left over."""
    if factor == 1:
        return values
    rows: Any = np.moveaxis(values, axis, 0)
    rows = rows[: len(rows) // factor * factor]
    return np.moveaxis(
        sum((rows[first::factor] for first in range(1, factor)), rows[::factor]) / factor, 0, axis
    )
