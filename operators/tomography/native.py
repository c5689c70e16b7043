"""The native backend: trace the rays once, then sweep them or multiply by their stored matrix."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch

from ..compiled.simd import HAS_PERMUTE
from ..partitions import Rows
from . import rays
from .geometry import Geometry
from .matrix_free import MatrixFree
from .stored import StoredMatrix, StoredTurns, store
from .symmetry import find_symmetry

Kernels = MatrixFree | StoredMatrix | StoredTurns
_TOLERANCES = {torch.float32: 1e-6, torch.float64: 1e-13}  # Angles that were rounded to float32 still match.


class NativeBackend:
    """Serves a scan. What it traces is kept, but never pickled."""

    def __init__(self, geometry: Geometry, store: bool | None, memory_budget: float) -> None:
        self.geometry, self.store, self.memory_budget = geometry, store, memory_budget
        self._kernels: dict[torch.dtype, Kernels] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_kernels": {}}

    def kernels(self, dtype: torch.dtype) -> Kernels:
        if dtype not in self._kernels:
            self._kernels[dtype] = self._build(dtype)
        return self._kernels[dtype]

    def _build(self, dtype: torch.dtype) -> Kernels:
        scan, is_single = self.geometry, dtype == torch.float32
        layout = scan.bins, scan.image_shape

        def traced(part: Geometry) -> rays.Rays:
            return rays.trace(
                part.pencils(), *layout, scan.pixel_size, np.float32 if is_single else np.float64
            )

        every, symmetry = traced(scan), find_symmetry(scan, _TOLERANCES[dtype])
        # Where the processor can permute, a sweep outruns reading a matrix from memory.
        if not (is_single and HAS_PERMUTE) if self.store is None else self.store:
            if (matrix := store(every, *layout, self.memory_budget)) is not None:
                return matrix
            if symmetry.turns.any():
                bases, places = np.unique(symmetry.bases, return_inverse=True)
                if (matrix := store(traced(scan[bases]), *layout, self.memory_budget)) is not None:
                    return StoredTurns(matrix, symmetry._replace(bases=places))
        return MatrixFree(every, *layout, np.arange(len(scan)), symmetry)


class NativeBlock(NativeBackend):
    """Serves some views of a scan, from what is traced for all."""

    def __init__(self, whole: NativeBackend, views: Rows) -> None:
        self._whole, self._views, self._kernels = whole, views, {}

    def _build(self, dtype: torch.dtype) -> Kernels:
        return self._whole.kernels(dtype).select(self._views)
