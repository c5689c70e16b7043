"""What is known of a scan beside its numbers: from its file, a geometry file, or flags.

Each field is declared once, as a key of a geometry file, a keyword and a flag.
"""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..base.option import (
    SWITCH,
    TEXT,
    Declared,
    Effect,
    Kind,
    Option,
    checked_number,
    checked_whole,
    choice,
    declare,
    number,
    number_or_word,
    unknown_key,
    whole,
)
from ..files.units import MILLIMETRES, unit_name

_LARGEST_TILT, _LARGEST_LAMINO_ANGLE = 45, 85
#: The keys that may name a file.
PATHS = ("angles", "vectors", "flat", "dark")
# A newer statement of one key replaces an older statement of these.
_SUPERSEDES = {
    "angles": ("arc", "angle_unit", "views"),
    "arc": ("angles", "angle_unit"),
    "detector_offset": ("centre",),
    "centre": ("detector_offset",),
    "detector_spacing": ("row_spacing",),
    "flat": ("drift", "bad_flats", "flat_views", "least_beam"),
    "dark": ("bad_darks",),
    "vectors": ("pitch", "lamino_angle", "detector_offset", "centre", "central_row"),
}


def _numbers(value: Any, name: str) -> tuple[float, ...]:
    if isinstance(value, str | Mapping) or not hasattr(value, "__len__") or len(value) == 0:
        raise ValueError(f"{name} must be a list of numbers, not {value!r}")
    return tuple(checked_number(one, f"each of {name}") for one in value)


def _arc(value: Any, name: str) -> tuple[float, ...]:
    if len(ends := _numbers(value, name)) != 2:
        raise ValueError(f"arc must be the angles of the first and the last view, not {value!r}")
    return ends


def checked_vectors(value: Any, name: str) -> tuple[tuple[float, ...], ...]:
    numbered = enumerate(value) if hasattr(value, "__len__") else ()
    rows = tuple(_numbers(row, f"the {name} of view {view}") for view, row in numbered)
    if not rows or any(len(row) != 12 for row in rows):
        raise ValueError(
            f"{name} must have a row of 12 numbers for each view: the source, the detector's centre, "
            "and the steps to its next column and its next row"
        )
    return rows


def _frame_numbers(value: Any, name: str) -> tuple[int, ...]:
    if not isinstance(value, list | tuple):
        raise ValueError(f"{name} must be a list of the frames' numbers, not {value!r}")
    return tuple(checked_whole(one, f"each of {name}", at_least=0) for one in value)


def _tilt(value: Any, name: str) -> float | str:
    tilt = number(or_auto=True).check(value, name)
    if tilt != "auto" and abs(tilt) > _LARGEST_TILT:
        raise ValueError(
            f"tilt is {tilt:g} degrees; beyond {_LARGEST_TILT}, give --axis horizontal and what is left"
        )
    return tilt


def _lamino_angle(value: Any, name: str) -> float:
    if abs(degrees := checked_number(value, name)) > _LARGEST_LAMINO_ANGLE:
        raise ValueError(
            f"{name} is {degrees:g} degrees, but it must lie within ±{_LARGEST_LAMINO_ANGLE}; "
            "it is zero for an ordinary scan"
        )
    return degrees


def _view_axis(value: Any, name: str) -> int:
    if (axis := checked_whole(value, name, at_least=0)) > 1:
        raise ValueError(f"view_axis must be 0 or 1, not {value!r}")
    return axis


def _length(help: str, kind: Kind | None = None, **more: Any) -> Any:
    return declare(kind or number(above=0), help, "LENGTH", length_power=1, **more)


def _file_or_level(level: Kind) -> Kind:
    return level._replace(parsing={"type": number_or_word})


_OF_CIRCLE, _OF_COUNTS = ("no_vectors",), ("counts",)


