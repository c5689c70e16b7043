"""Make the geometry that a scan's metadata describe, and refuse one that no scanner can have."""

from __future__ import annotations

import math
from dataclasses import fields, replace
from typing import Any

import numpy as np

from ...base.arguments import Array
from ..metadata import ScanMetadata
from .base import Geometry
from .circle import CircleGeometry
from .path import PathGeometry
from .stack import StackGeometry
from .volume import VolumeGeometry

_MOST_ASPECT = 100  # Of a detector's pixel.
_WIDEST_FAN = math.tan(math.radians(85))  # Of half the detector, seen from the source.
_FARTHEST_SOURCE = 1e10  # Pixels. From farther away, rounding moves the rays.


def geometry_of(known: ScanMetadata, rows: int, bins: int) -> Geometry:
    """Return the geometry of a detector of this size. `known` must have its beam and its angles."""
    spacing = known.detector_spacing or 1.0
    row_sign, column_sign = known.signs
    angles = column_sign * np.array(known.angles, float)
    middle = (rows - 1) / 2
    central_row = middle if known.central_row is None else known.central_row
    common: dict[str, Any] = {
        "angles": -angles if known.sense == "reversed" else angles,
        "rows": rows,
        "bins": bins,
        "detector_spacing": spacing,
        "row_spacing": known.row_spacing or spacing,
        "central_row": central_row if row_sign > 0 else rows - 1 - central_row,
        "detector_offset": column_sign * (known.detector_offset or 0.0) + 0.0,
        "source_origin": known.source_origin,
        "source_detector": known.source_detector,
        "unit": known.unit or "pixel",
    }
    if known.vectors is not None:
        steps = np.array([1, 1, common["detector_spacing"], common["row_spacing"]])[:, None]
        return PathGeometry(**common, listed=np.reshape(known.vectors, (-1, 4, 3)) / steps)
    if known.states_path:
        heights = _helix_heights(angles, row_sign * known.pitch) if known.pitch else None
        return PathGeometry(
            **common, heights=heights, lamino_angle=math.radians(row_sign * (known.lamino_angle or 0))
        )
    return CircleGeometry(**common) if known.beam == "cone" else StackGeometry(**common)


def describe_stored_offset(geometry: Geometry, known: ScanMetadata) -> str:
    """Say where the axis lies in the pictures as they are stored, which is what --centre takes."""
    return replace(
        geometry, detector_offset=known.signs[1] * geometry.detector_offset + 0.0
    ).describe_offset()


def _helix_heights(angles: Array, pitch: float) -> Array:
    """The source rises as the scan goes on, whichever way it turns, and is level with the origin midway."""
    turns = np.unwrap(angles) / (2 * math.pi)
    turns = turns if turns[-1] >= turns[0] else -turns
    return pitch * (turns - (turns.min() + turns.max()) / 2)


def rows_as_fans(geometry: Geometry) -> StackGeometry:
    """Return the geometry that takes each row for a scan of its own. In a cone, only the central one is."""
    return StackGeometry(**{part.name: getattr(geometry, part.name) for part in fields(Geometry)})


def for_central_slice(geometry: Geometry) -> tuple[Geometry, int | None]:
    """Return the quickest geometry for the central slice, and its row if that row alone sees the slice."""
    if isinstance(geometry, CircleGeometry):
        return rows_as_fans(geometry), math.floor(geometry.central_row + 0.5)
    return geometry, None


def for_chosen_rows(geometry: Geometry, rows: range | int, is_central: bool) -> tuple[Geometry, range | int]:
    """Return the geometry of some detector rows, and the rows. Those in a circle's plane are fans."""
    fans, central = for_central_slice(geometry)
    if central is None:
        return geometry, rows
    if is_central:
        return fans, central
    first, last = (rows, rows) if isinstance(rows, int) else (rows[0], rows[-1])
    is_in_plane = math.floor(geometry.central_row) <= first and last <= math.ceil(geometry.central_row)
    return fans if is_in_plane else geometry, rows


def keys_of_vectors(vectors: Array) -> dict[str, Any]:
    """Return the angles and the usual lengths of a listed path, as keys of a geometry file."""
    source, centre, across, up = np.reshape(vectors, (-1, 4, 3)).transpose(1, 0, 2)
    normals = np.cross(across, up)
    areas = np.linalg.norm(normals, axis=1, keepdims=True)
    if not areas.all():
        raise ValueError(f"in view {areas.argmin()} the detector's column and row steps are zero or parallel")
    # Both distances run along the detector's normal, to the point on the axis that its middle sees.
    normals, way = normals / areas, centre - source
    share = -np.sum(source[:, :2] * way[:, :2], 1) / np.maximum(np.sum(way[:, :2] ** 2, 1), 1e-300)
    to_detector = np.abs(np.sum(way * normals, 1))
    to_axis = np.where((share > 0) & (share <= 1), share * to_detector, np.abs(np.sum(source * normals, 1)))
    return {
        "beam": "cone",
        "angles": np.unwrap(np.arctan2(source[:, 0], -source[:, 1])),
        "angle_unit": "radians",
        "sense": "stated",
        "detector_spacing": float(np.median(np.linalg.norm(across, axis=1))),
        "row_spacing": float(np.median(np.linalg.norm(up, axis=1))),
        "source_origin": float(np.median(to_axis)),
        "source_detector": float(np.median(to_detector)),
    }


def check_possible(geometry: Geometry) -> None:
    """Refuse numbers that can only be slips, before they turn into a huge or an empty volume."""
    spacing, unit = geometry.detector_spacing, geometry.unit
    if abs(geometry.detector_offset) > geometry.bins * spacing:
        raise ValueError(
            f"the centre is at bin {geometry.centre:g} (a detector_offset of {geometry.detector_offset:g} "
            f"{unit}), far outside the detector's {geometry.bins} bins"
        )
    aspect = geometry.row_spacing / spacing
    is_volume = isinstance(geometry, VolumeGeometry)
    if geometry.rows > 1 and (aspect < 1 / _MOST_ASPECT or (is_volume and aspect > _MOST_ASPECT)):
        raise ValueError(
            f"row_spacing is {geometry.row_spacing:g} {unit} and detector_spacing is {spacing:g} {unit}, "
            f"but a pixel's sides cannot differ by over {_MOST_ASPECT} times"
        )
    if is_volume and abs(geometry.central_row - geometry.rows / 2) > 10 * max(geometry.rows, geometry.bins):
        raise ValueError(
            f"central_row is {geometry.central_row:g}, far outside the detector's {geometry.rows} rows"
        )
    if isinstance(geometry, PathGeometry) and geometry.heights is not None:
        rise, height = float(np.ptp(geometry.heights)), geometry.rows * geometry.row_spacing
        if rise > geometry.views * height:
            raise ValueError(
                f"the pitch lifts the source by {rise:g} {unit} in {geometry.views} views of a detector that "
                f"is {height:g} {unit} high, so no slice is seen twice"
            )
    if geometry.source_origin is None or geometry.source_detector is None:
        return
    width = geometry.bins * spacing
    if width / 2 > _WIDEST_FAN * geometry.source_detector or (
        geometry.source_detector > _FARTHEST_SOURCE * spacing
    ):
        raise ValueError(
            f"source_detector is {geometry.source_detector:g} {unit}, which does not go with a "
            f"detector_spacing of {spacing:g} {unit}; they must be in one unit"
        )
    if geometry.magnification > 1e6:
        raise ValueError(
            f"source_origin is {geometry.source_origin:g} {unit}, which would magnify by "
            f"{geometry.magnification:.3g}; it must be in the unit of source_detector"
        )
