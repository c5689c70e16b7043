"""The cone-beam CT operator."""

from __future__ import annotations

import functools
import math
from dataclasses import replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from ...base.arguments import Rows, ShapeLike, one_of
from ..arguments import Values, as_values, batch_shape, like_input, on_parts, require_finite
from ..base import Operator
from . import fdk, long_objects
from .astra_geometry import cone_from_astra
from .backends.choice import Backends, cone_backend
from .cone_geometry import ConeGeometry, Lengths, circular_vectors
from .filters import FILTERS
from .learned_geometry import LearnedGeometry, with_learned_parts
from .views import ViewOperator

# In stored sparse entries: a step of a ray in the upright kernel and in the general one, and laying out a
# voxel.
_UPRIGHT_COST, _GENERAL_COST, _LAYOUT_COST = 0.4, 8.0, 1.7
_COARSE_SIDE = 40


def _circular_geometry(
    volume_shape: ShapeLike, detector_shape: ShapeLike, voxel_size: Lengths, **circle: Any
) -> ConeGeometry:
    return ConeGeometry.of(
        volume_shape, circular_vectors(**circle), detector_shape, voxel_size, "source_origin"
    )


def _taller(scan: ConeGeometry, below: int, above: int) -> ConeGeometry:
    """Return the same scan of a volume that has so many more slices at its ends."""
    vectors, (depth, *plane) = scan.vectors.copy(), scan.volume_shape
    vectors[:, [2, 5]] -= (above - below) / 2 * scan.voxel_size[0]
    return replace(scan, volume_shape=(below + depth + above, *plane), vectors=vectors)


