"""The CT operators."""

from __future__ import annotations

import functools
import math
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from ...base.arguments import ArrayMaps, Rows, ShapeLike, finite_number, one_of
from ..arguments import Values, as_values, batch_shape, like_input, on_parts, require_finite
from ..base import MEMORY_BUDGET, Operator
from ..matrix import Matrix
from .astra_geometry import from_astra
from .backends.astra import import_astra
from .backends.choice import Backends, Preference, traced
from .backends.cpu.matrix_free import MatrixFree
from .backends.cpu.stored import StoredMatrix, export
from .fbp import filtered_back_projection
from .filters import FILTERS
from .geometry import Geometry, circular_scan
from .learned_geometry import LearnedGeometry, with_learned_parts
from .views import ViewOperator

_NEAR = 1.5  # For cheaper blocks, a number of subsets moves by this factor at most.
_FOURIER_COST = 30  # It is for a pixel or a ray.


class Projector(ViewOperator):
    """Line integrals through an image of square pixels: (rows, columns) to (views, bins)."""

    def __init__(
        self,
        geometry: Geometry,
        backend: str = "auto",
        store: bool | None = None,
        memory_budget: float = MEMORY_BUDGET,
        learned: LearnedGeometry | None = None,
    ) -> None:
        super().__init__(geometry.image_shape, (len(geometry), geometry.bins), torch.float32)
        self.backend = one_of(backend, "backend", ("auto", "native", "fourier", "astra"))
        self.is_nonnegative = backend != "fourier"  # A band-limited shadow rings.
        if backend == "astra":
            import_astra()
        preference = Preference(backend, store, finite_number(memory_budget, "memory_budget", at_least=0))
        self._hold_geometry(geometry, Backends(functools.partial(preference.choose, geometry)), learned)

    def _hold_circle(
        self, image_shape: ShapeLike, bins: int, pixel_size: float, settings: tuple[Any, ...], **lengths: Any
    ) -> None:
        """Set up a scan round the image's centre. Its angles and `lengths` may be learned tensors."""
        build = functools.partial(circular_scan, image_shape, detector_count=bins, pixel_size=pixel_size)
        geometry, learned = with_learned_parts(
            build, functools.partial(Projector, backend=settings[0], store=False), **lengths
        )
        Projector.__init__(self, geometry, *settings, learned=learned)  # type: ignore[misc]

    @classmethod
    def _of(cls, geometry: Geometry, *settings: Any, **options: Any) -> Self:
        projector = cls.__new__(cls)
        Projector.__init__(projector, geometry, *settings, **options)
        return projector

    @classmethod
    def from_astra(
        cls, volume_geometry: dict[str, Any], projection_geometry: dict[str, Any], **options: Any
    ) -> Self:
        """Return the operator of an ASTRA geometry pair.

        `options` are `backend`, `store` and `memory_budget`.
        """
        geometry = from_astra(volume_geometry, projection_geometry)
        fitting = FanBeam if geometry.is_fan else ParallelBeam
        if not issubclass(fitting, cls):
            raise ValueError(
                f"projection_geometry is not a {cls.__name__}; use {fitting.__name__}.from_astra"
            )
        return cls._of(geometry, **options)

    @property
    def is_stored(self) -> bool:
        """Whether it multiplies by a stored matrix, on its device and in its precision."""
        return isinstance(self._backend(), StoredMatrix)

    def to_matrix(self, memory_budget: float = MEMORY_BUDGET) -> Matrix:
        """Return the sparse matrix, with a row for each ray, view after view."""
        columns = np.arange(math.prod(self.in_shape)).reshape(self.in_shape)
        matrix = export(
            traced(self.geometry, self.precision or torch.float32), self.geometry.bins, columns, memory_budget
        )
        if matrix is None:
            raise MemoryError(f"the matrix takes more than memory_budget, {memory_budget:g} bytes")
        return matrix

    @property
    def period(self) -> int | None:
        """Views this far apart are quarter turns of each other, and share their work."""
        backend = self._backend()
        return backend.symmetry.period if isinstance(backend, MatrixFree) else None

    def preferred_subsets(self, wanted: int) -> int:
        """Return a number whose interleaved blocks keep all four quarter turns of their views,
        or else two.
        """
        period, least = self.period, math.ceil(wanted / _NEAR)
        for multiple in () if period is None else (period, 2 * period):
            if near := [count for count in range(least, int(wanted * _NEAR) + 1) if multiple % count == 0]:
                return min(near, key=lambda count: abs(count - wanted))
        return wanted

    @property
    def cost(self) -> float:
        if self.backend == "fourier":  # Its transforms of the image cost the same for any number of views.
            return _FOURIER_COST * (math.prod(self.in_shape) + math.prod(self.out_shape))
        crossings = self.out_shape[0] * self.out_shape[1] * max(self.in_shape)
        return crossings * (10 if self.backend == "astra" else 0.4)

    @property
    def _bin_width(self) -> float:
        source, centre, step = self.geometry.vectors[0].reshape(3, 2)
        shrinking = np.hypot(*source) / np.hypot(*(centre - source)) if self.geometry.is_fan else 1
        return float(np.hypot(*step) * shrinking / self.geometry.pixel_size)

    def _select(self, rows: Rows) -> Operator:
        return self._with_views(rows, self.geometry[rows])

    def _on_arrays(self, like: Tensor) -> ArrayMaps | None:
        backend, kind = self._backends.get("cpu", like.dtype), type(self)
        is_ours = kind.forward is Projector.forward and kind.adjoint is Projector.adjoint
        if (
            not is_ours
            or self.learned is not None
            or self._forward_hooks
            or self._forward_pre_hooks
            or not isinstance(backend, MatrixFree)
        ):
            return None
        is_batched = backend.fills_octets(math.prod(like.shape[:-2]))
        return None if is_batched else (backend.project_slices, backend.back_project_slices)

    def approximate_inverse(self, y: Tensor) -> Tensor | None:
        return (self if self.learned is None else self.learned.fixed()).fbp(y, "shepp-logan")

    def fbp(self, sinogram: Values, filter: str = "ramp") -> Any:
        """Reconstruct by filtered back-projection, with the window "ramp", "shepp-logan",
        "cosine" or "hann".
        """
        tensor = as_values(sinogram, "sinogram", self.dtype)
        batch = batch_shape(tensor, self.out_shape, "sinogram")
        if 0 in batch:
            raise ValueError(f"sinogram has shape {tuple(tensor.shape)}; a stack needs at least one member")
        require_finite(tensor, "sinogram")
        window = one_of(filter, "filter", FILTERS)
        images = on_parts(
            lambda stack: filtered_back_projection(self.geometry, stack, window),
            tensor.reshape(-1, *self.out_shape),
        )
        return like_input(
            self._without_geometrys_gradient(images, "fbp").reshape(batch + self.in_shape), sinogram
        )


