"""Where the source, the detector and the volume of a cone-beam scan are."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from ...base.arguments import Rows, Shape, ShapeLike, as_shape, finite_floats, finite_number, refuse_gradient
from .geometry import Floats, circular_scan

#: A component must be larger by this factor to rule a ray, so that rounding breaks no tie.
TIE = 1 + 1e-9
Lengths = float | Iterable[float]


@dataclass(frozen=True, eq=False)
class ConeGeometry:
    """A scan in the terms of ASTRA's `cone_vec`. Indexing picks views.

    The volume is (slices, rows, columns), centred on the origin: z runs along its slices, y against its rows,
    and x along its columns. A row of `vectors` is the source, the detector's centre, the step to the next
    column and the step to the next row, each as (x, y, z).
    """

    volume_shape: Shape
    voxel_size: tuple[float, ...]  # In the order of the volume's axes.
    detector_shape: Shape  # (rows, columns)
    vectors: Floats  # (views, 12)

    @staticmethod
    def of(
        volume_shape: ShapeLike,
        vectors: ArrayLike,
        detector_shape: ShapeLike,
        voxel_size: Lengths,
        source_name: str,
    ) -> ConeGeometry:
        """Check the caller's arguments, and return their geometry."""
        refuse_gradient(vectors, "the vectors")
        table = finite_floats(vectors, "vectors")
        if table.ndim != 2 or table.shape[1] != 12 or not len(table):
            raise ValueError(
                f"vectors must have 12 numbers for each of one or more views, not the shape "
                f"{tuple(table.shape)}"
            )
        shapes = as_shape(volume_shape, "volume_shape", 3), as_shape(detector_shape, "detector_shape", 2)
        geometry = ConeGeometry(shapes[0], lengths(voxel_size, "voxel_size", 3), shapes[1], table)
        geometry._check(source_name)
        return geometry

    def __getitem__(self, views: slice | Rows) -> ConeGeometry:
        return replace(self, vectors=self.vectors[views])

    def __len__(self) -> int:
        return len(self.vectors)

    @cached_property
    def rays(self) -> Floats:
        """(views, 4, 3) in voxel indices: the source, the way to pixel (0, 0),
        and the column and row steps.
        """
        source, centre, column, row = (
            self.vectors.reshape(-1, 4, 3)[..., ::-1] * (1, -1, 1) / self.voxel_size
        ).transpose(1, 0, 2)
        rows, columns = self.detector_shape
        first = centre - source - (columns - 1) / 2 * column - (rows - 1) / 2 * row
        return np.ascontiguousarray(
            np.stack([source + (np.array(self.volume_shape) - 1) / 2, first, column, row], 1)
        )

    @property
    def has_upright_rows(self) -> bool:
        """Whether each detector column runs along z, to a millionth of a voxel over its length."""
        return bool(np.abs(self.rays[:, 3, 1:]).max() * self.detector_shape[0] < 1e-6)

    @property
    def is_shallow(self) -> bool:
        """Whether no ray is ruled by z. Under upright rows, a column's rays then share their steps."""
        _, first, column, row = self.rays[:, :, None].transpose(1, 0, 2, 3)
        ways = first + np.arange(self.detector_shape[1])[:, None] * column
        steepest = np.maximum(
            np.abs(ways[..., 0]), np.abs(ways[..., 0] + (self.detector_shape[0] - 1) * row[..., 0])
        )
        return bool(np.all(steepest < np.abs(ways[..., 1:]).max(-1)))

    @cached_property
    def is_upright(self) -> bool:
        """Whether all rays of a detector column share their steps, which the fast kernels need."""
        return self.has_upright_rows and self.is_shallow

    def crossings(
        self, views: Rows, rows: Rows, columns: Rows, margin: float = 0.0
    ) -> tuple[Floats, Floats, Floats]:
        """Return, for these rays, as (views, rows, columns, 3): their ways, and for each axis the stretch of
        the way, ahead of the source, that lies within the volume's faces moved out by `margin` voxels.
        """
        source, first, column, row = self.rays[views][:, :, None, None].transpose(1, 0, 2, 3, 4)
        ways = first + rows[:, None, None] * row + columns[:, None] * column
        safe = np.where(ways == 0, 1e-30, ways)
        ends = (-0.5 - margin - source) / safe, (np.array(self.volume_shape) - 0.5 + margin - source) / safe
        return ways, np.maximum(np.minimum(*ends), 0), np.maximum(*ends)

    def _check(self, source_name: str) -> None:
        source, centre, column, row = self.vectors.reshape(-1, 4, 3).transpose(1, 0, 2)
        normal, sides = np.cross(column, row), np.multiply(self.volume_shape, self.voxel_size)
        area, depth = np.linalg.norm(normal, axis=1), np.abs(np.sum(normal * (centre - source), 1))
        if (flat := area <= 1e-9 * np.linalg.norm(column, axis=1) * np.linalg.norm(row, axis=1)).any():
            raise ValueError(
                f"in view {flat.argmax()} the detector's column and row steps are zero or parallel"
            )
        if (level := depth <= 1e-9 * area * np.linalg.norm(centre - source, axis=1)).any():
            raise ValueError(
                f"in view {level.argmax()} the source lies in the detector's plane; the rays must cross it"
            )
        if (inside := np.all(np.abs(source[:, ::-1]) <= sides / 2, axis=1)).any():
            raise ValueError(
                f"{source_name} is {np.linalg.norm(source[inside.argmax()]):g}, which puts the source "
                f"inside the volume of "
                f"{' x '.join(f'{side:g}' for side in sides)} in view {inside.argmax()}; on a circle it "
                f"must be above "
                f"{math.hypot(*sides[1:]) / 2:g}, in the unit of voxel_size"
            )
        rows, columns = (np.arange(size) for size in self.detector_shape)
        for step in (16, 1):  # A few rays nearly always show that some meet it.
            for view in np.arange(len(self))[:, None]:
                _, enters, leaves = self.crossings(
                    view, rows[step // 2 :: step], columns[step // 2 :: step], 0.5
                )
                if (enters.max(-1) < leaves.min(-1)).any():
                    return
        raise ValueError(
            "every ray misses the volume, which is centred on the origin; check the detector's offset and "
            "size, "
            "and that all lengths share the unit of voxel_size"
        )


def lengths(value: Lengths, name: str, count: int, above: float = 0) -> tuple[float, ...]:
    """Return `count` lengths, from as many or from one number for all."""
    refuse_gradient(value, name)
    parts = (
        list(value) if isinstance(value, Iterable) and getattr(value, "ndim", None) != 0 else [value] * count
    )
    if len(parts) != count:
        raise ValueError(f"{name} must be a number or {count} numbers, not {value!r}")
    return tuple(finite_number(part, name, above=above) for part in parts)


def circular_vectors(
    angles: ArrayLike, detector_spacing: Lengths, distances: tuple[float, float], detector_offset: Lengths
) -> Floats:
    """Return a scan round the z axis, whose central plane is that of `FanBeam`.

    Pairs are (along z, along the columns).
    """
    row_step, column_step = lengths(detector_spacing, "detector_spacing", 2)
    if not isinstance(detector_offset, Iterable) and detector_offset != 0:
        raise ValueError(
            f"detector_offset must be a pair, (along z, along the columns), not {detector_offset!r}"
        )
    rise, shift = lengths(detector_offset, "detector_offset", 2, -math.inf)
    tiny = 1e-9 * finite_number(distances[0], "source_origin", above=0)
    planar = circular_scan(1, angles, 1, column_step, tiny, shift, distances).vectors
    vectors = np.zeros((len(planar), 4, 3))
    vectors[:, :3, :2], vectors[:, 1, 2], vectors[:, 3, 2] = planar.reshape(-1, 3, 2), rise, row_step
    return vectors.reshape(-1, 12)
