"""Turn a volume's values into the numbers that are stored: Hounsfield units, and integers within a window."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..base.arguments import Array
from .volume_formats.registry import format_of
from .volumes import HOUNSFIELD, Layout, suffix_of, window

_SAMPLE = 2**22  # The histogram has about so many voxels, from all slices.
_TAIL = 0.01  # This percentage at either end may be clipped, so that a few wild voxels cannot take the range.
_MARGIN = 0.1  # The window then grows by this share of its width at each end, if there are values there.
_LOWEST_UNSIGNED_HOUNSFIELD = -1024.0  # As medical scanners store them.


class Encoding(NamedTuple):
    """How a user wants a volume stored. The `window` is in Hounsfield units if `water` is given."""

    dtype: str = "float32"
    window: tuple[float, float] | None = None
    water: float | None = None

    @classmethod
    def for_output(cls, out: Path, dtype: str | None, window: Any, water: float | None) -> Encoding:
        """Return the encoding with the format's default type, or refuse one that the format cannot hold."""
        dtypes = format_of(out).dtypes
        if dtype not in (None, *dtypes):
            raise ValueError(f"cannot write {out} as {dtype}: {suffix_of(out)} holds {' or '.join(dtypes)}")
        encoding = cls(dtype or dtypes[0], None if window is None else tuple(window), water)
        if encoding.dtype == "float32" and window is not None:
            raise ValueError(
                "--window gives the values that the ends of an integer type stand for; give --dtype too"
            )
        return encoding


class Clipped(NamedTuple):
    """The shares of the voxels that lie under and over the window."""

    below: float
    above: float


class Encoder:
    """Encodes a volume of which `read` gives one slice. It looks at all slices first if it must find a
    window.

    Its `layout` describes the result, and its `window` holds the values that can be stored.
    """

    def __init__(self, source: Layout, read: Callable[[int], Array], encoding: Encoding, out: Path) -> None:
        if encoding.water is not None and source.quantity == HOUNSFIELD:
            raise ValueError(f"the volume is in {HOUNSFIELD} already; leave out --water")
        self._read = read
        self._water = encoding.water
        self._grid = source.grid
        quantity = source.quantity if encoding.water is None else HOUNSFIELD
        self.layout = Layout(source.grid, encoding.dtype, quantity=quantity)
        self.window: tuple[float, float] | None = None
        #: This is known once `slices` has run to its end.
        self.clipped: Clipped | None = None
        if encoding.dtype == "float32":
            return
        limits = np.iinfo(encoding.dtype)
        steps = int(limits.max) - int(limits.min)
        if encoding.window is not None:
            low, high = encoding.window
        elif quantity == HOUNSFIELD and limits.bits == 16:  # One step is one unit.
            low = float(limits.min or _LOWEST_UNSIGNED_HOUNSFIELD)
            high = low + steps
        else:
            low, high = window(self._values(0)) if suffix_of(out) == ".png" else self._window_from_histogram()
        self.window = low, high
        scale = (high - low) / steps
        if not np.finfo(np.float32).tiny < scale < np.finfo(np.float32).max:
            raise ValueError(
                f"the window from {low:g} to {high:g} has steps that float32 cannot hold; change --window"
            )
        self.layout = self.layout._replace(scale=scale, offset=low - int(limits.min) * scale)

    def _values(self, level: int) -> Array:
        values = self._read(level)
        return values if self._water is None else 1000 * (values / np.float32(self._water) - 1)

    def _window_from_histogram(self) -> tuple[float, float]:
        random = np.random.default_rng(0)
        each = max(_SAMPLE // self._grid.depth, 1)
        samples = []
        least, most = math.inf, -math.inf
        for level in range(self._grid.depth):
            values = self._values(level)
            values = values[np.isfinite(values)]
            least = min(least, float(values.min(initial=math.inf)))
            most = max(most, float(values.max(initial=-math.inf)))
            samples.append(values if values.size <= each else random.choice(values, each))
        if not least < most:
            return (least, least + max(abs(least), 1)) if least == most else (0.0, 1.0)
        low, high = np.percentile(np.concatenate(samples), (_TAIL, 100 - _TAIL)).tolist()
        margin = _MARGIN * (high - low) or math.inf
        return max(low - margin, least), min(high + margin, most)

    def slices(self) -> Iterator[Array]:
        """Yield the stored numbers, (value - offset) / scale. A NaN is stored as the lowest of them."""
        below = above = 0
        for level in range(self._grid.depth):
            values = self._values(level)
            if self.window is not None:
                limits = np.iinfo(self.layout.dtype)
                values = np.rint((values.astype(np.float64) - self.layout.offset) / self.layout.scale)
                below += values.size - int(np.count_nonzero(values >= limits.min))
                above += int(np.count_nonzero(values > limits.max))
                values = np.fmin(np.fmax(values, limits.min, out=values), limits.max, out=values)
            yield values.astype(self.layout.stored_type, copy=False)
        if self.window is not None:
            voxels = math.prod(self._grid.shape)
            self.clipped = Clipped(below / voxels, above / voxels)
