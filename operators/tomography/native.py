"""The native backend: trace the rays once, then sweep them or multiply by their stored matrix."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..compiled.simd import HAS_PERMUTE, OCTET
from ..partitions import Rows
from . import rays
from .geometry import Geometry
from .matrix_free import MatrixFree
from .stored import StoredMatrix, store
from .symmetry import Symmetry, find_symmetry, from_lanes, in_lanes, moved, moved_back

_TOLERANCES = {torch.float32: 1e-6, torch.float64: 1e-13}  # Angles that were rounded to float32 still match.
_LEAST_SIDE = 128
# In single views of one image: the cost of a view of eight, and of making and summing the eight.
_OCTET_COST, _TURNING_COST = 2.5, 30
_MOST_SLICES = 3  # More fill the lanes themselves.


class Traced(NamedTuple):
    kernels: MatrixFree | StoredMatrix
    symmetry: Symmetry | None = None
    #: Whether only the base views are stored. `symmetry.bases` then counts among those.
    bases_only: bool = False


class NativeBackend:
    """Serves a scan and all its blocks. What it traces is kept, but never pickled."""

    def __init__(self, geometry: Geometry, store: bool | None, memory_budget: float) -> None:
        self.geometry, self.store, self.memory_budget = geometry, store, memory_budget
        self._traced: dict[torch.dtype, Traced] = {}

    def __reduce__(self) -> Any:
        return NativeBackend, (self.geometry, self.store, self.memory_budget)

    def traced(self, dtype: torch.dtype) -> Traced:
        if dtype not in self._traced:
            self._traced[dtype] = self._trace(dtype)
        return self._traced[dtype]

    def _trace(self, dtype: torch.dtype) -> Traced:
        scan, is_single = self.geometry, dtype == torch.float32
        layout = scan.bins, scan.image_shape

        def traced_rays(part: Geometry) -> rays.Rays:
            return rays.trace(
                part.pencils(), *layout, scan.pixel_size, np.float32 if is_single else np.float64
            )

        every = traced_rays(scan)
        symmetry = find_symmetry(scan, _TOLERANCES[dtype]) if min(scan.image_shape) >= _LEAST_SIDE else None
        # Where the processor can permute, a sweep outruns reading a matrix from memory.
        if not (is_single and HAS_PERMUTE) if self.store is None else self.store:
            if (matrix := store(every, *layout, self.memory_budget)) is not None:
                return Traced(matrix, symmetry)
            if symmetry is not None and symmetry.lanes.any():
                bases, places = np.unique(symmetry.bases, return_inverse=True)
                if (matrix := store(traced_rays(scan[bases]), *layout, self.memory_budget)) is not None:
                    return Traced(matrix, symmetry._replace(bases=places), bases_only=True)
        return Traced(MatrixFree(every, *layout), symmetry)

    def project(self, images: Tensor, views: Rows) -> Tensor:
        traced, (count, bins) = self.traced(images.dtype), (len(images), self.geometry.bins)
        symmetry, bases = _shared_bases(traced, views, count)
        if symmetry is None:
            return traced.kernels.project(images, views)
        out = images.new_empty(count, len(views), bins)
        if bases is None:
            for lane, chosen in _by_lane(symmetry):
                out[:, chosen] = traced.kernels.project(moved(images, lane), symmetry.bases[chosen])
        else:
            for image, sinogram in zip(images, out, strict=True):
                seen = traced.kernels.project(in_lanes(image), bases).flatten(0, 1)
                torch.index_select(seen, 0, _places(symmetry, bases), out=sinogram)
        return _turned_round(out, symmetry)

    def back_project(self, sinograms: Tensor, views: Rows) -> Tensor:
        traced = self.traced(sinograms.dtype)
        symmetry, bases = _shared_bases(traced, views, len(sinograms))
        if symmetry is None:
            return traced.kernels.back_project(sinograms, views)
        sinograms = _turned_round(sinograms, symmetry)
        out = sinograms.new_zeros(len(sinograms), *self.geometry.image_shape)
        if bases is None:
            for lane, chosen in _by_lane(symmetry):
                out += moved_back(
                    traced.kernels.back_project(sinograms[:, chosen], symmetry.bases[chosen]), lane
                )
            return out
        for image, sinogram in zip(out, sinograms, strict=True):
            seen = sinogram.new_zeros(OCTET * len(bases), self.geometry.bins)
            seen.index_add_(0, _places(symmetry, bases), sinogram)
            image += from_lanes(traced.kernels.back_project(seen.unflatten(0, (OCTET, -1)), bases))
        return out


def _shared_bases(traced: Traced, views: Rows, slices: int) -> tuple[Symmetry | None, Rows | None]:
    """The symmetry of `views` if it is to be used, and their base views if those are to fill the lanes."""
    if traced.symmetry is not None and slices <= _MOST_SLICES and len(views) > _TURNING_COST:
        bases = np.unique(traced.symmetry.bases[views])
        if _OCTET_COST * len(bases) + _TURNING_COST < len(views):
            return traced.symmetry.of(views), bases
    return traced.symmetry.of(views) if traced.symmetry is not None and traced.bases_only else None, None


def _by_lane(symmetry: Symmetry) -> Iterator[tuple[int, Rows]]:
    return ((lane, np.flatnonzero(symmetry.lanes == lane)) for lane in np.unique(symmetry.lanes).tolist())


def _places(symmetry: Symmetry, bases: Rows) -> Tensor:
    """Each view's row among the (lanes · bases) projected ones."""
    return torch.from_numpy(symmetry.lanes * len(bases) + np.searchsorted(bases, symmetry.bases))


def _turned_round(sinograms: Tensor, symmetry: Symmetry) -> Tensor:
    return torch.where(torch.from_numpy(symmetry.backwards)[:, None], sinograms.flip(-1), sinograms)
