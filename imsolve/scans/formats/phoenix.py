"""Waygate phoenix's `.pca`. The file's own voxel size confirms its distances and its pitch."""

from __future__ import annotations

import math
from pathlib import Path

import numpy as np

from .laboratory import LARGEST_LEAN, Declared, detector_pitch, unsupported
from .settings_file import SettingsFile

_PATHS = {"Helixscan/Active": "helical scan", "Trajectory/Active": "scan on another path"}
_MODES = {
    "SectorScan/Active": "sector scan, whose steps vary",
    "CT/NoRotation": "series with no rotation",
    "CT/Type": "scan of a special type",
}
_MULTISCAN = ("CT/Type", 4)  # Each of its parts is an ordinary scan.


def declared(file: Path) -> Declared:
    settings = SettingsFile(file)
    for key, mode in _MODES.items():
        if (value := settings.number(key, 0)) and (key, value) != _MULTISCAN:
            raise unsupported(file, mode, f"{key}={value:g}")
    if (tiles := settings.number("VSensor/NumTiles", 1)) > 1 and settings.number("VSensor/EnableTiles", 1):
        raise unsupported(file, "tiled scan", f"NumTiles={tiles:g}")
    paths = [
        f"{path} ({key}={value:g})" for key, path in _PATHS.items() if (value := settings.number(key, 0))
    ]
    if abs(lean := settings.number("Geometry/Tilt", 0)) > LARGEST_LEAN:
        paths.append(f"laminography scan (Tilt={lean:g})")
    source_origin, source_detector = (settings.length(f"Geometry/{name}") for name in ("FOD", "FDD"))
    row_pitch, pitch = (
        detector_pitch(
            settings.length(f"Detector/Pixelsize{axis}"),
            settings.length(f"Geometry/VoxelSize{axis}"),
            source_detector / source_origin,
        )
        for axis in "YX"
    )
    views, sector = settings.count("CT/NumberImages"), settings.number("CT/RotationSector")
    rows, columns = (settings.count(f"Image/Dim{axis}") for axis in "YX")
    cautions = []
    if settings.number("Multiscan/Active", 0) or settings.number("CT/Type", 0):
        cautions.append(
            "it is one part of a multiscan; only this part is reconstructed, and the parts are not joined"
        )
    return Declared(
        {
            "source_origin": source_origin,
            "source_detector": source_detector,
            "detector_spacing": pitch,
            "row_spacing": None if math.isclose(row_pitch, pitch) else row_pitch,
            "central_row": settings.number("Geometry/cy", (rows - 1) / 2),
        },
        views,
        [(rows, columns)],
        [file.with_name(file.stem + mark) for mark in ("", "_", " ")],
        lambda count: sector / views * np.arange(count),
        settings.number("Image/FreeRay", 0) or None,
        cautions=tuple(cautions),
        other_path=next(iter(paths), None),
    )
