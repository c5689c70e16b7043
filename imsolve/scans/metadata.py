"""What is known of a scan beside its numbers: from its file, a geometry file, or flags."""

from __future__ import annotations

import dataclasses
import difflib
import math
import os
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass
from importlib import resources
from pathlib import Path
from typing import Any

from ..files.errors import FileError, reading
from ..files.tables import read_text
from ..files.units import MILLIMETRES, unit_name
from ..operators.arguments import finite_number, one_of, whole_number

GEOMETRY_FILE_VERSION = 1
_LARGEST_TILT = 45
LENGTHS = ("detector_spacing", "source_origin", "source_detector", "detector_offset", "row_spacing")
_CHOICES = {
    "beam": ("fan", "parallel", "cone"),
    "angle_unit": ("degrees", "radians"),
    "values": ("counts", "line-integrals"),
    "axis": ("vertical", "horizontal"),
    "sense": ("auto", "stated", "reversed"),
}
PATHS = ("angles", "flat", "dark")
# A newer statement of one key replaces an older statement of these.
_SUPERSEDES = {
    "angles": ("arc", "angle_unit", "views"),
    "arc": ("angles", "angle_unit"),
    "detector_offset": ("centre",),
    "centre": ("detector_offset",),
    "detector_spacing": ("row_spacing",),
    "flat": ("drift", "bad_flats"),
    "dark": ("bad_darks",),
}


@dataclass(frozen=True)
class ScanMetadata:
    """The keys of a geometry file, which docs/scans.md explains. None means not known."""

    beam: str | None = None
    unit: str | None = None
    detector_spacing: float | None = None
    source_origin: float | None = None
    source_detector: float | None = None
    detector_offset: float | None = None
    centre: float | None = None
    angles: tuple[float, ...] | str | None = None
    arc: tuple[float, ...] | None = None
    angle_unit: str | None = None
    views: int | None = None
    view_axis: int | None = None
    dataset: str | None = None
    values: str | None = None
    flat: str | float | None = None
    dark: str | float | None = None
    air_columns: int | None = None
    saturation: float | None = None
    row_spacing: float | None = None
    central_row: float | None = None
    axis: str | None = None
    tilt: float | str | None = None
    sense: str | None = None
    drift: tuple[float, ...] | None = None
    bad_flats: tuple[int, ...] | None = None
    bad_darks: tuple[int, ...] | None = None

    @staticmethod
    def of(keys: Mapping[str, Any], folder: Path = Path()) -> ScanMetadata:
        """Check `keys`. The files that they name are relative to `folder`."""
        known = [field.name for field in dataclasses.fields(ScanMetadata)]
        given = {key: value for key, value in keys.items() if value is not None}
        for key in given:
            if key not in known:
                close = difflib.get_close_matches(key.lower(), known, 1)
                hint = f"did you mean {close[0]!r}?" if close else f"the keys are {', '.join(known)}"
                raise ValueError(f"{key!r} is not a known key; {hint}")
        for one, other in (("angles", "arc"), ("detector_offset", "centre")):
            if one in given and other in given:
                raise ValueError(f"{one} and {other} say the same thing; give one of them")
        return ScanMetadata(**{key: _checked(key, value, folder) for key, value in given.items()})

    def stated(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if value is not None}

    def overridden_by(self, newer: ScanMetadata) -> ScanMetadata:
        kept = self.stated()
        for key in newer.stated():
            for stale in _SUPERSEDES.get(key, ()):
                kept.pop(stale, None)
        if self.unit in MILLIMETRES and newer.unit in MILLIMETRES:
            factor = MILLIMETRES[self.unit] / MILLIMETRES[newer.unit]
            kept |= {key: kept[key] * factor for key in LENGTHS if key in kept}
        return ScanMetadata(**kept | newer.stated())

    @property
    def files(self) -> list[Path]:
        return [Path(value) for key in PATHS if isinstance(value := getattr(self, key), str)]


def _checked(key: str, value: Any, folder: Path) -> Any:
    if key in PATHS and isinstance(value, str | os.PathLike):
        return str((folder / os.fspath(value).replace("\\", "/")).resolve())
    if key in _CHOICES:
        return one_of(value.strip().lower() if isinstance(value, str) else value, key, _CHOICES[key])
    if key in ("unit", "dataset"):
        if not isinstance(value, str) or not value.strip():
            raise ValueError(f"{key} must be a word in quotes, not {value!r}")
        return unit_name(value) if key == "unit" else value
    if key in ("bad_flats", "bad_darks"):
        if not isinstance(value, list | tuple):
            raise ValueError(f"{key} must be a list of the frames' numbers, not {value!r}")
        return tuple(whole_number(number, f"each of {key}", at_least=0) for number in value)
    if key == "tilt":
        if value != "auto" and abs(value := finite_number(value, "tilt, unless it is auto,")) > _LARGEST_TILT:
            raise ValueError(
                f"tilt is {value:g} degrees; beyond {_LARGEST_TILT}, give --axis horizontal and what is left"
            )
        return value
    if key in ("angles", "arc", "drift"):
        if isinstance(value, str | Mapping) or not hasattr(value, "__len__") or len(value) == 0:
            raise ValueError(f"{key} must be a list of numbers, not {value!r}")
        if key == "arc" and len(value) != 2:
            raise ValueError(f"arc must be the angles of the first and the last view, not {value!r}")
        return tuple(finite_number(angle, f"each of {key}") for angle in value)
    if key == "view_axis":
        if whole_number(value, key, at_least=0) > 1:
            raise ValueError(f"view_axis must be 0 or 1, not {value!r}")
        return int(value)
    if key in ("views", "air_columns"):
        return whole_number(value, key, at_least=1 if key == "views" else -(2**31))
    may_be_negative = key in ("detector_offset", "centre", "dark", "central_row")
    return finite_number(value, key, above=-math.inf if may_be_negative else 0)


def read_metadata(path: str | os.PathLike[str]) -> ScanMetadata:
    """A TOML geometry file. A bare name that is no file may be one of those that ship with imsolve."""
    if not Path(path).exists() and Path(path).name == os.fspath(path):
        shipped = Path(str(resources.files("imsolve.data")), Path(path).stem + ".toml")
        path = shipped if shipped.exists() else path
    with reading(path, "a geometry file") as file:
        try:
            keys = tomllib.loads("\n".join(read_text(file).replace("\x1a", "").splitlines()))
        except tomllib.TOMLDecodeError as error:
            raise FileError(file, f"it is not valid TOML: {error}") from error
        keys |= keys.pop("geometry") if isinstance(keys.get("geometry"), dict) else {}
        version = keys.pop("version", GEOMETRY_FILE_VERSION)
        if version != GEOMETRY_FILE_VERSION:
            raise FileError(file, f"it has version {version!r}; this imsolve reads {GEOMETRY_FILE_VERSION}")
        try:
            return ScanMetadata.of(keys, file.parent)
        except ValueError as error:
            raise FileError(file, str(error)) from error
