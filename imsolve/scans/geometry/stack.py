"""Parallel and fan beams, in which each detector row is a scan of one slice."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from ... import operators
from ...base.arguments import Array
from .base import Footprint, Geometry, ViewReader, VoxelGrid, places_in

_LANES = 8  # The projector serves so many slices in one sweep.
_AMPLE_RAYS = 50_000  # With so many, one slice shows the best weight as well as two.
# These are the bytes at the peak: of the solver's state and its temporaries, and of the traced rays.
_PER_PIXEL, _PER_RAY, _PER_TRACED_RAY = 110, 90, 120
_PER_FBP_PIXEL = 30
_LEAST_FOURIER_SIDE, _MOST_BINS_PER_VIEW = 320, 4  # A fan's interpolation doubles that side.


@dataclass(frozen=True, eq=False)
class StackGeometry(Geometry):
    spatial_axes = 2
    has_independent_rows = True
    usual_tolerance = 2e-3

    def grid(self, side: int, pixel_size: float, depth: int | None = None) -> VoxelGrid:
        slice_spacing = self.row_spacing * self.pixel_size / self.detector_spacing
        return VoxelGrid(self.rows, side, pixel_size, slice_spacing)

    def central_slice(self, grid: VoxelGrid) -> float:
        return self.central_row

    def footprint(self, grid: VoxelGrid, slab: range, reach: int | None) -> Footprint:
        if reach:
            tied = grid.bounds or range(grid.depth)
            places = places_in(tied, slab)
            slab = tied[max(places.start - reach, 0) : places.stop + reach]
        return Footprint(range(self.views), slab, slab)

    def sample_footprints(self, grid: VoxelGrid, rows: list[int], reach: int) -> list[Footprint]:
        if reach:
            return [self.footprint(grid._replace(bounds=None), range(rows[0], rows[0] + 1), reach // 2)]
        count = 1 if self.views * self.bins >= _AMPLE_RAYS else 2
        return [self.footprint(grid, range(row, row + 1), None) for row in rows[:count]]

    def rows_to_survey(self, slices: range) -> range:
        return slices

    def slab_sizes(self, slices: int, workers: int) -> list[int]:
        most = min(_LANES, slices)
        return [most >> halvings for halvings in range(most.bit_length())]

    def operator(self, grid: VoxelGrid, footprint: Footprint | None = None, device: str = "cpu") -> Any:
        return self._shared_operator(grid, device, "auto")

    def fourier_operator(self, grid: VoxelGrid) -> Any:
        return self._shared_operator(grid, "cpu", "fourier")

    def _shared_operator(self, grid: VoxelGrid, device: str, backend: str) -> Any:
        """All slabs have the same operator, so each process builds it once."""
        lengths = self.detector_spacing, self.detector_offset, self.source_origin, self.source_detector
        layout = self.angles.tobytes(), self.bins, lengths, grid.side, grid.pixel_size
        return shared_operator(*layout, device, backend)

    def suits_fourier(self, grid: VoxelGrid) -> bool:
        """Its solver's model of the Hessian needs many views, from all sides."""
        least_side = _LEAST_FOURIER_SIDE * (1 if self.source_origin is None else 2)
        is_dense = self.views * _MOST_BINS_PER_VIEW >= min(self.bins, grid.side)
        return grid.side >= least_side and is_dense and self.has_half_turn

    def new_operator(self, side: int, pixel_size: float, **options: Any) -> Any:
        """Return an operator of the caller's own. `options` go to `FanBeam` or `ParallelBeam`."""
        layout = (side, side), self.unwound_angles, self.bins, self.detector_spacing
        options = {"pixel_size": pixel_size, "detector_offset": self.detector_offset} | options
        if self.source_origin is None or self.source_detector is None:
            return operators.ParallelBeam(*layout, **options)
        return operators.FanBeam(*layout, self.source_origin, self.source_detector, **options)

    def arranged(self, stack: Array) -> Array:
        return stack

    def filtered_back_projection(
        self,
        grid: VoxelGrid,
        footprint: Footprint,
        data: ViewReader,
        window: str,
        device: str,
        as_start: bool = False,
    ) -> Any:
        import torch

        sinogram = torch.as_tensor(data.sinogram(slice(None))).to(device, torch.float32)
        return self.operator(grid, footprint, device).fbp(sinogram, window)

    def analytic_bytes(self, voxels: int, rays: int) -> float:
        return _PER_FBP_PIXEL * voxels + self.solving_bytes(0, rays, False)

    def solving_bytes(self, voxels: int, rays: int, may_work_in_place: bool) -> float:
        return _PER_PIXEL * voxels + _PER_RAY * rays + _PER_TRACED_RAY * self.views * self.bins


@functools.lru_cache(maxsize=3)  # A start may have another backend, and a wider detector.
def shared_operator(
    angles: bytes,
    bins: int,
    lengths: tuple[Any, ...],
    side: int,
    pixel_size: float,
    device: str,
    backend: str,
) -> Any:
    spacing, *others = lengths
    row = StackGeometry(np.frombuffer(angles).copy(), 1, bins, spacing, spacing, 0.0, *others)
    return row.new_operator(side, pixel_size, backend=backend).to(device)
