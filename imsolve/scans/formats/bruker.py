"""Bruker SkyScan's `.log`. Keys mean what they do in TIGRE's reader and in the log's own cone angles."""

from __future__ import annotations

import re
from pathlib import Path, PureWindowsPath

import numpy as np

from .laboratory import Declared, detector_pitch, unsupported
from .settings_file import SettingsFile


def is_log(file: Path) -> bool:
    """Many programs write a `.log`."""
    if file.suffix.lower() != ".log" or not file.is_file():
        return False
    with open(file, "rb") as opened:
        start = opened.read(2**14).replace(b"\0", b"").lower()
    return b"skyscan" in start or b"[acquisition]" in start


def declared(file: Path) -> Declared:
    settings = SettingsFile(file)

    def key(name: str) -> str:
        return f"Acquisition/{name}"

    trajectory = settings.text("Scanning Trajectory", "ROUND")
    other_path = None
    if trajectory.upper() != "ROUND":
        is_helix = re.search("spiral|heli", trajectory, re.IGNORECASE)
        other_path = (
            f"{'helical scan' if is_helix else 'scan on another path'} (Scanning Trajectory={trajectory})"
        )
    if (tiles := settings.number("Number Of Horizontal Offset Positions", 1)) > 1:
        raise unsupported(file, "tiled scan", f"Number Of Horizontal Offset Positions={tiles:g}")
    source_origin, source_detector = (
        settings.length(key(f"{end} to Source (mm)")) for end in ("Object", "Camera")
    )
    pitch = (
        detector_pitch(
            settings.length("System/Camera Pixel Size (um)"),
            settings.length(key("Image Pixel Size (um)")),
            source_detector / source_origin,
        )
        / 1000
    )
    ratio = settings.length("Camera X/Y Ratio", settings.number("CameraXYRatio", 1))
    rows, columns = (settings.count(key(f"Number Of {axis}")) for axis in ("Rows", "Columns"))
    line, step = settings.number("Optical Axis (line)", 0), settings.number(key("Rotation Step (deg)"))
    parts = settings.number("Number of connected scans", 1)
    cautions = []
    if parts > 1:
        cautions.append(
            f"it is part {settings.text('Current scan number', '1')} of {parts:g} connected scans; "
            "only this part is reconstructed, and the parts are not joined"
        )
    return Declared(
        {
            "source_origin": source_origin,
            "source_detector": source_detector,
            "detector_spacing": pitch,
            "row_spacing": None if ratio == 1 else pitch / ratio,
            # SkyScan counts lines from the bottom, as its BMP files did.
            "central_row": rows - 1 - line if 0 < line < rows else None,
        },
        settings.count(key("Number Of Files")),
        [(rows, columns)],
        [
            file.parent / PureWindowsPath(name).name
            for name in (settings.text(key("Filename Prefix"), file.stem), file.stem, file.stem + "_")
        ],
        lambda count: step * np.arange(count),
        settings.number("Reference Intensity", 0) or None,
        cautions=tuple(cautions),
        other_path=other_path,
    )
