"""The CT operators."""

from __future__ import annotations

from typing import Any, Self

import torch
from torch import Tensor

from ..arguments import Shape, as_tensor, batch_shape, finite_number, like_input, one_of, require_finite
from ..base import MEMORY_BUDGET, Operator
from ..partitions import Rows
from .astra_backend import AstraBackend, import_astra
from .astra_geometry import from_astra
from .fbp import FILTERS, filtered_back_projection
from .geometry import Geometry, circular_scan
from .matrix_free import MatrixFree
from .native import NativeBackend, NativeBlock


class Projector(Operator):
    """Line integrals through an image of square pixels: (rows, columns) to (views, bins)."""

    batched = True
    row_name = "views"
    is_nonnegative = True

    def __init__(
        self,
        geometry: Geometry,
        backend: str = "auto",
        store: bool | None = None,
        memory_budget: float = MEMORY_BUDGET,
    ) -> None:
        super().__init__(geometry.image_shape, (len(geometry), geometry.bins), torch.float32)
        self.geometry = geometry
        self.backend = one_of(backend, "backend", ("auto", "native", "astra"))
        if backend == "astra":
            import_astra()
        self._astra = AstraBackend(geometry)
        self._native = NativeBackend(
            geometry, store, finite_number(memory_budget, "memory_budget", at_least=0)
        )

    @classmethod
    def _of(cls, geometry: Geometry, *settings: Any, **options: Any) -> Self:
        projector = cls.__new__(cls)
        Projector.__init__(projector, geometry, *settings, **options)
        return projector

    @classmethod
    def from_astra(
        cls, volume_geometry: dict[str, Any], projection_geometry: dict[str, Any], **options: Any
    ) -> Self:
        """The operator of an ASTRA geometry pair. `options` are `backend`, `store` and `memory_budget`."""
        geometry = from_astra(volume_geometry, projection_geometry)
        fitting = FanBeam if geometry.is_fan else ParallelBeam
        if not issubclass(fitting, cls):
            raise ValueError(
                f"projection_geometry is not a {cls.__name__}; use {fitting.__name__}.from_astra"
            )
        return cls._of(geometry, **options)

    def _uses_astra(self, value: Tensor) -> bool:
        return self.backend == "astra" or (self.backend == "auto" and value.is_cuda)

    def forward(self, x: Tensor) -> Tensor:
        if self._uses_astra(x):
            return self._astra.project(x)
        sinograms = self._native.kernels(x.dtype).project(x.cpu())
        return sinograms if x.is_cpu else sinograms.to(x.device)

    def adjoint(self, y: Tensor) -> Tensor:
        if self._uses_astra(y):
            return self._astra.back_project(y)
        images = self._native.kernels(y.dtype).back_project(y.cpu())
        return images if y.is_cpu else images.to(y.device)

    @property
    def is_stored(self) -> bool:
        """Whether the native backend multiplies by a stored matrix in this precision."""
        return self.backend != "astra" and self._matrix_free() is None

    def _matrix_free(self) -> MatrixFree | None:
        kernels = None if self.backend == "astra" else self._native.kernels(self.dtype or torch.float32)
        return kernels if isinstance(kernels, MatrixFree) else None

    @property
    def period(self) -> int | None:
        kernels = self._matrix_free() if self.device.type == "cpu" else None
        return None if kernels is None else kernels.symmetry.period

    @property
    def row_shape(self) -> Shape:
        return self.out_shape[:1]

    @property
    def cost(self) -> float:
        crossings = self.out_shape[0] * self.out_shape[1] * max(self.in_shape)
        return crossings * (10 if self.backend == "astra" else 0.4)

    def _select(self, rows: Rows) -> Operator:
        # A copy, since making a module anew takes longer than projecting a few views does.
        block, geometry = object.__new__(type(self)), self.geometry[rows]
        vars(block).update(
            {name: part.copy() if isinstance(part, dict | set) else part for name, part in vars(self).items()}
        )
        vars(block).update(
            geometry=geometry,
            out_shape=(len(rows), geometry.bins),
            _astra=AstraBackend(geometry),
            _native=NativeBlock(self._native, rows),
        )
        return block

    def approximate_inverse(self, y: Tensor) -> Tensor | None:
        return self.fbp(y, "shepp-logan")

    def fbp(self, sinogram: Any, filter: str = "ramp") -> Any:
        """Filtered back-projection, with the window "ramp", "shepp-logan", "cosine" or "hann"."""
        tensor = as_tensor(sinogram, "sinogram", self.dtype).detach()
        batch = batch_shape(tensor, self.out_shape, "sinogram")
        if 0 in batch:
            raise ValueError(f"sinogram has shape {tuple(tensor.shape)}; a stack needs at least one member")
        require_finite(tensor, "sinogram")
        window = one_of(filter, "filter", FILTERS)
        images = filtered_back_projection(self.geometry, tensor.reshape(-1, *self.out_shape), window)
        return like_input(images.reshape(batch + self.in_shape), sinogram)


class FanBeam(Projector):
    """A point source and a flat detector that turn round the image's centre: ASTRA's `fanflat`.

    `angles` are radians. All lengths share one unit, and the image is attenuation per that unit.
    `source_detector` is measured from the source; `detector_offset` moves the detector towards its
    higher bins. `backend="auto"` is "native" on the CPU and "astra" for CUDA tensors.

    The native backend stores the matrix if that takes at most `memory_budget` bytes, and either
    `store` is true, or it is None and this processor would be slower without.
    """

    def __init__(
        self,
        image_shape: Any,
        angles: Any,
        detector_count: int,
        detector_spacing: float,
        source_origin: float,
        source_detector: float,
        pixel_size: float = 1.0,
        detector_offset: float = 0.0,
        backend: str = "auto",
        *,
        store: bool | None = None,
        memory_budget: float = MEMORY_BUDGET,
    ) -> None:
        distances = source_origin, source_detector
        geometry = circular_scan(
            image_shape, angles, detector_count, detector_spacing, pixel_size, detector_offset, distances
        )
        super().__init__(geometry, backend, store, memory_budget)


class ParallelBeam(Projector):
    """Parallel rays that turn round the image's centre: ASTRA's `parallel`. Arguments as `FanBeam`."""

    def __init__(
        self,
        image_shape: Any,
        angles: Any,
        detector_count: int,
        detector_spacing: float = 1.0,
        pixel_size: float = 1.0,
        detector_offset: float = 0.0,
        backend: str = "auto",
        *,
        store: bool | None = None,
        memory_budget: float = MEMORY_BUDGET,
    ) -> None:
        geometry = circular_scan(
            image_shape, angles, detector_count, detector_spacing, pixel_size, detector_offset, None
        )
        super().__init__(geometry, backend, store, memory_budget)
