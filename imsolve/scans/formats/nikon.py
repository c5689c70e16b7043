"""Nikon's `.xtekct`, with the angles of its `.ang` or `_ctdata.txt`.

Keys mean what they do in CIL and TIGRE.
"""

from __future__ import annotations

import math
import re
from pathlib import Path, PureWindowsPath
from typing import Any

import numpy as np

from ...files.errors import FileError, reading
from ...files.text import read_text
from ...files.units import millimetres
from .laboratory import LARGEST_LEAN, Declared
from .settings_file import LARGEST, SettingsFile

SUFFIXES = (".xtekct", ".xtekhelixct")
_ANGLE = re.compile(r"[-+]?\d+([.,]\d*)?([eE][-+]?\d+)?")


def declared(file: Path) -> Declared:
    settings = SettingsFile(file)
    helix_sections = [name for name in ("XTekHelixCT", "XTekHelix") if settings.has_section(name)]
    is_helix = file.suffix.lower() == ".xtekhelixct" or bool(helix_sections)
    section = helix_sections[0] if helix_sections and not settings.has_section("XTekCT") else "XTekCT"

    def key(name: str) -> str:
        return f"{section}/{name}"

    # In CIL's reader, a positive tilt leans the end of the axis that shows in the first rows to the detector.
    lean = settings.number(key("ObjectTilt"), 0)
    is_laminography = abs(lean) > LARGEST_LEAN
    cautions = []
    if abs(lean) > 0.1 and not is_laminography:
        cautions.append(f"its axis leans by {lean:g} degrees towards the source, which is ignored")
    if (unit := millimetres(settings.text(key("Units"), "mm"))) is None:
        raise FileError(file, f"Units is {settings.text(key('Units'))!r}, which is no known unit of length")
    rows, columns = (settings.count(key(f"DetectorPixels{axis}")) for axis in "YX")
    row_pitch, pitch = (unit * settings.length(key(f"DetectorPixelSize{axis}")) for axis in "YX")
    rise = unit * settings.number(key("DetectorOffsetY"), 0)
    views, name = settings.count(key("Projections")), settings.text(key("Name"), file.stem)
    table = _angle_file(file, name)

    notes = [f"the angles were taken from {table.name if table else 'InitialAngle and AngularStep'}"]
    if table and (initial := settings.number(key("InitialAngle"), 0)):
        notes.append(f"its InitialAngle of {initial:g} was not added; it only turns the volume")
    powers = [settings.number(key(f"CoefX{power}"), float(power == 1)) for power in range(5)]
    if powers != [0, 1, 0, 0, 0]:
        squared = powers[2] / powers[1] if powers[1] > 0 else 0
        cautions.append(
            f"its correction of beam hardening (CoefX0 to CoefX4: {', '.join(f'{one:g}' for one in powers)}) "
            f"is not applied; --beam-hardening {f'{squared:.3g}' if squared > 0 else 'auto'} comes near it"
        )

    def degrees(count: int) -> Any:
        if table is None:
            return -settings.number(key("InitialAngle")) - settings.number(key("AngularStep")) * np.arange(
                count
            )
        listed = _listed_angles(table)
        if len(listed) - views not in (0, 1):
            raise FileError(
                table, f"it has {len(listed)} angles, but {file.name} declares {views} projections"
            )
        # In the pictures as they are stored, only `.ang` counts the turn in our sense.
        return listed[:count] * (1 if table.suffix.lower() == ".ang" else -1)

    folder = file.parent / PureWindowsPath(settings.text(key("InputFolderName"))).name
    separator = settings.text(key("InputSeparator"))
    return Declared(
        {
            "source_origin": unit * settings.length(key("SrcToObject")),
            "source_detector": unit * settings.length(key("SrcToDetector")),
            "detector_spacing": pitch,
            "row_spacing": None if math.isclose(row_pitch, pitch) else row_pitch,
            "central_row": (rows - 1) / 2 + rise / row_pitch if rise else None,
            "flip": "columns",  # As in CIL's reader, which is the only source for it.
            "lamino_angle": lean if is_laminography else None,
        },
        views,
        [
            (rows, columns),
            (settings.count(key("RegionPixelsY"), rows), settings.count(key("RegionPixelsX"), columns)),
        ],
        [
            place / (PureWindowsPath(stem).name + mark)
            for place in (folder, file.parent)
            for stem in (name, file.stem)
            for mark in (separator, "_")
        ],
        degrees,
        settings.number(key("WhiteLevel"), 0) or None,
        tuple(notes),
        tuple(cautions),
        frozenset([table] if table else []),
        "helical scan (XTekHelix)" if is_helix else None,
    )


def _angle_file(file: Path, name: str) -> Path | None:
    beside = {path.name.lower(): path for path in file.parent.iterdir()}
    names = [stem + ending for ending in (".ang", "_ctdata.txt") for stem in (file.stem, name, "")]
    return next((beside[name.lower()] for name in names if name.lower() in beside), None)


def _listed_angles(path: Path) -> Any:
    """Under a header that names the angle, each line has a view's number, its degrees, and perhaps more."""
    with reading(path, "a list of angles") as file:
        if file.stat().st_size > LARGEST:
            raise FileError(file, "it is too large to be a list of angles")
        lines = [
            text
            for line in read_text(file).splitlines()
            if (text := line.replace('"', "").strip().strip("\x1a"))
        ]
    first = next((at + 1 for at, line in enumerate(lines) if "angle" in line.lower()), 0)
    angles: list[float] = []
    header = lines[first - 1] if first else ""
    names = re.split(r"\s*[\t;]\s*" if re.search("[\t;]", header) else r"\s+(?![(\[])", header)
    named = [at for at, name in enumerate(names) if "angle" in name.lower()]
    for line in lines[first:]:
        cells = re.split(r" *[\t;] *| +", re.sub(r"^(\d+):\s*", r"\1 ", line))
        column = named[0] if len(named) == 1 and len(names) == len(cells) else 1
        is_view = cells[0].isdecimal() and int(cells[0]) == len(angles) + 1
        if not (is_view and 0 < column < len(cells) and _ANGLE.fullmatch(cells[column])):
            raise FileError(path, f"where view {len(angles) + 1} and its angle are due, it has {line[:40]!r}")
        if len(cells) != len(names) and named not in ([], [0], [1]):
            raise FileError(
                path, f"its header names {len(names)} columns, but a line has {len(cells)}: {line[:40]!r}"
            )
        angles.append(float(cells[column].replace(",", ".")))
    return np.array(angles)
