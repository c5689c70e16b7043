"""The ASTRA Toolbox as a backend: its CPU line projector on threads, or its CUDA projector."""

from __future__ import annotations

import threading
import weakref
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ....base.arguments import Rows
from ....base.optional import require
from ...compiled.jit import host_array
from ..geometry import Geometry

_GPU_LOCK = threading.Lock()


def import_astra() -> Any:
    return require("astra", 'backend="astra"', 'run `pip install astra-toolbox`, or use backend="native"')


class AstraBackend:
    """Holds ASTRA's projectors for one set of views, and deletes them when it is dropped."""

    def __init__(self, geometry: Geometry) -> None:
        self.geometry = geometry
        self._projectors: dict[tuple[int, int, bool], int] = {}

    def select(self, views: Rows) -> AstraBackend:
        return AstraBackend(self.geometry[views])

    def _projector(self, first: int, end: int, cuda: bool) -> int:
        if (first, end, cuda) not in self._projectors:
            astra, scan = import_astra(), self.geometry
            beam, kernel = ("fanflat_vec", "line_fanflat") if scan.is_fan else ("parallel_vec", "line")
            # In units of pixels, so that ASTRA's float32 arithmetic is the same in any unit.
            views = astra.create_proj_geom(beam, scan.bins, scan.vectors[first:end] / scan.pixel_size)
            identity = astra.create_projector(
                "cuda" if cuda else kernel, views, astra.create_vol_geom(*scan.image_shape)
            )
            weakref.finalize(self, astra.projector.delete, identity)
            self._projectors[first, end, cuda] = identity
        return self._projectors[first, end, cuda]

    def _parts(self, cuda: bool) -> list[tuple[int, slice]]:
        count = 1 if cuda else min(torch.get_num_threads(), len(self.geometry))
        bounds = [len(self.geometry) * part // count for part in range(count + 1)]
        return [
            (self._projector(bounds[part], bounds[part + 1], cuda), slice(bounds[part], bounds[part + 1]))
            for part in range(count)
        ]

    def project(self, images: Tensor) -> Tensor:
        parts = self._parts(images.is_cuda)
        out = images.new_zeros(len(images), len(self.geometry), self.geometry.bins, dtype=torch.float32)
        calls = [
            (identity, image, sinogram[views])
            for image, sinogram in zip(images.float(), out, strict=True)
            for identity, views in parts
        ]
        _run(import_astra().projector.direct_FP, calls, len(parts))
        return out.to(images.dtype) * self.geometry.pixel_size

    def back_project(self, sinograms: Tensor) -> Tensor:
        parts = self._parts(sinograms.is_cuda)
        out = sinograms.new_zeros(len(sinograms), len(parts), *self.geometry.image_shape, dtype=torch.float32)
        calls = [
            (identity, sinogram[views], image)
            for sinogram, images in zip(sinograms.float(), out, strict=True)
            for (identity, views), image in zip(parts, images, strict=True)
        ]
        _run(import_astra().projector.direct_BP, calls, len(parts))
        return out.sum(1).to(sinograms.dtype) * self.geometry.pixel_size


def _run(function: Any, calls: list[tuple[int, Tensor, Tensor]], threads: int) -> None:
    def run(call: tuple[int, Tensor, Tensor]) -> None:
        identity, source, target = call
        if source.is_cuda:
            with _GPU_LOCK:  # ASTRA has one current device for the process, and does not use torch's stream.
                import_astra().set_gpu_index(source.device.index)
                source = source.detach().contiguous()
                torch.cuda.synchronize(source.device)
                function(identity, source, out=target)
                if not target.any() and source.any() and not _answers(function, identity, source, target):
                    raise RuntimeError('ASTRA\'s CUDA projector failed; use backend="native"')
        else:
            function(identity, np.require(host_array(source), requirements="W"), out=target.numpy())

    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(run, calls))


def _answers(function: Any, identity: int, source: Tensor, target: Tensor) -> bool:
    """Return whether ASTRA really projects.

    A call that fails leaves its zeros and raises nothing, so it is given ones.
    """
    ones, answer = torch.ones_like(source), torch.zeros_like(target)
    torch.cuda.synchronize(source.device)
    function(identity, ones, out=answer)
    return bool(answer.any())