class FanBeam(Projector):
    """Fan-beam CT: a point source and a flat detector that turn round the image's centre. It is ASTRA's
    `fanflat`.

    It maps an image to its line integrals, as (views, bins): each is Σ (the ray's length in a pixel) · (that
    pixel). All lengths share one unit, and the image is attenuation per that unit.

    Args:
        image_shape: (rows, columns).
        angles: The views' angles, in radians.
        detector_count: The number of bins.
        detector_spacing: The distance between two bins.
        source_origin: The distance from the source to the rotation axis.
        source_detector: The distance from the source to the detector.
        pixel_size: The side of a pixel.
        detector_offset: The detector's shift towards its higher bins.
        backend: "native", which "auto" means, has compiled kernels on the CPU, Triton's for CUDA, and plain
            torch elsewhere. "fourier" takes the image as band-limited, and is far faster on large ones; it
            computes on the CPU, in single precision. "astra" calls ASTRA.
        store: Whether the native backend stores the matrix; by default only if this processor would be slower
            without.
        memory_budget: The most bytes that a stored matrix may take.

    Examples:
        >>> import numpy as np
        >>> from imsolve.operators import FanBeam
        >>> A = FanBeam((16, 16), np.arange(8) * np.pi / 4, 24, 2.0, source_origin=40, source_detector=80)
        >>> A(np.ones((16, 16))).shape
        (8, 24)
    """

    def __init__(
        self,
        image_shape: ShapeLike,
        angles: Values,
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
        self._hold_circle(
            image_shape,
            detector_count,
            pixel_size,
            (backend, store, memory_budget),
            angles=angles,
            detector_spacing=detector_spacing,
            detector_offset=detector_offset,
            distances=(source_origin, source_detector),
        )


class ParallelBeam(Projector):
    """Parallel-beam CT, whose rays turn round the image's centre. It is ASTRA's `parallel`.

    It maps an image to its line integrals, as (views, bins): each is Σ (the ray's length in a pixel) · (that
    pixel). All lengths share one unit, and the image is attenuation per that unit.

    Args:
        image_shape: (rows, columns).
        angles: The views' angles, in radians.
        detector_count: The number of bins.
        detector_spacing: The distance between two bins.
        pixel_size: The side of a pixel.
        detector_offset: The detector's shift towards its higher bins.
        backend: "native", which "auto" means, has compiled kernels on the CPU, Triton's for CUDA, and plain
            torch elsewhere. "fourier" takes the image as band-limited, and is far faster on large ones; it
            computes on the CPU, in single precision. "astra" calls ASTRA.
        store: Whether the native backend stores the matrix; by default only if this processor would be slower
            without.
        memory_budget: The most bytes that a stored matrix may take.

    Examples:
        >>> import numpy as np
        >>> from imsolve.operators import ParallelBeam
        >>> ParallelBeam((2, 2), [0.0], 2)(np.array([[1.0, 2], [3, 4]])).round(3).tolist()
        [[4.0, 6.0]]
    """

    def __init__(
        self,
        image_shape: ShapeLike,
        angles: Values,
        detector_count: int,
        detector_spacing: float = 1.0,
        pixel_size: float = 1.0,
        detector_offset: float = 0.0,
        backend: str = "auto",
        *,
        store: bool | None = None,
        memory_budget: float = MEMORY_BUDGET,
    ) -> None:
        self._hold_circle(
            image_shape,
            detector_count,
            pixel_size,
            (backend, store, memory_budget),
            angles=angles,
            detector_spacing=detector_spacing,
            detector_offset=detector_offset,
            distances=None,
        )
