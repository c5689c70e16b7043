"""What a backend is, and the one place that picks one for a device and a precision."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from ....base.arguments import Rows
from ...compiled import triton_use
from ...compiled.simd import HAS_PERMUTE
from ..cone_geometry import ConeGeometry, circular_vectors
from ..geometry import Geometry, circular_scan
from .astra import AstraBackend
from .cone.general import GeneralCone
from .cone.plain import PlainCone
from .cone.upright import UprightCone
from .cpu import rays
from .cpu.matrix_free import MatrixFree
from .cpu.stored import StoredMatrix
from .cpu.symmetry import find_symmetry
from .fourier import FourierFan, FourierParallel
from .plain import PlainLines

_TOLERANCES = {torch.float32: 1e-6, torch.float64: 1e-13}  # Angles that were rounded to float32 still match.


class Backend(Protocol):
    """Projects stacks of images, on the device that it was chosen for or else on the CPU."""

    def project(self, images: Tensor) -> Tensor: ...
    def back_project(self, sinograms: Tensor) -> Tensor: ...
    def select(self, views: Rows) -> Backend: ...


def traced(geometry: Geometry, dtype: torch.dtype) -> rays.Rays:
    number = np.float32 if dtype == torch.float32 else np.float64
    return rays.trace(
        geometry.ray_coefficients(), geometry.bins, geometry.image_shape, geometry.pixel_size, number
    )


@dataclass(frozen=True)
class Preference:
    """The caller's `backend`, `store` and `memory_budget`."""

    name: str
    store: bool | None
    memory_budget: float

    def choose(self, geometry: Geometry, device: str, dtype: torch.dtype) -> Backend:
        if self.name == "astra":
            return AstraBackend(geometry)
        if self.name == "fourier":
            return FourierFan(geometry) if geometry.is_fan else FourierParallel(geometry)
        if device != "cpu":
            return _on_device(geometry, device, dtype)
        every, layout = traced(geometry, dtype), (geometry.bins, geometry.image_shape)
        # Where the processor can permute, tracing outruns reading a matrix from memory.
        stores = not (dtype == torch.float32 and HAS_PERMUTE) if self.store is None else self.store
        stored = StoredMatrix.of(every, *layout, self.memory_budget) if stores else None
        return stored or MatrixFree(
            every, *layout, np.arange(len(geometry)), find_symmetry(geometry, _TOLERANCES[dtype])
        )


def cone_backend(geometry: ConeGeometry, device: str, dtype: torch.dtype) -> Backend:
    if device != "cpu":
        return _on_device(geometry, device, dtype)
    return UprightCone(geometry) if dtype == torch.float32 and geometry.is_upright else GeneralCone(geometry)


def _on_device(geometry: Geometry | ConeGeometry, device: str, dtype: torch.dtype) -> Backend:
    plain = PlainCone(geometry) if isinstance(geometry, ConeGeometry) else PlainLines(geometry)
    if torch.device(device).type not in triton_use.DEVICES or dtype != torch.float32:
        return plain
    kind = "lines" if isinstance(geometry, Geometry) else "upright" if geometry.is_upright else "cone"
    return _triton(kind)(geometry) if has_triton_projector(kind, device) else plain


def _triton(kind: str) -> Callable[[Any], Backend]:
    from .triton import cone, lines, upright

    return {"lines": lines.TritonLines, "cone": cone.TritonCone, "upright": upright.TritonUprightCone}[kind]


@functools.cache
def has_triton_projector(kind: str, device: str) -> bool:
    """Return whether the kernels for "lines", any "cone" or an "upright" one are right on this device."""

    def pairs() -> Iterator[tuple[Tensor, Tensor]]:
        angles, shape = [0.3, 1.4, 4.0], (4, 5, 6)
        fan = circular_scan(shape[1:], angles, 9, 1.5, 1, 0.2, (20, 35))
        cone = ConeGeometry.of(shape, circular_vectors(angles, 1.5, (20, 35), (0.3, 0.2)), (5, 9), 1, "")
        plain = PlainLines(fan) if kind == "lines" else PlainCone(cone)
        ours = _triton(kind)(fan if kind == "lines" else cone)
        images = triton_use.probe(device, *(shape if kind == "lines" else (1, *shape)))
        yield ours.project(images), (views := plain.project(images))
        yield ours.back_project(views), plain.back_project(views)

    return triton_use.passes_check("projector", pairs)


@dataclass(eq=False)
class Backends:
    """A scan's backend for each device and precision, built on first use and never pickled."""

    build: Callable[[str, torch.dtype], Backend]
    _built: dict[tuple[str, torch.dtype], Backend] = field(default_factory=dict)

    def __getstate__(self) -> dict[str, object]:
        return {"build": self.build, "_built": {}}

    def get(self, device: str, dtype: torch.dtype) -> Backend:
        if (device, dtype) not in self._built:
            self._built[device, dtype] = self.build(device, dtype)
        return self._built[device, dtype]

    def select(self, views: Rows) -> Backends:
        return Backends(functools.partial(self._selected, views))

    def _selected(self, views: Rows, device: str, dtype: torch.dtype) -> Backend:
        return self.get(device, dtype).select(views)
