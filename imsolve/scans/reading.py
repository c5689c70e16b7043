"""Read a scan, whole or some slices at a time."""

from __future__ import annotations

import contextlib
import hashlib
import math
import os
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..files.errors import FileError, reading
from .angles import listed_angles, stated_angles
from .counts import filled, line_integrals
from .description import Description, read_description
from .memory import MEMORY_LIMIT, check_memory, reading_bytes
from .opening import open_contents
from .scan import Scan
from .understanding import chosen_slices, known_beam, known_values, view_axis


class ScanFile:
    """An open scan. Its `description` is complete, and opens the file again in the same way."""

    def __init__(
        self, path: Path, given: Description, memory_limit: float, files: contextlib.ExitStack
    ) -> None:
        contents = open_contents(path, given, memory_limit, files)
        self.path, self._data, self._memory_limit = path, contents.data, memory_limit
        known, shape = contents.description.overridden_by(given), self._data.shape
        if len(shape) not in (2, 3) or 0 in shape or self._data.dtype.kind not in "iuf":
            raise FileError(
                path, f"it holds {self._data.dtype} of shape {shape}; a scan is numbers on two or three axes"
            )
        listed = listed_angles(known)
        self._axis = view_axis(path, shape, known, None if listed is None else len(listed))
        self.views = shape[self._axis]
        self.slices: int = 1 if len(shape) == 2 else shape[1 - self._axis]
        self.bins: int = shape[1 - self._axis if len(shape) == 2 else 2]
        self.check_memory(1)
        self._flat, self._dark = (
            open_contents(Path(stated), Description(), memory_limit, files).data
            if isinstance(stated, str)
            else own
            if stated is None
            else np.array(stated)
            for stated, own in ((known.flat, contents.flat), (known.dark, contents.dark))
        )
        known = known_beam(path, known, contents.usual_beam, self.slices)
        if known.values is None or (known.values == "counts" and not self._has_beam_level(known)):
            middle = self._counts(slice(self.slices // 2, self.slices // 2 + 1))[0]
            known, note = known_values(known, middle, self._has_beam_level(known))
            self._flat = self._flat if known.flat is None or self._flat is not None else np.array(known.flat)
            contents = replace(contents, notes=contents.notes + note)
        offset = known.detector_offset
        if known.centre is not None:
            offset = ((self.bins - 1) / 2 - known.centre) * (known.detector_spacing or 1.0)
        self.notes = contents.notes
        self.description = replace(
            known,
            angles=tuple(stated_angles(known, self.views).tolist()),
            angle_unit="radians",
            arc=None,
            views=None,
            view_axis=self._axis,
            detector_offset=offset,
            centre=None,
        )

    def _has_beam_level(self, known: Description) -> bool:
        return self._flat is not None or bool(known.air_columns)

    @property
    def has_flat_field(self) -> bool:
        """Whether each bin's own gain is known."""
        return self._flat is not None and math.prod(self._flat.shape) > 1

    @property
    def held_bytes(self) -> int:
        """The memory that stays taken once any part is read."""
        return getattr(self._data, "held_bytes", 0)

    def check_memory(self, slices: int) -> None:
        check_memory(
            self.held_bytes + reading_bytes(slices * self.views * self.bins),
            self._memory_limit,
            f"{self.path}: reading {slices} slice(s) of {self.views} views and {self.bins} bins",
            "pick fewer slices, or " if slices > 1 else "",
        )

    def _counts(self, rows: slice) -> Any:
        """(slices, views, bins), as stored."""
        with reading(self.path, "a scan"):
            if len(self._data.shape) == 2:
                table = np.asarray(self._data[:, :])
                return np.ascontiguousarray(table.T if self._axis else table)[None]
            stack = self._data[rows, :] if self._axis else self._data[:, rows].swapaxes(0, 1)
            return np.ascontiguousarray(stack)

    def _reference(self, frames: Any, name: str, rows: slice) -> Any:
        """The mean of the flats or the darks, as (slices, 1, bins)."""
        if frames is None:
            return None
        shape, picture = frames.shape, (self.slices, self.bins)
        with reading(self.path, "a scan"):
            if math.prod(shape) == 1:
                return np.ravel(frames[()])[0]
            if shape[-1] == self.bins and len(shape) == 3 and shape[1] == self.slices:
                return frames[:, rows].mean(axis=0, dtype=np.float64)[:, None]
            if shape == picture:
                return np.asarray(frames[rows, :], np.float64)[:, None]
            if shape[-1] == self.bins and len(shape) == 3 and shape[0] == self.slices and self._axis:
                return frames[rows, :].mean(axis=1, dtype=np.float64)[:, None]
            if self.bins in shape and (
                math.prod(shape) == self.bins or (self.slices == 1 and len(shape) == 2)
            ):
                table = np.atleast_2d(frames[()]).astype(np.float64)
                upright = table.shape[1] == self.bins and not (self._axis and table.shape[0] == self.bins)
                return table.mean(axis=0 if upright else 1)
            raise FileError(self.path, f"its {name} has shape {shape}, but a projection has shape {picture}")

    def read(self, chosen: range | int) -> Scan:
        """These slices, as line integrals. A single number gives a scan with no axis of slices."""
        numbers = range(chosen, chosen + 1) if isinstance(chosen, int) else chosen
        self.check_memory(len(numbers))
        rows, known = slice(numbers[0], numbers[-1] + 1, numbers.step), self.description
        stored = self._counts(rows)
        if known.values == "counts":
            flat, dark = self._reference(self._flat, "flat", rows), self._reference(self._dark, "dark", rows)
            sinogram, weights = line_integrals(
                stored, flat, dark, air_columns=known.air_columns, saturation=known.saturation
            )
        else:
            good = np.isfinite(stored)
            sinogram, weights = filled(stored, good), None if good.all() else good.astype(np.float32)
        if isinstance(chosen, int):
            sinogram, weights = sinogram[0], None if weights is None else weights[0]
        return self.as_scan(sinogram, weights)

    def fingerprint(self, number: int) -> str:
        """Changes with the shape, and with one slice's measurements."""
        stored = self._counts(slice(number, number + 1))
        return f"{self.slices} x {self.views} x {self.bins}: {hashlib.sha256(stored.data).hexdigest()}"

    def as_scan(self, sinogram: Any, weights: Any) -> Scan:
        known = self.description
        return Scan(
            sinogram,
            known.angles,
            known.detector_spacing or 1.0,
            known.source_origin,
            known.source_detector,
            known.detector_offset,
            known.unit or "pixel",
            weights,
        )

    def choose(self, slices: Any) -> range | int:
        return chosen_slices(self.path, slices, self.slices, self.description.beam == "cone")


@contextlib.contextmanager
def open_scan(
    path: str | os.PathLike[str], given: Description, memory_limit: float = MEMORY_LIMIT
) -> Iterator[ScanFile]:
    with contextlib.ExitStack() as files:
        yield ScanFile(Path(path), given, memory_limit, files)


def described(geometry: str | os.PathLike[str] | None, keys: dict[str, Any]) -> Description:
    """A geometry file, if any, with `keys` in place of its own."""
    return (Description() if geometry is None else read_description(geometry)).overridden_by(
        Description.of(keys)
    )


def read_scan(
    path: str | os.PathLike[str],
    geometry: str | os.PathLike[str] | None = None,
    *,
    slices: int | slice | str | None = None,
    memory_limit: float = MEMORY_LIMIT,
    **keys: Any,
) -> Scan:
    """Read a scan as line integrals, with weights if the file holds counts.

    Args:
        path: `.mat`, Data Exchange, NeXus, TIFF, a folder of TIFFs, PNG, `.npy`, `.npz` or CSV. Of a
            DICOM image, a scan is simulated.
        geometry: A TOML file with what the scan's file lacks.
        slices: A number, a slice or "central"; by default all. Only one gives (views, bins).
        memory_limit: In GB.
        keys: Any keys of a geometry file, such as `source_origin=110`. They override both files.
    """
    with open_scan(path, described(geometry, keys), memory_limit) as file:
        return file.read(file.choose(slices))
