"""A scan's flats or darks, however they are stored, and which of them are unlike the rest."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..base.arguments import Array
from ..base.noise import noise_of
from ..files.errors import FileError, reading
from .metadata import ScanMetadata

_AT_ONCE = 2**23  # Values.
_USUAL_DISTANCES = 4
_SPOT_NOISES, _SPOT_SHARE = 8, 0.05  # A spot exceeds the sum of so many noises and this share of its pixel.


class Reference:
    """`count` frames for a detector of `picture`. `is_by_slice` says that the scan is stored as sinograms."""

    def __init__(
        self, path: Path, name: str, frames: Any, picture: tuple[int, int], is_by_slice: bool
    ) -> None:
        self._path, self._picture = path, picture
        self._last: tuple[Any, Any] = (), None
        self.shape, self.held_bytes = frames.shape, getattr(frames, "held_bytes", 0)
        shape, (slices, bins), self.count = frames.shape, picture, 1
        self._read: Callable[[slice, slice], Any]  # (frames, rows, bins), where a size of one stands for all.
        if math.prod(shape) == 1:
            self._read = lambda some, rows: np.reshape(frames[()], (1, 1, 1))
        elif len(shape) == 3 and shape[1:] == picture:
            self.count, self._read = shape[0], lambda some, rows: frames[some, rows]
        elif shape == picture:
            self._read = lambda some, rows: np.asarray(frames[rows, :])[None]
        elif len(shape) == 3 and shape[::2] == picture and is_by_slice:
            self.count, self._read = shape[1], lambda some, rows: frames[rows, :][:, some].swapaxes(0, 1)
        elif bins in shape and (math.prod(shape) == bins or (slices == 1 and len(shape) == 2)):
            is_turned = len(shape) == 2 and (shape[1] != bins or (is_by_slice and shape[0] == bins))
            self.count = math.prod(shape) // bins
            self._read = lambda some, rows: (frames[()].T if is_turned else frames[()]).reshape(-1, 1, bins)[
                some
            ]
        else:
            raise FileError(path, f"its {name} has shape {shape}, but a projection has shape {picture}")

    def mean(self, rows: slice, left_out: Sequence[int] = (), has_spots: bool = False) -> Any:
        """Return (slices, 1, bins), (bins,) or a number. It is kept for the next views of the same rows."""
        if self._last[0] != (rows, left_out, has_spots):
            count = len(range(self._picture[0])[rows])
            is_kept = ~np.isin(np.arange(self.count), left_out)
            if not is_kept.any():
                raise FileError(self._path, "all of its flats or darks are left out")
            step = self.count if has_spots else max(1, _AT_ONCE // (count * self._picture[1]))
            total: Any = 0
            with self._reading():
                for some in (slice(first, first + step) for first in range(0, self.count, step)):
                    frames = self._read(some, rows)[is_kept[some]]
                    frames = without_spots(frames) if has_spots else frames
                    total = total + frames.sum(axis=0, dtype=np.float64)
            total = total / is_kept.sum()
            mean = total.item() if total.size == 1 else total[:, None] if len(total) == count else total[0]
            self._last = (rows, left_out, has_spots), mean
        return self._last[1]

    def means_in_time(
        self, rows: slice, left_out: Sequence[int], times: Sequence[float] | None, has_spots: bool
    ) -> Any:
        """Return the mean of the frames at each of their `times`, on the axis that a scan's views have."""
        if times is None:
            return self.mean(rows, left_out, has_spots)
        if len(times) != self.count:
            raise FileError(self._path, f"it has {self.count} flats, but flat_views lists {len(times)}")
        means = []
        for time in _times_in_use(times, left_out):
            others = np.flatnonzero(np.not_equal(times, time)).tolist()
            means.append(np.atleast_2d(self.mean(rows, (*left_out, *others), has_spots)))
        return np.concatenate(means, axis=-2)

    def frame(self, left_out: Sequence[int]) -> Array:
        """Return the first frame that is not left out."""
        first = next((number for number in range(self.count) if number not in left_out), 0)
        with self._reading():
            return np.asarray(self._read(slice(first, first + 1), slice(None))[0], np.float32)

    def _reading(self) -> contextlib.AbstractContextManager[Any]:
        return reading(self._path, "a scan") if self._path.exists() else contextlib.nullcontext()

    def sample(self, rows: slice) -> Array:
        """Return these rows of each frame, as (frames, rows, bins)."""
        with self._reading():
            return np.nan_to_num(np.asarray(self._read(slice(None), rows), np.float32))


def without_spots(frames: Array) -> Array:
    """Return (frames, rows, bins) with each pixel's usual value where a stray photon has lit it up."""
    if len(frames) < 2 or frames.shape[2] < 2:
        return frames
    frames = frames.astype(np.float32)
    usual = np.sort(frames, axis=0)[(len(frames) - 1) // 2]
    excess = frames - usual
    excess -= np.median(excess, axis=2, keepdims=True)  # The source may have changed between the frames.
    # A pixel's noise grows with its level, and a dark's counts may be too few to show any.
    noise = noise_of(np.diff(excess, axis=0).swapaxes(0, 1).reshape(len(usual), -1), 1, axis=1)[:, None]
    is_spot = excess > _SPOT_NOISES * (noise + 1) + _SPOT_SHARE * np.abs(usual)
    return np.where(is_spot, frames - excess, frames)


def _times_in_use(times: Sequence[float], left_out: Sequence[int]) -> list[float]:
    return sorted({time for number, time in enumerate(times) if number not in left_out})


def flat_of_views(flat: Any, dark: Any, known: ScanMetadata, views: range) -> Any:
    """Return what a flat would have read in each of these views, or NaN where a pixel gets no beam."""
    level = np.asarray(0 if dark is None else dark, np.float32)
    if known.least_beam is not None:
        flat = np.where(flat - level < known.least_beam, np.nan, flat)
    if known.flat_views is not None:
        times = _times_in_use(known.flat_views, known.bad_flats or ())
        shares = np.array([np.interp(views, times, one) for one in np.eye(len(times))], np.float32)
        flat = shares.T @ flat.astype(np.float32)
    if known.drift is not None:
        flat = level + np.asarray(flat - level, np.float32) * np.array(known.drift, np.float32)[views, None]
    return flat


def odd_frames(frames: Array, tolerated: float) -> tuple[int, ...]:
    """Those much further from the median frame than is usual, and on average by more than `tolerated`."""
    if len(frames) < 3:
        return ()
    distances = np.abs(frames - np.median(frames, axis=0)).mean((1, 2))
    return tuple(np.flatnonzero(distances > max(_USUAL_DISTANCES * np.median(distances), tolerated)).tolist())
