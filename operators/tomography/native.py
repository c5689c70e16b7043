"""The native backend: trace the rays once, then sweep them or multiply by their stored matrix."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..compiled.jit import host_array
from ..compiled.simd import HAS_PERMUTE, WINDOW
from ..partitions import Rows
from . import rays, stored, sweeps
from .geometry import Geometry


class NativeBackend:
    """Serves a scan and all its blocks. What it traces is kept, but never pickled."""

    def __init__(self, geometry: Geometry, store: bool | None, memory_budget: float) -> None:
        self.geometry, self.store, self.memory_budget = geometry, store, memory_budget
        self._traced: dict[torch.dtype, rays.Rays | stored.StoredMatrix] = {}

    def __reduce__(self) -> Any:
        return NativeBackend, (self.geometry, self.store, self.memory_budget)

    def traced(self, dtype: torch.dtype) -> rays.Rays | stored.StoredMatrix:
        if dtype not in self._traced:
            scan, single = self.geometry, dtype == torch.float32
            traced = rays.trace(
                scan.pencils(),
                scan.bins,
                scan.image_shape,
                scan.pixel_size,
                np.float32 if single else np.float64,
            )
            # Where the processor can permute, a sweep outruns reading a matrix from memory.
            wanted = not (single and HAS_PERMUTE) if self.store is None else self.store
            matrix = stored.store(traced, scan.bins, scan.image_shape, self.memory_budget) if wanted else None
            self._traced[dtype] = traced if matrix is None else matrix
        return self._traced[dtype]

    def project(self, images: Tensor, views: Rows) -> Tensor:
        traced, shape = self.traced(images.dtype), (len(images), len(views), self.geometry.bins)
        if isinstance(traced, stored.StoredMatrix):
            return traced.project(images, views).reshape(shape)
        out, threads = np.zeros(shape, traced.table.dtype), torch.get_num_threads()
        sweeps.project(
            host_array(images), views, traced.table, traced.packets, traced.view_packets, threads, out
        )
        return torch.from_numpy(out)

    def back_project(self, sinograms: Tensor, views: Rows) -> Tensor:
        traced, shape = self.traced(sinograms.dtype), (len(sinograms), *self.geometry.image_shape)
        if isinstance(traced, stored.StoredMatrix):
            return traced.back_project(sinograms, views).reshape(shape)
        out = np.empty(shape, traced.table.dtype)
        values = np.empty(
            (len(sinograms), len(views), self.geometry.bins + traced.most_fans + WINDOW), out.dtype
        )
        sweeps.back_project(
            host_array(sinograms),
            views,
            traced.table,
            traced.fans,
            traced.fan_maps,
            traced.view_fans,
            values,
            out,
        )
        return torch.from_numpy(out)
