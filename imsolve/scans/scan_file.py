"""An open scan, read some detector rows or some views at a time."""

from __future__ import annotations

import contextlib
import hashlib
import math
import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..files.errors import FileError, reading
from ..files.limits import LISTED_NUMBER_BYTES, check_memory, usable_bytes
from ..operators.arguments import Array
from .angles import listed_angles, stated_angles
from .corrections.counts import filled, line_integrals
from .formats.raw_scan import RawScan, on_its_side, read_part
from .inference import central_row, chosen_slices, known_beam, known_values, value_cautions, view_axis
from .memory import reading_bytes
from .metadata import ScanMetadata
from .opening import open_raw
from .references import Reference, odd_frames
from .scan import Scan

_AIR_SLICES = 7
_TOLERATED = {"flats": 0.08, "darks": 0.01}  # Of the open beam: by how much a sound frame may differ.
_ALL = slice(None)
_AT_ONCE = 2**23  # Values that are read in one go, where the caller leaves that open.


class ScanFile:
    """An open scan, of which only the headers have been read. Its slices are the detector's rows.

    After `infer_values`, its `metadata` is complete, and opens the file again in the same way. `files` are
    all that its numbers come from. `data` is the stored array, whose `row_axis` runs over the slices.
    """

    def __init__(
        self, path: Path, given: ScanMetadata, memory_limit: float, files: contextlib.ExitStack
    ) -> None:
        self.format, raw = open_raw(path, given, memory_limit, files)
        is_on_its_side = raw.metadata.overridden_by(given).axis == "horizontal"
        raw = _upright(path, raw, given) if is_on_its_side else raw
        self.path, self.data, self._memory_limit = path, raw.data, memory_limit
        self.flips, self.cautions, self.files = raw.flips, raw.cautions, {path, *raw.files}
        self.missing, self._white_level = raw.missing, raw.white_level
        known, shape = raw.metadata.overridden_by(given), self.data.shape
        if len(shape) not in (2, 3) or 0 in shape or self.data.dtype.kind not in "iuf":
            raise FileError(
                path, f"it holds {self.data.dtype} of shape {shape}; a scan is numbers on two or three axes"
            )
        listed = listed_angles(known, memory_limit)[0]
        self._axis = view_axis(path, shape, known, None if listed is None else len(listed))
        self.views, self.row_axis = shape[self._axis], 1 - self._axis
        self.slices: int = 1 if len(shape) == 2 else shape[self.row_axis]
        self.bins: int = shape[self.row_axis if len(shape) == 2 else 2]
        if known.drift is not None and len(known.drift) != self.views:
            raise FileError(path, f"it has {self.views} views, but drift lists {len(known.drift)}")

        self._flat: Reference | None = None
        self._dark: Reference | None = None
        self.check_memory(1)

        def reference(name: str, stated: str | float | None, frames: Any) -> Reference | None:
            if isinstance(stated, str):
                other = open_raw(
                    Path(stated), ScanMetadata(beam="parallel", arc=(0, 1)), memory_limit, files
                )[1]
                self.files |= {Path(stated), *other.files}
                frames = on_its_side(other.data) if is_on_its_side else other.data
            elif stated is not None:
                frames = np.array(stated)
            return (
                None if frames is None or known.values == "line-integrals" else self._reference(name, frames)
            )

        self._flat, self._dark = (
            reference("flat", known.flat, raw.flat),
            reference("dark", known.dark, raw.dark),
        )
        self.check_memory(1)
        known = known_beam(path, known, raw.usual_beam, self.slices)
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
            values=known.values or ("counts" if self._has_beam_level(known) else None),
        )

    def check_complete(self) -> None:
        if self.missing:
            raise FileError(self.path, self.missing)

    def _reference(self, name: str, frames: Any) -> Reference:
        return Reference(self.path, name, frames, (self.slices, self.bins), bool(self._axis))

    def infer_values(self) -> None:
        """Whether the numbers are counts, their open beam, and which flats and darks to leave out."""
        self.check_complete()
        each_side = min(self.slices - 1, self.slices_within_limit(_AIR_SLICES) - 1) // 2
        middle, step = self.slices // 2, max(1, self.slices // (2 * each_side + 1))
        rows = slice(middle - each_side * step, middle + each_side * step + 1, step)
        if self.metadata.values != "line-integrals" and not self._has_beam_level(self.metadata):
            self.metadata, notes = known_values(self.metadata, self._counts(rows), self._white_level)
            self.notes += notes
            if self.metadata.values == "counts":
                self._flat = self._reference("flat", np.array(self.metadata.flat))
        for name, frames in (("flats", self._flat), ("darks", self._dark)):
            if frames is None or frames.count < 3 or getattr(self.metadata, f"bad_{name}") is not None:
                continue
            level = float(np.median((self._flat or frames).sample(rows)))
            if bad := odd_frames(frames.sample(rows), _TOLERATED[name] * level):
                self.metadata = replace(self.metadata, **{f"bad_{name}": bad})  # type: ignore[arg-type]
                self.notes += (
                    f"{len(bad)} of the {frames.count} {name} were unlike the rest, and were left out",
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
        held = sum(getattr(array, "held_bytes", 0) for array in (self.data, self._flat, self._dark))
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

    def _counts(self, rows: slice, views: slice = _ALL) -> Any:
        """(slices, views, bins), as stored."""
        with reading(self.path, "a scan"):
            if len(self.data.shape) == 2:
                table = np.asarray(self.data[:, :])
                return np.ascontiguousarray((table.T if self._axis else table)[views])[None]
            stack = (
                read_part(self.data, (rows, views))
                if self._axis
                else read_part(self.data, (views, rows)).swapaxes(0, 1)
            )
            return np.ascontiguousarray(stack)

    def _stored(self, numbers: range, views: slice = _ALL) -> list[Any]:
        """The counts, the flat and the dark of these slices, the right way round."""
        if views == _ALL:
            self.check_memory(len(numbers))
        is_upside_down, is_mirrored = self.flips
        if is_upside_down:
            numbers = range(self.slices - 1 - numbers[-1], self.slices - numbers[0], numbers.step)
        rows = slice(numbers[0], numbers[-1] + 1, numbers.step)
        arrays: list[Any] = [self._counts(rows, views), None, None]
        if self.metadata.values == "counts":
            arrays[1:] = (
                None if frames is None else frames.mean(rows, bad or ())
                for frames, bad in (
                    (self._flat, self.metadata.bad_flats),
                    (self._dark, self.metadata.bad_darks),
                )
            )
        for at, array in enumerate(arrays):
            array = array[::-1] if is_upside_down and np.ndim(array) == 3 else array
            arrays[at] = array[..., ::-1] if is_mirrored and np.ndim(array) else array
        return arrays

    def pieces(self, numbers: range, multiple: int = 1) -> Iterator[range]:
        """These slices in parts that are small enough to read, each of a whole `multiple`."""
        wanted = max(_AT_ONCE // (self.views * self.bins), 8)
        step = multiple * max(1, self.slices_within_limit(wanted) // multiple)
        return (numbers[first : first + step] for first in range(0, len(numbers), step))

    def digests(self, numbers: range) -> list[str]:
        """For each of these slices, a digest of its counts, flat and dark."""
        return [digest for piece in self.pieces(numbers) for digest in _digests(self._stored(piece))]

    def read(self, chosen: range | int, views: slice = _ALL) -> Scan:
        """These slices, as line integrals. A single number gives a scan with no axis of slices."""
        return self._as_integrals(chosen, views, *self._stored(as_range(chosen), views))

    def read_with_digests(self, chosen: range, views: slice = _ALL) -> tuple[Scan, list[str]]:
        stored, flat, dark = arrays = self._stored(chosen)
        return self._as_integrals(chosen, views, stored[:, views], flat, dark), _digests(arrays)

    def _as_integrals(self, chosen: range | int, views: slice, stored: Any, flat: Any, dark: Any) -> Scan:
        known = self.metadata
        weights: Array | None
        if known.values == "counts":
            if known.drift is not None and flat is not None:
                flat = flat * np.array(known.drift)[views, None]
            sinogram, weights = line_integrals(
                stored, flat, dark, air_columns=known.air_columns, saturation=known.saturation
            )
        else:
            good = np.isfinite(stored)
            sinogram, weights = filled(stored, good), None if good.all() else good.astype(np.float32)
        if isinstance(chosen, int):
            sinogram, weights = sinogram[0], None if weights is None else weights[0]
        return described_scan(known, sinogram, weights, self.notes, views)

    def fingerprint(self, number: int) -> str:
        """Changes with the shape, and with one slice's measurements."""
        stored = self._counts(slice(number, number + 1))
        return f"{self.slices} x {self.views} x {self.bins}: {hashlib.sha256(stored.data).hexdigest()}"

    def warn(self, sample: Scan) -> None:
        """Of all that may make the image wrong, in the file or in a `sample` of its values."""
        middle = sample.sinogram.reshape(-1, *sample.sinogram.shape[-2:])
        for caution in (*self.cautions, *value_cautions(middle[:: len(middle) // 8 + 1])):
            warnings.warn(f"{self.path}: {caution}", stacklevel=3)

    def is_cone(self, slices: Any) -> bool:
        """Whether this choice of slices needs a cone beam. The row in the source's plane is a fan."""
        if self.metadata.beam != "cone" or slices == "central":
            return False
        if slices is None:
            return True
        centre = central_row(self.metadata, self.slices)
        try:
            picked = as_range(chosen_slices(self.path, slices, self.slices))
        except FileError:  # A finer grid has more slices than the detector has rows.
            return True
        return not (math.floor(centre) <= picked[0] and picked[-1] <= math.ceil(centre))

    def choose(self, slices: Any) -> range | int:
        """Detector rows."""
        if slices == "central" and self.metadata.beam == "cone":
            slices = math.floor(central_row(self.metadata, self.slices) + 0.5)
        return chosen_slices(self.path, slices, self.slices)


def _upright(path: Path, raw: RawScan, given: ScanMetadata) -> RawScan:
    """A scanner that lies on its side, as if its axis ran along the pictures' columns."""
    own = raw.metadata
    if len(raw.data.shape) != 3 or own.overridden_by(given).view_axis == 1:
        raise FileError(path, "--axis horizontal takes a stack of projections, not sinograms")
    spacings = (own.row_spacing, own.detector_spacing) if own.row_spacing else (own.detector_spacing, None)
    own = replace(own, detector_spacing=spacings[0], row_spacing=spacings[1], central_row=None, view_axis=0)
    data, flat, dark = map(on_its_side, (raw.data, raw.flat, raw.dark))
    return replace(raw, data=data, metadata=own, flat=flat, dark=dark, flips=raw.flips[::-1])


def described_scan(
    known: ScanMetadata, sinogram: Any, weights: Any = None, notes: tuple[str, ...] = (), views: slice = _ALL
) -> Scan:
    lengths = known.source_origin, known.source_detector, known.detector_offset
    angles = np.array(known.angles)[views] * (-1 if known.sense == "reversed" else 1)
    return Scan(
        sinogram, angles, known.detector_spacing or 1.0, *lengths, known.unit or "pixel", weights, notes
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
