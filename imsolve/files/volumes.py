"""What a stored volume is, in any format: its grid, the meaning of its numbers,
and the names of its files.
"""

from __future__ import annotations

import functools
import json
import math
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from ..base.arguments import Array
from .errors import FileError, check_version
from .units import MILLIMETRES, unit_name

#: Version 2 may hold integers, with a scale and an offset. A volume of plain values still says version 1.
FORMAT, VERSION = "imsolve-volume", 2
HOUNSFIELD = "Hounsfield units"
#: The key under which a format that has keys holds the run's record.
RECORD_KEY = "imsolve_record"
_RAW_SUFFIXES = (".raw", ".vol", ".vgi")
_ROUNDING = 1e-6  # Headers keep lengths to about this share.
_MOST_HELD = 2**27  # Voxels. Deeper chunks are decoded several times.
_NUMBER = re.compile(r"%(0\d)d|%d(?![^\W\d_])")  # The %d of "50%dose" starts a word, and is no number.


def window(image: Array) -> tuple[float, float]:
    """Return the values to show as black and as white."""
    low, high = np.percentile(image, (0.5, 99.9))
    return float(low), float(high if high > low else low + 1)


class Grid(NamedTuple):
    """`shape` may leave out a lone slice's axis. Lengths are in `unit`."""

    shape: tuple[int, ...]
    pixel_size: float
    slice_spacing: float
    unit: str
    #: The (z, y, x) of the first voxel's centre. That of the uncropped volume is at zero.
    origin: tuple[float, ...] = (0.0, 0.0, 0.0)
    #: A pixel's height over its width. Only other programs' volumes have pixels that are not square.
    aspect: float = 1.0

    @classmethod
    def of(cls, shape: Sequence[int], sizes: Any, unit: str, origin: Any = (0, 0, 0)) -> Grid:
        """Return the grid whose voxels have these `sizes` along z, y and x."""
        z, y, x = map(float, sizes)
        if not all(0 < size < math.inf for size in (z, y, x)):
            raise ValueError(f"its voxels have the size {z:g} x {y:g} x {x:g}")
        aspect = 1.0 if math.isclose(y, x, rel_tol=_ROUNDING) else y / x
        return cls(tuple(map(int, shape)), x, z, unit, tuple(float(place) + 0.0 for place in origin), aspect)

    @classmethod
    def in_units(
        cls, path: Path, shape: Sequence[int], sizes: Any, units: Sequence[str], origin: Any = (0, 0, 0)
    ) -> Grid:
        """Return the grid, in the unit of x, from lengths that have a unit for each of z, y and x."""
        names = [unit_name(unit) for unit in units]
        if len(set(names)) > 1 and not set(names) <= MILLIMETRES.keys():
            raise FileError(path, f"its axes have the units {', '.join(names)}, which are not all lengths")
        factors = np.array([MILLIMETRES.get(name, 1) / MILLIMETRES.get(names[-1], 1) for name in names])
        return cls.of(shape, factors * sizes, names[-1], factors * origin)

    @property
    def spacings(self) -> list[float]:
        """The distances between voxels along z, y and x."""
        return [self.slice_spacing, self.pixel_size * self.aspect, self.pixel_size]

    @property
    def voxel_size(self) -> list[float]:
        return self.spacings[-len(self.shape) :]

    @property
    def axes(self) -> str:
        return "ZYX"[-len(self.shape) :]

    @property
    def depth(self) -> int:
        return self.shape[0] if len(self.shape) == 3 else 1

    def in_millimetres(self) -> Grid:
        """Return the grid with all three axes, and in millimetres unless its unit is no known length."""
        factor = MILLIMETRES.get(self.unit, 1.0)
        return Grid(
            (self.depth, *self.shape[-2:]),
            self.pixel_size * factor,
            self.slice_spacing * factor,
            "mm" if self.unit in MILLIMETRES else self.unit,
            tuple(place * factor for place in self.origin),
            self.aspect,
        )


class Layout(NamedTuple):
    """All of a volume but its numbers. A voxel's value is its stored number times `scale`, plus `offset`."""

    grid: Grid
    dtype: str = "float32"
    scale: float = 1.0
    offset: float = 0.0
    quantity: str | None = None
    #: The record of the run that made it, as one line of JSON in ASCII.
    record: str | None = None

    @property
    def stored_type(self) -> np.dtype:
        return np.dtype(self.dtype).newbyteorder("<")

    def notes(self) -> dict[str, Any]:
        """Return what every format with room for keys says of a volume, beside its own fields."""
        grid = self.grid
        notes: dict[str, Any] = {"format": FORMAT, "version": 1, "pixel_size": grid.pixel_size}
        notes |= {"unit": grid.unit, "slice_spacing": grid.slice_spacing}
        if any(grid.origin):
            notes["origin"] = list(grid.origin)
        if self.dtype != "float32":
            notes |= {"version": VERSION, "scale": self.scale, "offset": self.offset}
        if self.quantity == HOUNSFIELD:
            notes["quantity"] = self.quantity
        return notes

    def with_notes(self, path: Path, notes: Any, *, has_origin: bool = False) -> Self:
        """Return the layout with what these `notes` add, if imsolve wrote them.

        Another program may have changed the file and kept them, so the format's own fields win.
        """
        if notes.get("format") != FORMAT:
            return self
        check_version(path, dict(notes), FORMAT, VERSION)
        own, layout = self.grid, self._replace(quantity=notes.get("quantity", self.quantity))
        noted = [float(notes.get(key, 1)) for key in ("slice_spacing", "pixel_size", "pixel_size")]
        sizes = [
            exact if math.isclose(size, exact, rel_tol=_ROUNDING) else size
            for size, exact in zip(own.spacings, noted, strict=True)
        ]
        origin = own.origin if has_origin or any(own.origin) else notes.get("origin", own.origin)
        unit = notes.get("unit", own.unit) if own.unit == "pixel" else own.unit
        grid = Grid.of(own.shape, sizes, unit, json.loads(origin) if isinstance(origin, str) else origin)
        if "int" in self.dtype and (self.scale, self.offset) == (1, 0):
            layout = layout._replace(scale=float(notes.get("scale", 1)), offset=float(notes.get("offset", 0)))
        return layout._replace(grid=grid)


