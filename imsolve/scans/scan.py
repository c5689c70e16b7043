"""A sinogram with its geometry."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..operators import FanBeam, ParallelBeam
from ..operators.arguments import Array, whole_number
from ..operators.optional import require
from .corrections.counts import filled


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

    def __post_init__(self) -> None:
        object.__setattr__(self, "sinogram", np.asarray(self.sinogram, np.float32))
        object.__setattr__(self, "angles", np.asarray(self.angles, np.float64))
        if self.sinogram.ndim not in (2, 3) or self.sinogram.shape[-2:-1] != self.angles.shape:
            raise ValueError(
                f"sinogram has shape {self.sinogram.shape}, but it must be (views, bins) or "
                f"(slices, views, bins), with a view for each of the {self.angles.size} angles"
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

    def operator(
        self, size: int | None = None, pixel_size: float | None = None, **options: Any
    ) -> FanBeam | ParallelBeam:
        """By default the image has a pixel for each bin. `options` go to `FanBeam` or `ParallelBeam`."""
        side = self.bins if size is None else whole_number(size, "size")
        # A stage that never turns back reports many turns, which the operator would take for degrees.
        turns = np.floor(self.angles.min() / (2 * math.pi)) if np.abs(self.angles).max() > 4 * math.pi else 0
        layout = (side, side), self.angles - 2 * math.pi * turns, self.bins, self.detector_spacing
        options = {
            "pixel_size": self.pixel_size if pixel_size is None else pixel_size,
            "detector_offset": self.detector_offset or 0.0,
        } | options
        if self.source_origin is None or self.source_detector is None:
            return ParallelBeam(*layout, **options)
        return FanBeam(*layout, self.source_origin, self.source_detector, **options)

    def every(self, step: int) -> Scan:
        """Every `step`-th view."""
        views = np.s_[..., :: whole_number(step, "view_step"), :]
        weights = None if self.weights is None else self.weights[views]
        return replace(self, sinogram=self.sinogram[views], angles=self.angles[::step], weights=weights)

    def binned(self, factor: int) -> Scan:
        """`factor` neighbouring bins as one. Bins that are left over at the high end are dropped."""
        if whole_number(factor, "binning") > self.bins:
            raise ValueError(f"binning is {factor}, but there are only {self.bins} bins")
        if factor == 1:
            return self
        spare = self.bins % factor

        def mean(values: Array) -> Array:
            return values[..., : self.bins - spare].reshape(*values.shape[:-1], -1, factor).mean(-1)

        shift = spare / 2 * self.detector_spacing
        return replace(
            self,
            sinogram=mean(self.sinogram),
            weights=None if self.weights is None else mean(self.weights),
            detector_spacing=factor * self.detector_spacing,
            detector_offset=(self.detector_offset or 0.0) - shift if spare else self.detector_offset,
        )

    def without_stripes(self) -> Scan:
        """Suppress the stripes that turn into rings, by Algotom's method (Vo et al., 2018)."""
        removal = require("algotom.prep.removal", "stripe suppression", "pip install algotom")
        large, small = (max(3, round(self.bins / share) | 1) for share in (10, 40))
        planes = self.sinogram.reshape(-1, *self.sinogram.shape[-2:])
        with np.errstate(all="ignore"):  # The method divides by the data, so it gets transmissions.
            scale = max(float(np.abs(planes).max()) / 5, 1.0)
            clean = [removal.remove_all_stripe(np.exp(-plane / scale), 3.0, large, small) for plane in planes]
            integrals = -scale * np.log(clean).reshape(self.sinogram.shape)
        return replace(self, sinogram=filled(integrals, np.isfinite(integrals)))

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
