"""ASTRA's geometry dictionaries, in every spelling that ASTRA takes."""

from __future__ import annotations

import math
import re
from typing import Any

import numpy as np
import torch

from ...base.arguments import Shape, finite_number, one_of, whole_number
from ...base.notices import warn
from ..arguments import require_finite
from .cone_geometry import ConeGeometry, circular_vectors
from .geometry import Floats, Geometry, circular_scan

_ASTRA_OPTIONS = ("option", "options", "Option", "Options")


def from_astra(volume: dict[str, Any], projection: dict[str, Any]) -> Geometry:
    """Read the results of `astra.create_vol_geom` and `create_proj_geom`, or of `get_geometry`."""
    if "type" in volume:
        volume, projection = projection, volume
    kind = one_of(
        projection.get("type"),
        "the projection geometry's type",
        ("fanflat", "fanflat_vec", "parallel", "parallel_vec"),
    )
    if "GridSliceCount" in volume:
        raise ValueError(
            "the volume geometry has slices; it must be two-dimensional, or use ConeBeam.from_astra"
        )
    shape = _astra_count(volume, "GridRowCount"), _astra_count(volume, "GridColCount")
    bins = _astra_count(projection, "DetectorCount")
    low, high = _window(volume, projection, shape)
    width, height = (high - low) / shape[::-1]
    if not math.isclose(width, height, rel_tol=1e-6):
        raise ValueError(f"the volume's pixels are {width:g} x {height:g}; they must be square")
    if kind.endswith("_vec"):
        vectors = _astra_numbers(projection["Vectors"])
        if vectors.size % 6 or vectors.shape[-1] not in (6, vectors.size) or not vectors.size:
            raise ValueError(f"the projection geometry's Vectors have shape {vectors.shape}, not (views, 6)")
        vectors = vectors.reshape(-1, 6)
        require_finite(torch.from_numpy(vectors), "the projection geometry's Vectors")
    else:
        angles, spacing = (
            _astra_numbers(projection["ProjectionAngles"]).ravel(),
            float(projection["DetectorWidth"]),
        )
        vectors = circular_scan(shape, angles, bins, spacing, width, 0.0, None).vectors
        if kind == "fanflat":  # ASTRA allows a detector on the source's side of the axis.
            vectors[:, 2:4] = (
                -finite_number(float(projection["DistanceOriginDetector"]), "DistanceOriginDetector")
                * vectors[:, :2]
            )
            vectors[:, :2] *= finite_number(
                float(projection["DistanceOriginSource"]), "DistanceOriginSource", above=0
            )
    is_fan = kind.startswith("fanflat")
    for point in (0, 2) if is_fan else (2,):
        vectors[:, point : point + 2] -= (low + high) / 2
    return Geometry(is_fan, shape, float(width), bins, vectors).checked("the source's distance")


def _astra_count(geometry: dict[str, Any], key: str) -> int:
    return whole_number(int(geometry[key]) if isinstance(geometry[key], str) else geometry[key], key)


def _astra_numbers(value: Any) -> Floats:
    """Read numbers as ASTRA does, which also takes text with commas and semicolons between them."""
    return np.array(
        value.replace(";", ",").strip(", ").split(",") if isinstance(value, str) else value, np.float64
    )


def _warn_of_unused(volume: dict[str, Any], options: dict[str, Any], projection: dict[str, Any]) -> None:
    """Warn of the keys that ASTRA ignores too: it projects as if they were not there."""
    unused = [
        key
        for key in volume
        if key not in ("GridRowCount", "GridColCount", "GridSliceCount", *_ASTRA_OPTIONS)
    ]
    unused += [key for key in options if not re.fullmatch("Window(Min|Max)[XYZ]", key)]
    unused += [name for key in _ASTRA_OPTIONS for name in projection.get(key) or ()]
    if unused:
        warn(
            f"the ASTRA geometry has {', '.join(unused)}, which ASTRA ignores, and so does imsolve",
            stacklevel=4,
        )


def _window(volume: dict[str, Any], projection: dict[str, Any], shape: Shape) -> tuple[Floats, Floats]:
    """Return the volume's lowest and highest corner, with x first."""
    options = {name: value for key in _ASTRA_OPTIONS for name, value in dict(volume.get(key) or {}).items()}
    low, high = (
        np.array(
            [
                float(options.get(f"Window{end}{axis}", sign * size / 2))
                for axis, size in zip("XYZ", shape[::-1], strict=False)
            ]
        )
        for end, sign in (("Min", -1), ("Max", 1))
    )
    if not np.all(high > low):
        raise ValueError(f"the volume's window runs from {low} to {high}; each maximum must be the larger")
    _warn_of_unused(volume, options, projection)
    return low, high


def cone_from_astra(volume: dict[str, Any], projection: dict[str, Any]) -> ConeGeometry:
    if "type" in volume:
        volume, projection = projection, volume
    kind = one_of(projection.get("type"), "the projection geometry's type", ("cone", "cone_vec"))
    if "GridSliceCount" not in volume:
        raise ValueError("the volume geometry has no slices; it must be three-dimensional")
    shape = tuple(_astra_count(volume, f"Grid{axis}Count") for axis in ("Slice", "Row", "Col"))
    detector = [_astra_count(projection, f"Detector{axis}Count") for axis in ("Row", "Col")]
    low, high = _window(volume, projection, shape)
    if kind == "cone_vec":
        vectors = _astra_numbers(projection["Vectors"])
        vectors = vectors.reshape(-1, 12) if vectors.ndim == 1 and not vectors.size % 12 else vectors
    else:
        spacing = [float(projection[f"DetectorSpacing{axis}"]) for axis in "YX"]
        vectors = circular_vectors(_astra_numbers(projection["ProjectionAngles"]).ravel(), spacing, (1, 1), 0)
        vectors[:, 3:6] = -float(projection["DistanceOriginDetector"]) * vectors[:, :3]
        vectors[:, :3] *= float(projection["DistanceOriginSource"])
    if vectors.shape[1:] == (12,):
        vectors[:, :6] -= np.tile((low + high) / 2, 2)
    return ConeGeometry.of(
        shape, vectors, detector, ((high - low)[::-1] / shape).tolist(), "the source's distance"
    )
