"""What a backend is, and the one place that picks one for a device and a precision."""

from __future__ import annotations

import functools
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Protocol, cast

import numpy as np
import torch
from torch import Tensor

from ...compiled.simd import HAS_PERMUTE
from ...partitions import Rows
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
    is_upright = dtype == torch.float32 and geometry.has_upright_rows and geometry.is_shallow
    return UprightCone(geometry) if is_upright else GeneralCone(geometry)


def _on_device(geometry: Geometry | ConeGeometry, device: str, dtype: torch.dtype) -> Backend:
    is_cone = isinstance(geometry, ConeGeometry)
    kernels = checked_kernels(is_cone, device) if device == "cuda" and dtype == torch.float32 else None
    return (kernels or (PlainCone if is_cone else PlainLines))(geometry)  # type: ignore[arg-type]


@functools.cache
def checked_kernels(is_cone: bool, device: str) -> Callable[[Any], Backend] | None:
    """Triton's backend, if it builds on this device and agrees with the plain form on a tiny scan."""
    angles, tiny = [0.3, 1.4, 4.0], cast(Any, None)
    try:
        if is_cone:
            from .triton.cone import TritonCone as Kernels

            tiny = ConeGeometry.of(
                (4, 5, 6), circular_vectors(angles, 1.5, (20, 35), (0.3, 0.2)), (5, 9), 1, ""
            )
        else:
            from .triton.lines import TritonLines as Kernels  # type: ignore[assignment]

            tiny = circular_scan((5, 6), angles, 9, 1.5, 1, 0.2, (20, 35))
        image = (
            torch.arange(120.0)
            .cos()
            .to(device)
            .reshape(-1, *(tiny.volume_shape if is_cone else tiny.image_shape))
        )
        ours, plain = Kernels(tiny), PlainCone(tiny) if is_cone else PlainLines(tiny)
        views = plain.project(image)
        for found, expected in (
            (ours.project(image), views),
            (ours.back_project(views), plain.back_project(views)),
        ):
            if not (found - expected).norm() <= 1e-4 * expected.norm():
                raise ArithmeticError("its result differs from the plain form's")
    except Exception as error:  # A compiler or a driver may raise anything.
        warnings.warn(
            f"the Triton projector cannot be used ({error}); the much slower plain torch form serves",
            RuntimeWarning,
            stacklevel=2,
        )
        return None
    return Kernels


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