@dataclass(frozen=True)
class ScanMetadata(Declared):
    """The keys of a geometry file, as in docs/how-to/scans.md. None means that a key is not known."""

    beam: str | None = declare(choice("fan", "parallel", "cone"), "the shape of the beam")
    unit: str | None = declare(
        Kind(lambda value, name: unit_name(TEXT.check(value, name)), {}),
        "the unit of all lengths, such as mm; those in the scan's file are converted",
        needs=("lengths",),
    )
    detector_spacing: float | None = _length(
        "from one bin to the next", effect=Effect.SCALE, needs=_OF_CIRCLE
    )
    source_origin: float | None = _length(
        "from the source to the rotation axis", effect=Effect.SCALE, needs=("point_source", *_OF_CIRCLE)
    )
    source_detector: float | None = _length(
        "from the source to the detector", effect=Effect.SCALE, needs=("point_source", *_OF_CIRCLE)
    )
    detector_offset: float | None = _length(
        "the detector's shift towards its higher bins (default: found)", number()
    )
    centre: float | None = declare(
        number(),
        "the bin that the axis projects to, in place of --detector-offset",
        "BIN",
        flags=("--centre", "--center"),
    )
    angles: tuple[float, ...] | str | None = declare(
        Kind(_numbers, {"type": Path}), "a row or a column, as text or .npy", "FILE", needs=_OF_CIRCLE
    )
    arc: tuple[float, ...] | None = declare(
        Kind(_arc, {"type": float, "nargs": 2}),
        "the angles of the first and the last view",
        ("FIRST", "LAST"),
        needs=_OF_CIRCLE,
    )
    angle_unit: str | None = declare(
        choice("degrees", "radians"), "default: degrees if the angles span more than 2 pi", needs=_OF_CIRCLE
    )
    views: int | None = declare(whole())
    view_axis: int | None = declare(
        Kind(_view_axis, {"type": int, "choices": (0, 1)}), "the array's axis along which the angle changes"
    )
    dataset: str | None = declare(
        TEXT,
        "the measurements or their entry in an HDF5, .mat or .npz file; in a folder, a pattern",
        "NAME",
        needs=("datasets",),
    )
    values: str | None = declare(choice("counts", "line-integrals"), "what the numbers are (default: found)")
    flat: str | float | None = declare(
        _file_or_level(number(above=0)), "the open beam", "FILE|COUNT", needs=_OF_COUNTS
    )
    dark: str | float | None = declare(
        _file_or_level(number()), "the detector's reading with no beam", "FILE|COUNT", needs=_OF_COUNTS
    )
    air_columns: int | None = declare(
        whole(-(2**31)), "normalise each view on its first N bins, or its last -N", "N", needs=_OF_COUNTS
    )
    saturation: float | None = declare(number(above=0), "mask counts from this on", "COUNT", needs=_OF_COUNTS)
    row_spacing: float | None = _length(
        "from one detector row to the next, if it differs", effect=Effect.SCALE, needs=("rows", *_OF_CIRCLE)
    )
    central_row: float | None = declare(
        number(),
        "the row that the source faces, at which the centre holds (default: the middle)",
        "ROW",
        needs=("rows", "central_row"),
    )
    axis: str | None = declare(
        choice("vertical", "horizontal"), "how the rotation axis lies in the pictures (default: vertical)"
    )
    tilt: float | str | None = declare(
        number(or_auto=True)._replace(check=_tilt),
        "the axis's tilt, towards higher bins in higher rows (default: found)",
        "auto|DEGREES",
        needs=("rows",),
    )
    sense: str | None = declare(
        choice("auto", "stated", "reversed"),
        "whether the scan turns with its angles or against them (default: found)",
        needs=_OF_CIRCLE,
    )
    drift: tuple[float, ...] | None = declare(Kind(_numbers, {}))
    bad_flats: tuple[int, ...] | None = declare(Kind(_frame_numbers, {}), needs=_OF_COUNTS)
    bad_darks: tuple[int, ...] | None = declare(Kind(_frame_numbers, {}), needs=_OF_COUNTS)
    pitch: float | None = _length(
        "for a helix, the source's rise in one turn", number(), effect=Effect.SCALE, needs=_OF_CIRCLE
    )
    lamino_angle: float | None = declare(
        number()._replace(check=_lamino_angle),
        "for laminography, the angle by which the source lies above the slices' plane",
        "DEGREES",
        effect=Effect.SCALE,
        needs=_OF_CIRCLE,
    )
    vectors: tuple[tuple[float, ...], ...] | str | None = declare(
        Kind(checked_vectors, {"type": Path}),
        "any path, as a table of ASTRA's cone_vec rows, in text or .npy",
        "FILE",
    )
    air: str | None = declare(
        choice("auto", "ignore"),
        "normalise each view on the air in it (default: auto, unless --flat is a number)",
    )
    flat_views: tuple[float, ...] | None = declare(Kind(_numbers, {}), needs=_OF_COUNTS)
    least_beam: float | None = declare(number(above=0), needs=_OF_COUNTS)
    spots: bool | None = declare(SWITCH, needs=_OF_COUNTS)
    bad_views: tuple[int, ...] | None = declare(Kind(_frame_numbers, {}))
    flip: str | None = declare(
        choice("none", "rows", "columns"),
        "what the pictures store in reverse, which would mirror the volume (default: as the maker does)",
        needs=_OF_CIRCLE,
    )

    @staticmethod
    def of(keys: Mapping[str, Any], folder: Path = Path()) -> ScanMetadata:
        """Check `keys`. The files that they name are relative to `folder`."""
        checked: dict[str, Any] = {}
        for key, value in keys.items():
            key = OTHER_SPELLINGS.get(key, key)
            if value is None:
                continue
            if key not in GEOMETRY_KEYS:
                raise unknown_key(key, GEOMETRY_KEYS)
            if key in PATHS and isinstance(value, str | os.PathLike):
                checked[key] = str((folder / os.fspath(value).replace("\\", "/")).resolve())
            else:
                checked[key] = GEOMETRY_KEYS[key].kind.check(value, key)
        for one, other in (("angles", "arc"), ("detector_offset", "centre")):
            if one in checked and other in checked:
                raise ValueError(f"{one} and {other} say the same thing; give one of them")
        return ScanMetadata(**checked)

    def overridden_by(self, newer: ScanMetadata) -> ScanMetadata:
        """Return these keys with the `newer` ones in their place, and all lengths in the newer unit."""
        kept = self.stated()
        for key in newer.stated():
            for stale in _SUPERSEDES.get(key, ()):
                kept.pop(stale, None)
        kept = in_unit(kept, GEOMETRY_KEYS, self.unit, newer.unit)
        if isinstance(self.vectors, tuple):
            factor = unit_factor(self.unit, newer.unit)
            kept["vectors"] = tuple(tuple(factor * length for length in row) for row in self.vectors)
        return ScanMetadata(**kept | newer.stated())

    @property
    def files(self) -> list[Path]:
        return [Path(value) for key in PATHS if isinstance(value := getattr(self, key), str)]

    @property
    def signs(self) -> tuple[int, int]:
        """For the rows and the columns, −1 if they are stored in reverse.

        All keys speak of the pictures as they are stored, and a geometry of them as they are read.
        """
        flip = self.flip if self.vectors is None else None
        return -1 if flip == "rows" else 1, -1 if flip == "columns" else 1

    @property
    def states_path(self) -> bool:
        """Whether the source's path is given as something else than a circle."""
        return bool(self.pitch or self.lamino_angle or self.vectors)


GEOMETRY_KEYS = ScanMetadata.options()
OTHER_SPELLINGS = {"center": "centre"}


def unit_factor(old: str | None, new: str | None) -> float:
    """Return what turns a length in the `old` unit into the `new` one, or 1 if either is no known unit."""
    return MILLIMETRES[old] / MILLIMETRES[new] if old in MILLIMETRES and new in MILLIMETRES else 1.0


def in_unit(
    values: Mapping[str, Any], declared: Mapping[str, Option], old: str | None, new: str | None
) -> dict[str, Any]:
    """Return the options' `values` with all their lengths converted from the `old` unit to the `new` one."""
    factor = unit_factor(old, new)
    return {
        key: value * factor ** declared[key].length_power if isinstance(value, float) else value
        for key, value in values.items()
    }
