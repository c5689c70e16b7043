"""Read a scan, whole or some slices at a time."""

from __future__ import annotations

import contextlib
import hashlib
import math
import os
import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..files.errors import FileError, reading
from ..files.limits import LISTED_NUMBER_BYTES, MEMORY_LIMIT, check_memory, usable_bytes
from ..operators.arguments import Array
from .angles import listed_angles, stated_angles
from .corrections.counts import filled, line_integrals
from .inference import chosen_slices, known_beam, known_values, value_cautions, view_axis
from .memory import reading_bytes
from .metadata import ScanMetadata, read_metadata
from .opening import open_raw
from .scan import Scan


class ScanFile:
    """An open scan. Its `metadata` is complete, and opens the file again in the same way.

    `files` are all that its numbers come from.
    """

    def __init__(
        self, path: Path, given: ScanMetadata, memory_limit: float, files: contextlib.ExitStack
    ) -> None:
        raw = open_raw(path, given, memory_limit, files)
        self.path, self._data, self._memory_limit = path, raw.data, memory_limit
        self.flips, self.cautions, self.files = raw.flips, raw.cautions, {path, *raw.files}
        known, shape = raw.metadata.overridden_by(given), self._data.shape
        if len(shape) not in (2, 3) or 0 in shape or self._data.dtype.kind not in "iuf":
            raise FileError(
                path, f"it holds {self._data.dtype} of shape {shape}; a scan is numbers on two or three axes"
            )
        listed = listed_angles(known, memory_limit)[0]
        self._axis = view_axis(path, shape, known, None if listed is None else len(listed))
        self.views = shape[self._axis]
        self.slices: int = 1 if len(shape) == 2 else shape[1 - self._axis]
        self.bins: int = shape[1 - self._axis if len(shape) == 2 else 2]

        def reference(stated: str | float | None, own: Any) -> Any:
            if not isinstance(stated, str):
                return own if stated is None else np.array(stated)
            other = open_raw(Path(stated), ScanMetadata(beam="parallel", arc=(0, 1)), memory_limit, files)
            self.files |= {Path(stated), *other.files}
            return other.data

        self._flat, self._dark = reference(known.flat, raw.flat), reference(known.dark, raw.dark)
        self.check_memory(1)
        known = known_beam(path, known, raw.usual_beam, self.slices)
        if known.values is None or (known.values == "counts" and not self._has_beam_level(known)):
            middle = self._counts(slice(self.slices // 2, self.slices // 2 + 1))[0]
            known, note = known_values(known, middle, self._has_beam_level(known))
            self._flat = self._flat if known.flat is None or self._flat is not None else np.array(known.flat)
            raw = replace(raw, notes=raw.notes + note)
        offset = known.detector_offset
        if known.centre is not None:
            offset = ((self.bins - 1) / 2 - known.centre) * (known.detector_spacing or 1.0)
        angles, note = stated_angles(known, self.views, memory_limit)
        self.notes = raw.notes + note
        self.metadata = replace(
            known,
            angles=tuple(angles.tolist()),
            angle_unit="radians",
            arc=None,
            views=None,
            view_axis=self._axis,
            detector_offset=offset,
            centre=None,
        )

    def _has_beam_level(self, known: ScanMetadata) -> bool:
        return self._flat is not None or bool(known.air_columns)

    @property
    def has_flat_field(self) -> bool:
        """Whether each bin's own gain is known."""
        return self._flat is not None and math.prod(self._flat.shape) > 1

    @property
    def held_bytes(self) -> int:
        """The memory that stays taken once any part is read."""
        held = sum(getattr(array, "held_bytes", 0) for array in (self._data, self._flat, self._dark))
        return held + LISTED_NUMBER_BYTES * self.views

    def _reference_values(self, slices: int) -> int:
        """How many values of the flats and darks belong to so many slices."""
        shapes = [frames.shape for frames in (self._flat, self._dark) if frames is not None]
        return sum(math.prod(shape) * slices // (self.slices if len(shape) == 3 else 1) for shape in shapes)

    def stored_values(self, slices: int) -> int:
        return slices * self.views * self.bins + self._reference_values(slices)

    def slices_within_limit(self, wanted: int) -> int:
        spare = usable_bytes(self._memory_limit) - self.held_bytes
        return max(1, min(wanted, int(spare // self.reading_bytes(1)) - 1))

    def reading_bytes(self, slices: int) -> int:
        return reading_bytes(slices * self.views * self.bins) + 16 * self._reference_values(slices)

    def check_memory(self, slices: int) -> None:
        references = self._reference_values(1) // self.bins
        check_memory(
            self.held_bytes + self.reading_bytes(slices),
            self._memory_limit,
            f"{self.path}: reading {slices} slice(s) of {self.views} views and {self.bins} bins"
            + f", with {references} flats and darks," * (references > self.views),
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

    def _stored(self, numbers: range) -> list[Any]:
        """The counts, the flat and the dark of these slices, the right way round."""
        self.check_memory(len(numbers))
        is_upside_down, is_mirrored = self.flips
        if is_upside_down:
            numbers = range(self.slices - 1 - numbers[-1], self.slices - numbers[0], numbers.step)
        rows = slice(numbers[0], numbers[-1] + 1, numbers.step)
        arrays: list[Any] = [self._counts(rows), None, None]
        if self.metadata.values == "counts":
            arrays[1:] = self._reference(self._flat, "flat", rows), self._reference(self._dark, "dark", rows)
        for at, array in enumerate(arrays):
            array = array[::-1] if is_upside_down and np.ndim(array) == 3 else array
            arrays[at] = array[..., ::-1] if is_mirrored and np.ndim(array) else array
        return arrays

    def digests(self, numbers: range) -> list[str]:
        """For each of these slices, a digest of its counts, flat and dark."""
        return _digests(self._stored(numbers))

    def read(self, chosen: range | int) -> Scan:
        """These slices, as line integrals. A single number gives a scan with no axis of slices."""
        return self._as_integrals(chosen, *self._stored(as_range(chosen)))

    def read_with_digests(self, chosen: range) -> tuple[Scan, list[str]]:
        arrays = self._stored(chosen)
        return self._as_integrals(chosen, *arrays), _digests(arrays)

    def _as_integrals(self, chosen: range | int, stored: Any, flat: Any, dark: Any) -> Scan:
        known = self.metadata
        weights: Array | None
        if known.values == "counts":
            sinogram, weights = line_integrals(
                stored, flat, dark, air_columns=known.air_columns, saturation=known.saturation
            )
        else:
            good = np.isfinite(stored)
            sinogram, weights = filled(stored, good), None if good.all() else good.astype(np.float32)
        if isinstance(chosen, int):
            sinogram, weights = sinogram[0], None if weights is None else weights[0]
        return described_scan(known, sinogram, weights, self.notes)

    def fingerprint(self, number: int) -> str:
        """Changes with the shape, and with one slice's measurements."""
        stored = self._counts(slice(number, number + 1))
        return f"{self.slices} x {self.views} x {self.bins}: {hashlib.sha256(stored.data).hexdigest()}"

    def warn(self, sample: Scan) -> None:
        """Of all that may make the image wrong, in the file or in a `sample` of its values."""
        middle = sample.sinogram.reshape(-1, *sample.sinogram.shape[-2:])
        for caution in (*self.cautions, *value_cautions(middle[:: len(middle) // 8 + 1])):
            warnings.warn(f"{self.path}: {caution}", stacklevel=3)

    def choose(self, slices: Any) -> range | int:
        return chosen_slices(self.path, slices, self.slices, self.metadata.beam == "cone")


def described_scan(
    known: ScanMetadata, sinogram: Any, weights: Any = None, notes: tuple[str, ...] = ()
) -> Scan:
    lengths = known.source_origin, known.source_detector, known.detector_offset
    return Scan(
        sinogram, known.angles, known.detector_spacing or 1.0, *lengths, known.unit or "pixel", weights, notes
    )


def as_range(chosen: range | int) -> range:
    return range(chosen, chosen + 1) if isinstance(chosen, int) else chosen


def _digests(arrays: list[Any]) -> list[str]:
    hashers = [hashlib.sha256() for _ in arrays[0]]
    for number, hasher in enumerate(hashers):
        for array in arrays:
            part = array[number] if np.ndim(array) == 3 else array
            hasher.update(b"-" if part is None else np.ascontiguousarray(part).tobytes())
    return [hasher.hexdigest()[:16] for hasher in hashers]


@contextlib.contextmanager
def open_scan(
    path: str | os.PathLike[str], given: ScanMetadata, memory_limit: float = MEMORY_LIMIT
) -> Iterator[ScanFile]:
    with contextlib.ExitStack() as files:
        yield ScanFile(Path(path), given, memory_limit, files)


def described(geometry: str | os.PathLike[str] | None, keys: dict[str, Any]) -> ScanMetadata:
    """A geometry file, if any, with `keys` in place of its own."""
    return (ScanMetadata() if geometry is None else read_metadata(geometry)).overridden_by(
        ScanMetadata.of(keys)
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
        scan = file.read(file.choose(slices))
        file.warn(scan)
        return scan
