"""How a volume is cut into slabs, and what each slab takes. A subclass knows one kind of beam."""

from __future__ import annotations

import abc
import math
import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..core.problem import Problem
from ..files.limits import usable_cores
from ..files.volumes import Grid
from ..priors import TV, Box, NonNegative
from ..priors.directional import DirectionalTV
from ..run.driver import Run
from ..run.result import Status
from ..scans.angles import covered_arc
from ..scans.calibration.outline import Disc
from ..scans.field import is_offset, padded_to
from ..scans.metadata import ScanMetadata
from ..scans.scan import Scan
from ..scans.scan_file import ScanFile, as_range
from ..solving import finish
from .band import Detector
from .job import Settings
from .region import read_mask, region_of

_RECORD_EVERY = 3  # Enough for the preview's curve.
# Seconds on one core, from `cone_beam.sizes` and `lab_scans.large` in benchmarks/: for a voxel and a view, in
# FBP and in a pass of TV; and for reading a value.
_FBP_SECONDS, _PASS_SECONDS, _READING_SECONDS = 0.5e-9, 1.5e-9, 40e-9
_USUAL_PASSES = 50
_DEVICE_BYTES = {
    "tv": (130, 40),
    "fbp": (60, 40),
}  # For a voxel and a ray: counted for the plain torch forms.
_LEAST_SHARE, _PLAIN_SUBSETS = 0.3, 15


class Slab(NamedTuple):
    images: Any  # (slices, rows, columns)
    report: dict[str, Any]


class Part(NamedTuple):
    """The slices to solve, and which of those to keep."""

    slices: range
    kept: slice


