"""Where the source, the detector and the image are, apart from how rays are traced."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ...base.arguments import (
    Rows,
    Shape,
    ShapeLike,
    as_shape,
    finite_floats,
    finite_number,
    refuse_gradient,
    whole_number,
)
from ...base.notices import warn

Floats = NDArray[np.float64]


@dataclass(frozen=True, eq=False)
class Geometry:
    """A scan in the terms of ASTRA's `fanflat_vec` and `parallel_vec`.

    The image is centred on the origin, with x along its rows and y up its columns. `vectors` holds
    for each view the source (for a parallel beam, the rays' direction), the detector's centre, and
    the step from one bin to the next. Indexing picks views.
    """

    is_fan: bool
    image_shape: Shape
    pixel_size: float
    bins: int
    vectors: Floats  # (views, 6)

    def __getitem__(self, views: slice | Rows) -> Geometry:
        return replace(self, vectors=self.vectors[views].reshape(-1, 6))

    def __len__(self) -> int:
        return len(self.vectors)

    @property
    def angles(self) -> Floats:
        """Each view's angle in (-π, π]."""
        return np.arctan2(self.vectors[:, 0], -self.vectors[:, 1])

    def ray_coefficients(self) -> Floats:
        """Return (views, 2, 3), in which bin b's ray is the line `[0] + b * [1]`, over (column, row, 1).

        Pixel (i, j) spans rows i to i + 1 and columns j to j + 1.
        """
        rows, columns = self.image_shape
        points = np.zeros((len(self), 3, 3))
        points[..., :2] = self.vectors.reshape(-1, 3, 2) * np.array([1, -1]) / self.pixel_size
        points[:, [0, 1] if self.is_fan else [1]] += (columns / 2, rows / 2, 1)
        source, centre, step = points.transpose(1, 0, 2)
        first_bin = centre - (self.bins - 1) / 2 * step
        ray_coefficients = np.stack([np.cross(source, first_bin), np.cross(source, step)], axis=1)
        return ray_coefficients / np.abs(ray_coefficients[:, 0, :2]).max(axis=1)[:, None, None]

    def checked(self, source_name: str) -> Geometry:
        source, centre, step = self.vectors.reshape(-1, 3, 2).transpose(1, 0, 2)
        towards = centre - source if self.is_fan else source
        if np.any(towards[:, 0] * step[:, 1] == towards[:, 1] * step[:, 0]):
            raise ValueError("in some view the rays run along the detector; they must cross it")
        half_sides = np.array(self.image_shape[::-1]) * self.pixel_size / 2
        if self.is_fan and np.any(np.all(np.abs(source) <= half_sides, axis=1)):
            raise ValueError(
                f"{source_name} is {np.hypot(*source.T).min():g}, which puts the source inside the image of "
                f"{2 * half_sides[1]:g} x {2 * half_sides[0]:g}; "
                f"it must be above {math.hypot(*half_sides):g}, in the unit of pixel_size"
            )
        return self


def circular_scan(
    image_shape: ShapeLike,
    angles: ArrayLike,
    detector_count: int,
    detector_spacing: float,
    pixel_size: float,
    detector_offset: float,
    distances: tuple[float, float] | None,
) -> Geometry:
    """Return a scan round the image's centre.

    `distances` run from the source to the axis and the detector.
    """
    radians = _as_angles(angles)
    for length in (detector_spacing, pixel_size, detector_offset, *(distances or ())):
        refuse_gradient(length, "a scan's geometry")
    along = np.stack([np.cos(radians), np.sin(radians)], axis=1)
    source = np.stack([np.sin(radians), -np.cos(radians)], axis=1)
    centre = finite_number(detector_offset, "detector_offset") * along
    if distances is not None:
        source_origin = finite_number(distances[0], "source_origin", above=0)
        source_detector = finite_number(distances[1], "source_detector", above=0)
        if source_detector < source_origin:
            raise ValueError(
                f"source_detector is {source_detector:g}, less than source_origin, {source_origin:g}; "
                "it is measured from the source, not from the rotation axis"
            )
        source, centre = source_origin * source, centre + (source_origin - source_detector) * source
    step = finite_number(detector_spacing, "detector_spacing", above=0) * along
    return Geometry(
        distances is not None,
        as_shape(image_shape, "image_shape", axes=2),
        finite_number(pixel_size, "pixel_size", above=0),
        whole_number(detector_count, "detector_count"),
        np.hstack([source, centre, step]),
    ).checked("source_origin")


def _as_angles(angles: ArrayLike) -> Floats:
    refuse_gradient(angles, "the angles")
    radians = finite_floats(angles, "angles")
    if radians.ndim != 1 or len(radians) == 0:
        raise ValueError(f"angles must be a list of one or more radians, not of shape {radians.shape}")
    if np.abs(radians).max() > 4.1 * math.pi:
        warn(
            f"angles reach {np.abs(radians).max():g}, over two turns. If they are degrees, "
            "pass numpy.deg2rad(angles), since they must be in radians.",
            stacklevel=4,
        )
    return radians