class StoredVolume(NamedTuple):
    """An open volume. A grid in the unit "pixel" means that its file states no voxel size."""

    layout: Layout
    #: Takes a slice's number, and returns its stored numbers.
    read: Callable[[int], Array]
    #: The files that its header names.
    data_files: tuple[Path, ...] = ()
    #: How many voxels reading keeps in memory, beside one slice.
    held_voxels: int = 0
    #: Whether the file states the size of its pixels, but not the distance between its slices.
    lacks_spacing: bool = False

    @classmethod
    def in_chunks(cls, layout: Layout, read_slices: Callable[[slice], Array], depth: int) -> StoredVolume:
        """Return a volume that is stored in chunks of `depth` slices, which are decoded only once."""
        plane = math.prod(layout.grid.shape[-2:])
        depth = max(min(depth, _MOST_HELD // plane), 1)

        @functools.lru_cache(1)
        def chunk(number: int) -> Array:
            return read_slices(slice(number * depth, (number + 1) * depth))

        return cls(layout, lambda level: chunk(level // depth)[level % depth], held_voxels=depth * plane)

    def values(self, level: int) -> Array:
        """Return one slice as float32, with the scale and the offset applied."""
        stored = np.asarray(self.read(level), np.float32)
        return stored * np.float32(self.layout.scale) + np.float32(self.layout.offset)


def bare_layout(shape: tuple[int, ...], dtype: Any) -> Layout:
    return Layout(Grid(tuple(map(int, shape)), 1.0, 1.0, "pixel"), np.dtype(dtype).name)


def raw_slices(path: Path, start: int, shape: tuple[int, ...], dtype: Any) -> Callable[[int], Array]:
    """Return a reader of slices that follow each other from this byte on.

    It maps no file, since mapped pages count as the process's memory.
    """
    count = shape[-2] * shape[-1]
    size = count * np.dtype(dtype).itemsize
    return lambda level: np.fromfile(path, dtype, count, offset=start + level * size).reshape(shape[-2:])


def suffix_of(path: Path) -> str:
    return ".nii.gz" if path.name.lower().endswith(".nii.gz") else path.suffix.lower()


def is_ome(path: Path) -> bool:
    return path.stem.lower().endswith(".ome")


def is_numbered(path: Path) -> bool:
    """Return whether this is a name like slice_%04d.tif, which stands for a file for each slice."""
    return suffix_of(path) in (".tif", ".tiff", ".dcm") and bool(_NUMBER.search(path.name))


def is_one_file(path: Path) -> bool:
    """Return whether a volume of this name is that file or folder alone."""
    return not is_numbered(path) and suffix_of(path) not in _RAW_SUFFIXES


def numbered(path: Path, number: int) -> Path:
    return path.with_name(_NUMBER.sub(lambda field: field[0] % number, path.name, count=1))


def stem_of(path: Path) -> str:
    """Return the name without its suffix, and without the number of numbered slices."""
    stem = path.name[: len(path.name) - len(suffix_of(path))]
    return (_NUMBER.sub("", stem, count=1).strip("_-. ") or "slices") if is_numbered(path) else stem


def is_zarr(folder: Path) -> bool:
    return any((folder / mark).is_file() for mark in ("zarr.json", ".zarray", ".zgroup"))


def slice_numbers(path: Path) -> list[int]:
    """Return the numbers of the slices that exist under a name like slice_%04d.tif, in their order."""
    before, _, after = _NUMBER.split(path.name, maxsplit=1)
    pattern = re.compile(rf"{re.escape(before)}(\d+){re.escape(after)}")
    matches = (pattern.fullmatch(file.name) for file in path.parent.glob("*"))
    return [
        one for one in sorted({int(match[1]) for match in matches if match}) if numbered(path, one).exists()
    ]


def files_of(path: Path) -> list[Path]:
    """Return the files that exist of the volume with this name. Numbered slices come in their order."""
    if is_numbered(path):
        return [numbered(path, number) for number in slice_numbers(path)]
    if suffix_of(path) in _RAW_SUFFIXES:
        return [file for file in raw_and_header(path) if file.exists()]
    return [path] if path.exists() else []


def raw_and_header(path: Path) -> tuple[Path, Path]:
    """Return the names of a raw volume and of its VGI header, given either."""
    if suffix_of(path) == ".vgi":
        return path.with_suffix(".raw"), path
    return path, path.with_suffix(".vgi")
