"""Bruker SkyScan's `.log`. Keys mean what they do in TIGRE's and tomojax's readers.

`Camera X/Y Ratio` is not used. Neither reader applies it, and the log's cone angles are for square pixels.
"""

from __future__ import annotations

import re
from pathlib import Path, PureWindowsPath

import numpy as np

from ...base.arguments import Array
from ...files.errors import FileError
from ...files.tables import read_table
from .laboratory import Declared, detector_pitch, unsupported
from .settings_file import LARGEST, SettingsFile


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
    rows, columns = (settings.count(key(f"Number Of {axis}")) for axis in ("Rows", "Columns"))
    line, step = settings.number("Optical Axis (line)", 0), settings.number(key("Rotation Step (deg)"))
    parts = settings.number("Number of connected scans", 1)
    cautions = []
    if parts > 1:
        cautions.append(
            f"it is part {settings.text('Current scan number', '1')} of {parts:g} connected scans; "
            "only this part is reconstructed, and the parts are not joined"
        )
    prefixes = [
        file.parent / PureWindowsPath(name).name
        for name in (settings.text(key("Filename Prefix"), file.stem), file.stem, file.stem + "_")
    ]
    beside = {path.name.lower(): path for path in file.parent.iterdir()}
    # The picture that checks the alignment is counted among the files.
    has_arc = any(
        f"{prefix.name}{mark}arc.tif".lower() in beside for prefix in prefixes for mark in ("", "_")
    )
    # Of the two directions, only CC, which stands for counterclockwise, is our sense.
    step = -step if settings.text("Rotation Direction").upper() == "CW" else step
    shifts, table = None, _shifts_file(settings, prefixes, beside)
    notes: tuple[str, ...] = ()
    if table is not None:
        binning = 1000 * pitch / settings.length("System/Camera Pixel Size (um)")
        try:
            shifts = _listed_shifts(table) / binning
        except FileError as error:
            cautions.append(f"its table of shifts was left out ({error}); try --shifts auto")
    elif settings.text("TS modified according to"):
        notes = ("its log names a table of shifts that is not beside it; --shifts auto finds them",)
    return Declared(
        {
            "source_origin": source_origin,
            "source_detector": source_detector,
            "detector_spacing": pitch,
            # SkyScan counts lines from the bottom, as its BMP files did.
            "central_row": rows - 1 - line if 0 < line < rows else None,
        },
        settings.count(key("Number Of Files")) - has_arc,
        [(rows, columns)],
        prefixes,
        lambda count: step * np.arange(count),
        settings.number("Reference Intensity", 0) or None,
        notes,
        tuple(cautions),
        frozenset([table] if table else []),
        other_path,
        shifts,
    )


def _shifts_file(settings: SettingsFile, prefixes: list[Path], beside: dict[str, Path]) -> Path | None:
    """Return the table of thermal shifts: the one that the log names, or one that is named after the scan."""
    names = [PureWindowsPath(settings.text("TS modified according to")).name]
    names += [f"{prefix.name}{ending}.csv" for prefix in prefixes for ending in ("_TS", "TS", "")]
    return next(
        (beside[name.lower()] for name in names if name.lower().endswith(".csv") and name.lower() in beside),
        None,
    )


def _listed_shifts(path: Path) -> Array:
    """Under a header, each line has a view's number and its x and y, in the camera's unbinned pixels."""
    if path.stat().st_size > LARGEST:
        raise FileError(path, "it is too large to be a table of shifts")
    table = read_table(path)
    if table.shape[1] < 3 or not np.isfinite(table[:, 1:3]).all():
        raise FileError(path, "each line must have a view's number, its x and its y")
    return table[:, 1:3]
