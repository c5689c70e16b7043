"""An open scan, from which any views of any detector rows can be read as line integrals."""

from __future__ import annotations

import contextlib
import copy
import hashlib
import math
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from ..base.limits import LISTED_NUMBER_BYTES, MEMORY_LIMIT, check_memory, data_bytes
from ..files.errors import FileError, reading
from ..operators.threads import map_on_threads
from .counts import filled, line_integrals
from .formats.raw_scan import Frames, NoProjections, RawScan, Whole, on_its_side, read_part
from .formats.registry import open_raw
from .geometry.base import as_slice
from .geometry.build import check_possible, geometry_of
from .inference import completed_metadata, known_values, value_cautions, view_axis, with_listed_path
from .metadata import ScanMetadata
from .references import Reference, flat_of_views, odd_frames
from .staging import Staged
from .steps.base import Block

_AIR_ROWS = 7
TOLERATED = {"flats": 0.08, "darks": 0.01}  # By this share of the open beam, a sound frame may differ.
_AT_ONCE = 2**21  # So many values are read in one go.
_BYTES_PER_VALUE = 40  # This is the peak on the way from a count to a corrected line integral.
_IN_MEMORY = Path("the scan")  # What messages call a scan that has no file.


@contextlib.contextmanager
def open_source(
    scan: Path | RawScan, given: ScanMetadata, memory_limit: float = MEMORY_LIMIT, reserved_bytes: float = 0
) -> Iterator[Source]:
    """Open a scan with the `given` keys in place of its own. Reading leaves `reserved_bytes` of the limit."""
    with contextlib.ExitStack() as files:
        yield Source(scan, given, memory_limit, reserved_bytes, files)


class HeldRows(NamedTuple):
    values: Any
    rows: range


