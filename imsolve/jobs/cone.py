"""A cone beam: each slab reads the detector rows that see it, and solves for all that those rays cross."""

from __future__ import annotations

import math
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ..operators import ConeBeam
from ..operators.large import LARGE
from ..operators.tomography import fdk
from ..operators.tomography.cone_geometry import circular_vectors
from ..scans.inference import chosen_slices
from ..scans.metadata import ScanMetadata
from ..scans.scan import Scan
from ..scans.scan_file import ScanFile
from .band import Band
from .job import Settings
from .layout import Layout, Part, Slab

_TV_REACH = 4  # Slices over which TV ties a slab to its neighbours.
_SAMPLE_ROWS = 12
# Bytes at the peak. TV works in place on a large volume. Two of FDK's slabs are held as the volume is
# written.
_PER_VOXEL_IN_PLACE, _PER_VOXEL, _PER_RAY, _PER_FDK_VOXEL = 40, 110, 36, 10
_FDK_BUFFERS, _LIBRARIES = 0.3e9, 0.8e9


class Cone(Layout):
    """Voxels are cubes. The volume has the detector's height at the axis, and its middle faces the
    detector's.

    Slices are counted from the volume's first, also those beyond its ends.
    """

    def __init__(self, file: ScanFile, known: ScanMetadata, settings: Settings) -> None:
        super().__init__(file, known, settings, settings.binning)
        detector, fan = self.detector, self.detector.fan
        assert fan.source_origin is not None and fan.source_detector is not None
        self._distances, self.slice_spacing = (fan.source_origin, fan.source_detector), self.pixel_size
        #: Slices for each row, at the axis.
        self._scale = detector.row_spacing * fan.source_origin / fan.source_detector / self.pixel_size
        self._depth = max(1, round(detector.rows * self._scale))
        self._central_slice = (self._depth - 1) / 2 - (
            (detector.rows - 1) / 2 - detector.central_row
        ) * self._scale
        self.chosen = chosen_slices(file.path, settings.slices, self._depth)

    def _magnifications(self) -> tuple[float, float]:
        """Of the farthest and the nearest voxel, against the axis. TV needs only the cylinder that all
        views see."""
        radius = self.field * self.pixel_size / 2 * (math.sqrt(2) if self.settings.method == "fbp" else 1)
        share = min(radius / self._distances[0], 0.9)
        return 1 / (1 + share), 1 / (1 - share)

    def _rows_seeing(self, slices: range) -> range:
        reach = 1 + _TV_REACH * (self.settings.method == "tv")
        heights = np.array([slices[0] - reach, slices[-1] + reach]) - self._central_slice
        rows = np.outer(heights, self._magnifications()) / self._scale + self.detector.central_row
        last = self.detector.rows - 1
        return range(min(max(math.floor(rows.min()), 0), last), min(max(math.ceil(rows.max()), 0), last) + 1)

    def _slices_crossed(self, rows: range) -> range:
        heights = (np.array([rows[0], rows[-1]]) - self.detector.central_row) * self._scale
        slices = np.divide.outer(heights, self._magnifications()) + self._central_slice
        return range(math.floor(slices.min()), math.ceil(slices.max()) + 1)

    def _extent(self, slices: range) -> tuple[range, range]:
        """The slices to compute for these, and the rows to read."""
        rows = self._rows_seeing(slices)
        crossed = slices if self.settings.method == "fbp" else self._slices_crossed(rows)
        return range(min(crossed[0], slices[0]), max(crossed[-1], slices[-1]) + 1), rows

    def operator(self, slices: range, rows: range, is_padded: bool = False) -> ConeBeam:
        detector, fan = self.detector, self.padded(self.detector.fan) if is_padded else self.detector.fan
        rise = ((rows[0] + rows[-1]) / 2 - detector.central_row) * detector.row_spacing
        vectors = circular_vectors(
            fan._unwound,
            (detector.row_spacing, fan.detector_spacing),
            self._distances,
            (rise, fan.detector_offset or 0.0),
        )
        vectors[:, [2, 5]] -= ((slices[0] + slices[-1]) / 2 - self._central_slice) * self.pixel_size
        return ConeBeam.from_vectors(
            (len(slices), self.field, self.field), vectors, (len(rows), fan.bins), self.pixel_size
        )

    def whole_operator(self) -> ConeBeam:
        return self.operator(range(self._depth), range(self.detector.rows))

    @property
    def stored_rows(self) -> range:
        return range(self.detector.rows * self.detector.row_binning)

    def solved_slices(self, part: Part) -> int:
        return len(self._extent(part.slices)[0])

    def slab_sizes(self, workers: int) -> list[int]:
        """Thick slabs overlap least."""
        count = len(self.slices)
        numbers = np.unique(np.geomspace(min(workers, count), count, 60).round())
        return sorted({math.ceil(count / number) for number in numbers}, reverse=True)

    def slab_bytes(self, file: ScanFile, slab: int, budget: float) -> float:
        slices = self.slices
        firsts = np.unique(np.linspace(0, (len(slices) - 1) // slab, 33).round().astype(int)) * slab
        return max(self._bytes(file, slices[first : first + slab], budget)[0] for first in firsts)

    def _bytes(self, file: ScanFile, slices: range, budget: float) -> tuple[float, bool]:
        """And whether the rows wait on disk for that."""
        solved, rows = self._extent(slices)
        voxels, rays = len(solved) * self.field**2, self.detector.rays(len(self.detector.drawn_on(rows)))
        # The libraries count too, where the limit is large enough for that to be meant.
        held = file.held_bytes + min(_LIBRARIES, budget / 4)
        reading = file.reading_bytes(self.detector.row_binning)
        if self.settings.method == "fbp":
            rest = held + max(reading, _PER_FDK_VOXEL * voxels + min(_FDK_BUFFERS, 24 * rays))
            return (rest, True) if rest + 4 * rays > budget else (rest + 4 * rays, False)
        is_in_place = voxels >= LARGE and self.settings.solver in ("auto", "spdhg")
        solving = (_PER_VOXEL_IN_PLACE if is_in_place else _PER_VOXEL) * voxels + _PER_RAY * rays
        return held + max(solving, reading + 8 * rays), False

    def sample_problem(self, file: ScanFile, rows: list[int]) -> tuple[Any, Any, Any]:
        """The rays of the row nearest to the source's plane cross the fewest slices."""
        detector = self.detector
        middle = min(
            (row // detector.row_binning for row in rows), key=lambda row: abs(row - detector.central_row)
        )
        first = max(min(middle - _SAMPLE_ROWS // 2, detector.rows - _SAMPLE_ROWS), 0)
        band = Band(file, self.settings, detector, range(first, min(first + _SAMPLE_ROWS, detector.rows)))
        projections, weights = band.projections()
        return (
            self.operator(self._slices_crossed(band.rows), band.rows),
            projections,
            self.data_weights(weights),
        )

    def reconstruct(
        self, file: ScanFile, part: Part, budget: float, checkpoint: Path | None, progress: bool | None
    ) -> Slab:
        slices, (solved, rows) = part.slices, self._extent(part.slices)
        kept, is_fbp = (
            slice(slices[0] - solved[0], slices[-1] + 1 - solved[0], slices.step),
            self.settings.method == "fbp",
        )
        padded = self.operator(solved, rows, is_padded=True).geometry
        if is_fbp:
            fdk.check_invertible(padded, "--method tv")
        spill = Path(checkpoint.parent if checkpoint else tempfile.gettempdir())
        band = Band(
            file,
            self.settings,
            self.detector,
            rows,
            not is_fbp,
            spill if self._bytes(file, slices, budget)[1] else None,
        )
        # Slabs share rows. Each counts those that face it at the axis.
        ends = (
            np.array([slices[0], slices[-1] + slices.step]) - 0.5 - self._central_slice
        ) / self._scale + self.detector.central_row
        report = band.report(range(*map(math.ceil, ends)))
        views = _Views(band, self.padded, self.device)
        if is_fbp:
            return Slab(
                self._finished_fbp(fdk.fdk(padded, views, self.settings.filter).numpy(force=True)[kept]),
                report,
            )
        start = fdk.fdk(padded, views, "shepp-logan", True) if self.settings.padding else None
        projections, weights = band.projections()
        del band, views
        if weights is not None and not weights.any():
            return Slab(np.zeros((len(slices), *self.grid.shape[-2:]), np.float32), report)
        volume, outcome = self._solve(
            self.operator(solved, rows),
            projections,
            self.data_weights(weights),
            3,
            checkpoint,
            progress,
            (kept, *self.crop),
            start,
        )
        return Slab(volume, report | outcome)


class _Views:
    """A band as FDK takes it: a few views at a time, in order."""

    def __init__(self, band: Band, padded: Callable[[Scan], Scan], device: str) -> None:
        self._device = device
        self._band, self._padded, self._held, self._views = band, padded, range(0), torch.empty(0)

    def __getitem__(self, views: slice) -> torch.Tensor:
        if views.start not in self._held or views.stop - 1 not in self._held:
            self._held = range(views.start, max(views.stop, views.start + self._band.views_at_once))
            self._views = (
                torch.from_numpy(
                    self._padded(self._band.views(slice(self._held.start, self._held.stop))).sinogram
                )
                .swapaxes(0, 1)
                .to(self._device)
            )
        return self._views[views.start - self._held.start : views.stop - self._held.start]