class ConeBeam(ViewOperator):
    """Cone-beam CT: a point source and a flat detector that turn round the z axis. It is ASTRA's `cone`.

    It maps a volume of (slices, rows, columns) to its line integrals, as (views, detector rows, detector
    columns), by Joseph's model. Each slice lies like a `FanBeam` image, and z runs along the slices and the
    detector's rows. At the angle a, the source is at source_origin · (sin a, −cos a, 0). All lengths share
    one unit, and the volume is attenuation per that unit.

    Args:
        volume_shape: (slices, rows, columns).
        angles: The views' angles, in radians.
        detector_shape: (detector rows, detector columns).
        detector_spacing: The distance between two pixels: a number, or a pair of (along z, along the
            columns).
        source_origin: The distance from the source to the rotation axis.
        source_detector: The distance from the source to the detector.
        voxel_size: A number, or one for each axis of the volume.
        detector_offset: The detector's shift, as (along z, along the columns).

    Examples:
        >>> import numpy as np
        >>> from imsolve.operators import ConeBeam
        >>> A = ConeBeam((8, 8, 8), np.arange(12) * np.pi / 6, (10, 12), 2.0, 40.0, 80.0)
        >>> A(np.ones((8, 8, 8))).shape
        (12, 10, 12)
    """

    def __init__(
        self,
        volume_shape: ShapeLike,
        angles: Values,
        detector_shape: ShapeLike,
        detector_spacing: Lengths,
        source_origin: float,
        source_detector: float,
        voxel_size: Lengths = 1.0,
        detector_offset: Lengths = (0.0, 0.0),
    ) -> None:
        build = functools.partial(_circular_geometry, volume_shape, detector_shape, voxel_size)
        lengths = {"detector_spacing": detector_spacing, "detector_offset": detector_offset}
        distances = source_origin, source_detector
        self._hold(*with_learned_parts(build, ConeBeam._of, angles=angles, distances=distances, **lengths))

    def _hold(self, geometry: ConeGeometry, learned: LearnedGeometry | None = None) -> None:
        super().__init__(
            geometry.volume_shape, (len(geometry), *geometry.detector_shape), torch.float32, spatial_axes=3
        )
        self._hold_geometry(geometry, Backends(functools.partial(cone_backend, geometry)), learned)

    @classmethod
    def _of(cls, geometry: ConeGeometry, learned: LearnedGeometry | None = None) -> Self:
        operator = cls.__new__(cls)
        operator._hold(geometry, learned)
        return operator

    def _like(self, geometry: ConeGeometry) -> Self:
        return self._of(geometry).to(self.device, self.precision)

    @classmethod
    def from_vectors(
        cls, volume_shape: ShapeLike, vectors: Values, detector_shape: ShapeLike, voxel_size: Lengths = 1.0
    ) -> Self:
        """Return the operator of any trajectory.

        A view's 12 numbers are the source, the detector's centre, and the steps to its next column and to its
        next row, each as (x, y, z) from the volume's centre.
        """
        sizes: dict[str, Any] = {"detector_shape": detector_shape, "voxel_size": voxel_size}
        build = functools.partial(ConeGeometry.of, volume_shape, **sizes, source_name="the source's distance")
        return cls._of(*with_learned_parts(build, ConeBeam._of, vectors=vectors))

    @classmethod
    def from_astra(cls, volume: dict[str, Any], projection: dict[str, Any]) -> Self:
        """Return the operator of ASTRA's "cone" or "cone_vec". Its arrays keep our order of axes: ASTRA's
        volume is `x[:, ::-1]`, and its projections are `y.swapaxes(0, 1)`.
        """
        return cls._of(cone_from_astra(volume, projection))

    @property
    def cost(self) -> float:
        steps = math.prod(self.out_shape) * max(self.in_shape[1:])
        if self.precision != torch.float64 and self.geometry.is_upright:
            return _UPRIGHT_COST * steps + _LAYOUT_COST * math.prod(self.in_shape)
        return _GENERAL_COST * steps

    @property
    def _bin_width(self) -> float:
        source, centre, step, _ = self.geometry.vectors[0].reshape(4, 3)
        shrinking = np.hypot(*source[:2]) / np.hypot(*(centre - source)[:2]) if source[:2].any() else 1
        return float(np.linalg.norm(step) * shrinking / self.geometry.voxel_size[-1])

    def _select(self, rows: Rows) -> Operator:
        return self._with_views(rows, self.geometry[rows])

    def coarsened(self) -> Operator | None:
        scan, factor = self.geometry, max(self.in_shape) / _COARSE_SIDE
        if factor < 1.5:
            return None
        volume, detector = (
            np.maximum(np.rint(np.divide(shape, factor)), 1).astype(int)
            for shape in (scan.volume_shape, scan.detector_shape)
        )
        vectors = (
            scan.vectors.reshape(-1, 4, 3)
            * np.array([1, 1, *(scan.detector_shape / detector)[::-1]])[:, None]
        )
        sizes = tuple(np.multiply(scan.voxel_size, scan.volume_shape) / volume)
        return self._like(
            ConeGeometry(tuple(volume.tolist()), sizes, tuple(detector.tolist()), vectors.reshape(-1, 12))
        )

    def extended(self) -> tuple[Self, slice]:
        """Return the same scan of a volume with all the slices that its rays cross, and where this volume's
        lie in that.

        An object that goes on beyond the volume's ends must be solved for there, or its ends come out bright.
        """
        below, above = long_objects.missing_slices(self.geometry)
        taller, depth = _taller(self.geometry, below, above), self.in_shape[0]
        operator = self._like(taller)
        if self.learned is not None:
            operator.learned = self.learned.changed(functools.partial(_taller, below=below, above=above))
        return operator, slice(below, below + depth)

    def extension_for(self, y: Tensor) -> tuple[Operator, tuple[slice, ...]] | None:
        if y.is_complex() or not long_objects.reaches_beyond(self.geometry, y):
            return None
        taller, slices = self.extended()
        return taller, (slices, slice(None), slice(None))

    def approximate_inverse(self, y: Tensor) -> Tensor | None:
        return (
            None
            if fdk.unsupported_reason(self.geometry)
            else self._fdk(y.detach(), "shepp-logan", extends_rows=True)
        )

    def fdk(self, projections: Values, filter: str = "shepp-logan") -> Any:
        """Reconstruct by FDK, with the window "ramp", "shepp-logan", "cosine" or "hann", from a circle of
        half a turn or more.

        Short scans and offset detectors get smooth weights for the lines that they measure twice.
        """
        window = one_of(filter, "filter", FILTERS)
        fdk.check_invertible(self.geometry, "imsolve.solve")
        tensor = as_values(projections, "projections", self.precision)
        if 0 in batch_shape(tensor, self.out_shape, "projections"):
            raise ValueError(
                f"projections has shape {tuple(tensor.shape)}; a stack needs at least one member"
            )
        require_finite(tensor, "projections")
        return like_input(self._without_geometrys_gradient(self._fdk(tensor, window), "fdk"), projections)

    def _fdk(self, projections: Tensor, window: str, extends_rows: bool = False) -> Tensor:
        def each(stack: Tensor) -> Tensor:
            volumes = [fdk.fdk(self.geometry, member, window, extends_rows).to(member) for member in stack]
            return volumes[0][None] if len(volumes) == 1 else torch.stack(volumes)

        return on_parts(each, projections.reshape(-1, *self.out_shape)).reshape(
            *projections.shape[:-3], *self.in_shape
        )