class Source:
    """A scan of which only the headers have been read. It does not change; the `with_` methods make copies.

    After `with_values`, its `metadata` is complete, and opens the scan again in the same way. `files` are all
    that its numbers come from. `data` is the stored array, whose `row_axis` runs over the detector's rows.
    """

    def __init__(
        self,
        scan: Path | RawScan,
        given: ScanMetadata,
        memory_limit: float,
        reserved_bytes: float,
        files: contextlib.ExitStack,
    ) -> None:
        self._given = given
        self._memory_limit = memory_limit
        self._reserved_bytes = reserved_bytes
        if isinstance(scan, RawScan):
            self.path, self.format, raw = _IN_MEMORY, "an array", scan
            self.files: set[Path] = set()
        else:
            self.path = scan
            self.format, raw = open_raw(scan, given, memory_limit, files)
            self.files = {scan, *raw.files}
        known = raw.metadata.overridden_by(given)
        is_on_its_side = known.axis == "horizontal"
        if is_on_its_side:
            raw = _upright(self.path, raw, given)
            known = raw.metadata.overridden_by(given)
        self._raw = raw
        self.data, self.cautions = raw.data, raw.cautions
        shape = self.data.shape
        if len(shape) not in (2, 3) or 0 in shape or self.data.dtype.kind not in "iuf":
            raise FileError(
                self.path,
                f"it holds {self.data.dtype} of shape {shape}; a scan is numbers on two or three axes",
            )

        def frames(kind: str) -> Any:
            """Return the flats or the darks. A file that is named for them may be another whole scan."""
            if not isinstance(stated := getattr(known, kind), str):
                return getattr(raw, kind) if stated is None else np.array(stated)
            try:
                other = open_raw(
                    Path(stated), ScanMetadata(beam="parallel", arc=(0, 1)), memory_limit, files
                )[1]
            except NoProjections as error:
                other = error.references
            self.files |= {Path(stated), *other.files}
            found = other.data if other.flat is None and other.dark is None else getattr(other, kind)
            if found is None:
                raise FileError(stated, f"it is a scan that holds no {kind}s")
            return on_its_side(found) if is_on_its_side else found

        flat, dark = frames("flat"), frames("dark")
        known = with_listed_path(self.path, known, raw.other_path, memory_limit)
        self._view_axis = view_axis(self.path, shape, known, memory_limit, flat)
        self.row_axis = 1 - self._view_axis
        self.views: int = shape[self._view_axis]
        self.rows: int = 1 if len(shape) == 2 else shape[self.row_axis]
        self.bins: int = shape[self.row_axis if len(shape) == 2 else 2]
        self._flat: Reference | None = None
        self._dark: Reference | None = None
        self._check_memory(1, self.views)
        if known.values != "line-integrals":
            self._flat, self._dark = self._reference("flat", flat), self._reference("dark", dark)
        self._check_memory(1, self.views)

        known = replace(known, view_axis=self._view_axis)
        if known.values is None and self._has_beam_level(known):
            known = replace(known, values="counts")
        self.metadata, notes = completed_metadata(self.path, known, raw.usual_beam, self.shape, memory_limit)
        self.notes = raw.notes + notes
        #: Whether the rows, and the columns, are read in reverse.
        self.flips = tuple(
            own != (sign < 0) for own, sign in zip(raw.flips, self.metadata.signs, strict=True)
        )
        if min(self.metadata.signs) < 0:
            self.notes += (
                f"its {known.flip} are stored in reverse, and were turned round, so that the volume is no "
                "mirror image (override with --flip none)",
            )
        #: What measuring the scan has left in doubt.
        self.doubts: tuple[str, ...] = ()
        #: The share of the rays that the object has stopped.
        self.starved_share = 0.0
        #: The scan as it was before its views were normalised on their air, if they were.
        self.before_air: Source | None = None
        #: Whether the open beam was taken from the brightest rays, for want of a flat.
        self.has_guessed_flat = False
        self.scanners_shifts = raw.shifts
        self.flat_views = raw.flat_views if known.flat is None else None
        self.geometry = geometry_of(self.metadata, self.rows, self.bins)
        try:
            check_possible(self.geometry)
        except ValueError as error:
            raise FileError(self.path, str(error)) from None

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.rows, self.views, self.bins

    @property
    def missing(self) -> str | None:
        """Why the projections cannot be read, if the scan can only be described."""
        return self._raw.missing

    @property
    def has_datasets(self) -> bool:
        return self._raw.has_datasets

    @property
    def has_weights(self) -> bool:
        """Whether the rays' weights follow their counts."""
        return self.metadata.values == "counts" or self._raw.weights is not None

    @property
    def has_flat_field(self) -> bool:
        """Whether each bin's own gain is known."""
        return self._flat is not None and math.prod(self._flat.shape) > 1

    def check_complete(self) -> None:
        if self.missing:
            raise FileError(self.path, self.missing)

    def with_data(self, data: Any) -> Self:
        """Return this scan, read from another array with the same contents."""
        other = copy.copy(self)
        other.data = data
        return other

    @property
    def gains_by_holding(self) -> bool:
        """Whether the rows must come from a file, and have not been read yet."""
        is_held = isinstance(self.data, Whole) or (isinstance(self.data, Staged) and self.data.is_in_memory)
        return bool(self.files) and len(self.data.shape) == 3 and not is_held

    def read_rows(self, rows: range) -> HeldRows:
        """Read these neighbouring rows of all views, as they are stored."""
        rows = self._as_stored(rows)
        with reading(self.path, "a scan"):
            return HeldRows(read_part(self.data, (slice(None),) * self.row_axis + (as_slice(rows),)), rows)

    def with_held(self, held: HeldRows) -> Self:
        return self.with_data(Staged(self.data, held.values, held.rows, self.row_axis))

    def stored_bytes(self, rows: int) -> int:
        return rows * self.views * self.bins * self.data.dtype.itemsize

    def _as_stored(self, rows: range) -> range:
        return range(self.rows - 1 - rows[-1], self.rows - rows[0], rows.step) if self.flips[0] else rows

    def with_keys(self, note: str, **keys: Any) -> Self:
        """Return this scan with keys that were found of its values, and a note on them."""
        other = copy.copy(self)
        other.metadata = replace(self.metadata, **keys)
        other.notes += (note,) if note else ()
        return other

    def with_doubt(self, doubt: str) -> Self:
        other = copy.copy(self)
        other.doubts += (f"{self.path}: {doubt}",)
        return other

    def with_starved_share(self, share: float) -> Self:
        other = copy.copy(self)
        other.starved_share = share
        return other

    def has_given(self, key: str) -> bool:
        return getattr(self._given, key) is not None

    @property
    def spread_rows(self) -> range:
        """A few rows from all over the detector, whose views fit the memory together."""
        each_side = min(self.rows - 1, self._rows_within_limit(_AIR_ROWS, self.views) - 1) // 2
        middle, step = self.rows // 2, max(1, self.rows // (2 * each_side + 1))
        return range(middle - each_side * step, middle + each_side * step + 1, step)

    def reference_frames(self) -> list[Any]:
        """Return the spread rows of the flats and of the darks, each as (frames, rows, bins) or None."""
        return [frames and frames.sample(as_slice(self.spread_rows)) for frames in (self._flat, self._dark)]

    def whole_beam(self) -> Any:
        """Return one flat less one dark in all rows, since a collimator shades only the outermost."""
        assert self._flat is not None
        dark = 0 if self._dark is None else self._dark.frame(self.metadata.bad_darks or ())
        return self._flat.frame(self.metadata.bad_flats or ()) - dark

    def with_values(self) -> Self:
        """Find whether the numbers are counts, their open beam, and which flats and darks to leave out."""
        self.check_complete()
        found = copy.copy(self)
        rows = as_slice(self.spread_rows)
        if self.metadata.values != "line-integrals" and not self._has_beam_level(self.metadata):
            sample = self._stored_counts(slice(None), rows)
            found.metadata, notes = known_values(self.metadata, sample, self._raw.white_level)
            found.notes += notes
            if found.metadata.values == "counts":
                found.has_guessed_flat = found.metadata.flat != self._raw.white_level
                found._flat = self._reference("flat", np.array(found.metadata.flat))
        for name, frames in (("flats", found._flat), ("darks", found._dark)):
            if frames is None or frames.count < 3 or getattr(self.metadata, f"bad_{name}") is not None:
                continue
            level = float(np.median((found._flat or frames).sample(rows)))
            if bad := odd_frames(frames.sample(rows), TOLERATED[name] * level):
                found.metadata = replace(found.metadata, **{f"bad_{name}": bad})  # type: ignore[arg-type]
                found.notes += (
                    f"{len(bad)} of the {frames.count} {name} were unlike the rest, and were left out",
                )
        known, brightness = found.metadata, self._raw.flat_brightness
        if known.bad_flats and known.drift and brightness is not None and not self.has_given("drift"):
            # The monitor compares each view with the flats that are in use.
            kept = np.delete(brightness, [number for number in known.bad_flats if number < len(brightness)])
            found.metadata = replace(known, drift=tuple((np.array(known.drift) / kept.mean()).tolist()))
        return found

    def _reference(self, name: str, frames: Any) -> Reference | None:
        if frames is None:
            return None
        return Reference(self.path, name, frames, (self.rows, self.bins), bool(self._view_axis))

    def _has_beam_level(self, known: ScanMetadata) -> bool:
        return self._flat is not None or bool(known.air_columns)

    @property
    def held_bytes(self) -> int:
        """The memory that stays taken once any part is read."""
        held = sum(getattr(array, "held_bytes", 0) for array in (self.data, self._flat, self._dark))
        return held + LISTED_NUMBER_BYTES * self.views

    @property
    def spare_bytes(self) -> float:
        """The memory that the limit leaves for what is read."""
        return max(data_bytes(self._memory_limit, self._reserved_bytes) - self.held_bytes, 1)

    def _reference_values(self, rows: int) -> int:
        """Return how many values of the flats and darks belong to so many rows."""
        shapes = [frames.shape for frames in (self._flat, self._dark) if frames is not None]
        return sum(math.prod(shape) * rows // (self.rows if len(shape) == 3 else 1) for shape in shapes)

    def stored_values(self, rows: int) -> int:
        return rows * self.views * self.bins + self._reference_values(rows)

    def reading_bytes(self, rows: int, views: int) -> int:
        return _BYTES_PER_VALUE * rows * views * self.bins + 16 * self._reference_values(rows)

    def _rows_within_limit(self, wanted: int, views: int) -> int:
        return max(1, min(wanted, int(self.spare_bytes // self.reading_bytes(1, views)) - 1))

    def rows_at_once(self, views: int) -> int:
        """Return how many rows of so many views should be read in one go."""
        values = _AT_ONCE * (4 if isinstance(self.data, Frames) else 1)  # Each read opens all those files.
        return self._rows_within_limit(max(values // (views * self.bins), 8), views)

    def _check_memory(self, rows: int, views: int) -> None:
        task = f"{self.path}: reading {rows} slice(s) of {views} views and {self.bins} bins"
        if (references := self._reference_values(1) // self.bins) > views:
            task += f", with {references} flats and darks,"
        remedy = "pick fewer slices, or " if rows > 1 else ""
        check_memory(self.held_bytes + self.reading_bytes(rows, views), self._memory_limit, task, remedy)

    def _stored_counts(self, views: slice, rows: slice) -> Any:
        """Return the numbers as they are stored, but as (rows, views, bins)."""
        with reading(self.path, "a scan") if self.files else contextlib.nullcontext():
            if len(self.data.shape) == 2:
                table = np.asarray(self.data[:, :])
                return np.ascontiguousarray((table.T if self._view_axis else table)[views])[None]
            if self._view_axis:
                return np.ascontiguousarray(read_part(self.data, (rows, views)))
            return np.ascontiguousarray(read_part(self.data, (views, rows)).swapaxes(0, 1))

    def stored(self, views: range, rows: range) -> list[Any]:
        """Return the counts, the flat and the dark of these rows, the right way round."""
        self._check_memory(len(rows), len(views))
        is_upside_down, is_mirrored = self.flips
        rows = self._as_stored(rows)
        part = slice(rows[0], rows[-1] + 1, rows.step)
        arrays: list[Any] = [self._stored_counts(as_slice(views), part), None, None]
        if self.metadata.values == "counts":
            known = self.metadata
            if self._flat is not None:
                arrays[1] = self._flat.means_in_time(
                    part, known.bad_flats or (), known.flat_views, bool(known.spots)
                )
            if self._dark is not None:
                arrays[2] = self._dark.mean(part, known.bad_darks or (), bool(known.spots))
        if is_upside_down:
            arrays = [array[::-1] if np.ndim(array) == 3 else array for array in arrays]
        if is_mirrored:
            arrays = [array[..., ::-1] if np.ndim(array) else array for array in arrays]
        return arrays

    def read(self, views: range, rows: range) -> Block:
        """Return these rays as line integrals."""
        return self.as_integrals(views, rows, *self.stored(views, rows))

    def read_with_digests(self, views: range, rows: range) -> tuple[Block, list[str]]:
        """Also return `digests` for all the views from the first of these to the last."""
        counts, flat, dark = arrays = self.stored(range(views[0], views[-1] + 1), rows)
        return self.as_integrals(views, rows, counts[:, :: views.step], flat, dark), _digests(arrays)

    def digests(self, views: range, rows: range) -> list[str]:
        """Return for each of these rows a digest of its counts, its flat and its dark."""
        step = self.rows_at_once(len(views))
        pieces = (rows[first : first + step] for first in range(0, len(rows), step))
        return [digest for piece in pieces for digest in _digests(self.stored(views, piece))]

    def as_integrals(self, views: range, rows: range, stored: Any, flat: Any, dark: Any) -> Block:
        known = self.metadata
        weights: Any
        if known.values == "counts":
            if flat is not None:
                flat = flat_of_views(flat, dark, known, views)
            air_columns = known.air_columns and known.signs[1] * known.air_columns
            sinogram, weights = line_integrals(
                stored, flat, dark, air_columns=air_columns, saturation=known.saturation
            )
        else:
            good = np.isfinite(stored)
            sinogram = filled(stored, good)
            if known.drift is not None:
                sinogram += np.log(known.drift, dtype=np.float32)[views, None]
            if self._raw.weights is not None:
                weights = good * self._raw.weights[as_slice(rows), as_slice(views)]
            else:
                weights = None if good.all() else good.astype(np.float32)
        if (is_bad := np.isin(views, known.bad_views or ())).any():
            weights = (np.ones_like(sinogram) if weights is None else weights) * ~is_bad[:, None]
            sinogram = filled(sinogram, np.broadcast_to(~is_bad[:, None], sinogram.shape))
        return Block(sinogram, weights, self.geometry, rows, views)

    def warnings(self, sample: Any) -> list[str]:
        """Return all that may make the image wrong, in the file or in a `sample` of (rows, views, bins)."""
        cautions = (*self.cautions, *value_cautions(sample[:: len(sample) // 8 + 1]))
        return [f"{self.path}: {caution}" for caution in cautions]


def _upright(path: Path, raw: RawScan, given: ScanMetadata) -> RawScan:
    """Return the scan of a scanner that lies on its side, as if its axis ran along the pictures' columns."""
    own = raw.metadata
    if len(raw.data.shape) != 3 or own.overridden_by(given).view_axis == 1:
        raise FileError(path, "--axis horizontal takes a stack of projections, not sinograms")
    spacings = (own.row_spacing, own.detector_spacing) if own.row_spacing else (own.detector_spacing, None)
    own = replace(own, detector_spacing=spacings[0], row_spacing=spacings[1], central_row=None, view_axis=0)
    own = replace(own, flip={"rows": "columns", "columns": "rows"}.get(own.flip or ""))
    data, flat, dark = map(on_its_side, (raw.data, raw.flat, raw.dark))
    return replace(raw, data=data, metadata=own, flat=flat, dark=dark, flips=raw.flips[::-1])


def _digests(arrays: list[Any]) -> list[str]:
    def of_row(number: int) -> str:
        hasher = hashlib.sha256()
        for array in arrays:
            part = array[number] if np.ndim(array) == 3 else array
            hasher.update(
                b"-" if part is None else np.ascontiguousarray(part).reshape(-1).view(np.uint8).data
            )
        return hasher.hexdigest()[:16]

    return map_on_threads(of_row, range(len(arrays[0])), arrays[0].size)