class Layout(abc.ABC):
    """It reads headers only, until it is given a file to read from.

    `chosen` are the volume's slices that the job asks for; a single number gives an image with no such axis.
    """

    chosen: range | int
    slice_spacing: float
    device = "cpu"

    def __init__(self, file: ScanFile, known: ScanMetadata, settings: Settings, row_binning: int) -> None:
        if settings.binning > file.bins or row_binning > file.slices:
            fewest = f"{file.bins} bins" if settings.binning > file.bins else f"{file.slices} rows"
            raise ValueError(f"binning is {settings.binning}, but there are only {fewest}")
        self.settings, self.unit = settings, known.unit or "pixel"
        self.detector = Detector(known, settings, file.slices, file.bins, row_binning)
        self.size = settings.size or self.detector.fan.bins
        self.pixel_size = settings.pixel_size or self.detector.fan.pixel_size
        self.region = region_of(settings.roi, self.size)
        #: The side of the grid that is computed. The image is its middle.
        self.field = max(settings.field or 0, self.size) if settings.method == "tv" else self.size

    @property
    def slices(self) -> range:
        return as_range(self.chosen)

    @property
    def grid(self) -> Grid:
        shape = (len(self.slices), *map(len, self.region))[isinstance(self.chosen, int) :]
        return Grid(shape, self.pixel_size, self.slice_spacing * self.slices.step, self.unit)

    @property
    def halo(self) -> int:
        """Slices on either side of a slab that are solved with it, so that TV leaves no seam."""
        return 0

    def parts(self, slab: int) -> dict[int, Part]:
        slices, margin = self.slices, self.halo
        return {
            first // slab: Part(
                slices[max(first - margin, 0) : first + slab + margin],
                slice(min(first, margin), min(first, margin) + slab),
            )
            for first in range(0, len(slices), slab)
        }

    def seconds(self, file: ScanFile, slab: int) -> float:
        """A rough guess for this machine's cores."""
        slices = sum(self.solved_slices(part) for part in self.parts(slab).values())
        each = _FBP_SECONDS if self.settings.method == "fbp" else _USUAL_PASSES * _PASS_SECONDS
        reading = _READING_SECONDS * file.stored_values(len(self.stored_rows))
        return reading + each * slices * self.field**2 * len(self.detector.fan.angles) / usable_cores()

    def device_bytes(self, slab: int) -> float:
        """A GPU's peak for the largest slab of this size."""
        per_voxel, per_ray = _DEVICE_BYTES[self.settings.method]
        parts = list(self.parts(slab).values())
        slices = max(map(self.solved_slices, parts[:: len(parts) // 32 + 1]))
        return slices * (per_voxel * self.field**2 + per_ray * self.detector.rays(1))

    def solved_slices(self, part: Part) -> int:
        return len(part.slices)

    @property
    @abc.abstractmethod
    def stored_rows(self) -> range:
        """The file's rows that the job may read."""

    @abc.abstractmethod
    def whole_operator(self) -> Any: ...

    @abc.abstractmethod
    def slab_sizes(self, workers: int) -> list[int]:
        """In order of preference."""

    @abc.abstractmethod
    def slab_bytes(self, file: ScanFile, slab: int, budget: float) -> float:
        """The peak for the largest slab of this size. What can wait on disk does so to stay in `budget`."""

    @abc.abstractmethod
    def sample_problem(self, file: ScanFile, rows: list[int]) -> tuple[Any, Any, Any]:
        """A small problem like the job's, near these telling rows of the file: (operator, data, weights)."""

    @abc.abstractmethod
    def reconstruct(
        self, file: ScanFile, part: Part, budget: float, checkpoint: Path | None, progress: bool | None
    ) -> Slab: ...

    @property
    def crop(self) -> tuple[slice, ...]:
        """Of the field."""
        margin = (self.field - self.size) // 2
        return tuple(slice(margin + part.start, margin + part.stop) for part in self.region)

    def support(self) -> Any:
        """Where on the field the object can be, if that is known."""
        if self.settings.disc is not None:
            return Disc(*self.settings.disc).mask(self.field, self.pixel_size)
        mask = self.settings.mask_file
        return None if mask is None else np.pad(read_mask(mask, self.size), (self.field - self.size) // 2)

    def prior(self, weight: Any, axes: int) -> TV:
        if not self.settings.directional:
            return TV(weight, axes)
        start, arc = covered_arc(self.detector.fan.angles)
        return DirectionalTV(
            weight, 2, angle=start + arc / 2, share=min(max((arc / math.pi) ** 2, _LEAST_SHARE), 1.0)
        )

    def constraints(self) -> list[Box]:
        support, upper = self.support(), self.settings.upper
        upper = upper if isinstance(upper, float) else math.inf
        boxes: list[Box] = [NonNegative()] * self.settings.non_negative
        if support is not None:
            return [
                *boxes,
                Box(*(np.where(support, bound, 0).astype(np.float32) for bound in (-math.inf, upper))),
            ]
        return boxes + [Box(upper=upper)] * (upper < math.inf)

    def padded(self, scan: Scan) -> Scan:
        radius, attenuation = self.settings.padding or (0, 0)
        return padded_to(scan, radius, attenuation, is_offset(self.detector.fan))

    def _finished_fbp(self, images: Any) -> Any:
        """FBP's negative values stay, since they show its noise."""
        if isinstance(self.settings.upper, float):
            np.minimum(images, self.settings.upper, out=images)
        if (support := self.support()) is not None:
            images *= support
        return images[(..., *self.crop)]

    def data_weights(self, weights: Any) -> Any:
        if weights is None or self.settings.weighted or self.settings.loss == "poisson":
            return weights
        return None if weights.all() else (weights > 0).astype(np.float32)

    def _solve(
        self,
        operator: Any,
        data: Any,
        weights: Any,
        axes: int,
        checkpoint: Path | None,
        progress: bool | None,
        crop: tuple[slice, ...],
        start: Any,
    ) -> tuple[Any, dict[str, Any]]:
        settings = self.settings
        began, priors = (
            time.perf_counter(),
            [self.prior(float(settings.tv), axes), *self.constraints()],
        )
        problem = Problem(
            operator.to(self.device), data, priors, weights, settings.seed, settings.loss, crop=crop
        )
        # Directional TV has no fused step, so fewer steps pay.
        subsets = settings.subsets or (
            min(_PLAIN_SUBSETS, len(self.detector.fan.angles)) if settings.directional else None
        )
        options = settings.solver, subsets, settings.epochs, settings.tol
        result = finish(
            Run(problem, began, *options, start, checkpoint=checkpoint, record_every=_RECORD_EVERY),
            None,
            progress,
        )
        if result.status == Status.DIVERGED:
            raise ArithmeticError(f"{result.solver.name} diverged; try --solver auto")
        return result.x, {
            "status": result.status,
            "passes": result.passes,
            "seconds": result.seconds,
            "solver": repr(result.solver),
            "reason": result.reason,
            "history": {"passes": result.history.passes, "objective": result.history.objective},
        }
