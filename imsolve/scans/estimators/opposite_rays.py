"""How far rays disagree with their opposites, for a guess at the axis.

The ray at the angle θ + γ and the place u on the detector comes again at θ + π − γ and −u, where γ is its
angle within the fan. That is exact for parallel and fan beams. For a cone beam it is exact in the source's
plane, and elsewhere its errors cancel over a full turn.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.ndimage
import scipy.optimize

from ...base.arguments import Array
from ...operators.threads import map_on_threads
from ..angles import covered_arc
from ..counts import row_groups
from ..steps.resampling import binned
from ..steps.tilt import sampled, tilted_places

_MOST_PAIRS, _MOST_ROWS, _MOST_BINS = 60, 24, 1000
_WIDEST_GAP = 3.1  # Views that may be missing before the half turn.
_BLOCKS = 48  # The scatter among so many blocks of rays gives an estimate's error.
_GOLDEN = (math.sqrt(5) - 1) / 2


class Pictures(NamedTuple):
    """(views, rows, bins). Lengths are in bins, from the `central_row` and from the middle bin."""

    values: Array
    angles: Array
    row_spacing: float
    central_row: float
    #: From the source to the detector; infinite for a parallel beam.
    distance: float

    def ordered(self) -> Pictures:
        """With each angle once, rising from zero."""
        start = covered_arc(self.angles)[0]
        angles, views = np.unique(
            np.round((self.angles - start + 1e-5) % (2 * math.pi), 6), return_index=True
        )
        return self._replace(values=self.values[views], angles=angles)

    def binned(self, factor: int, row_factor: int = 1) -> tuple[Pictures, float]:
        """Return the binned pictures, and how many bins the offset gains as the last bins are dropped."""
        return Pictures(
            binned(binned(self.values, row_factor, 1), factor, 2),
            self.angles,
            self.row_spacing * row_factor / factor,
            (self.central_row + 0.5) / row_factor - 0.5,
            self.distance / factor,
        ), -(self.values.shape[2] % factor) / 2

    @property
    def has_opposite_rays(self) -> bool:
        arc = covered_arc(self.angles)[1]
        return len(self.angles) >= 6 and arc + _WIDEST_GAP * arc / (len(self.angles) - 1) >= math.pi


class Curve(NamedTuple):
    """The squared differences of opposite rays at evenly spaced `offsets`, as (offsets, blocks of rays)."""

    offsets: Array
    squares: Array

    def least(self) -> tuple[float, float]:
        """Return the lowest point of the parabola through the best offsets, and its standard error."""
        # Even layers give a row of dips, of which the deepest may fall between two offsets.
        lows = self.squares.sum(1)
        rise, bend = (lows[2:] - lows[:-2]) / 2, np.diff(lows, 2)
        lows[1:-1] -= np.divide(rise**2, 2 * bend, np.zeros_like(bend), where=bend > 2 * np.abs(rise))
        best = min(max(int(lows.argmin()), 1), len(self.offsets) - 2)
        (before, here, after), step = self.squares[best - 1 : best + 2], self.offsets[1] - self.offsets[0]
        slopes, bends = (after - before) / 2, after - 2 * here + before
        if not bends.sum() > 0:
            return float(self.offsets[self.squares.sum(1).argmin()]), math.inf
        move = float(np.clip(-slopes.sum() / bends.sum(), -1, 1))
        return float(self.offsets[best] + step * move), float(
            step * np.linalg.norm(slopes + move * bends) / bends.sum()
        )


class OppositeRays:
    """Of `ordered` pictures, smoothed over `width` bins. `sense` is −1 if they turn against their angles."""

    def __init__(self, pictures: Pictures, width: float, sense: int = 1) -> None:
        angles, self._pictures, self._width, self._sense = pictures.angles, pictures, width, sense
        self._is_closed = covered_arc(angles)[1] == 2 * math.pi
        step = float(np.median(np.diff(angles)))
        sigmas = 0, width / pictures.row_spacing * (pictures.values.shape[1] > 1), width
        self._values: Array = np.empty(pictures.values.shape, pictures.values.dtype)

        def smooth(part: tuple[slice, ...]) -> None:
            scipy.ndimage.gaussian_filter(
                pictures.values[part], sigmas, output=self._values[part], mode="nearest"
            )

        map_on_threads(smooth, row_groups(self._values.shape), self._values.size)
        self._contrast = width**2 * float(np.var(np.diff(self._values[:: len(angles) // 8 + 1])))
        if self._is_closed:
            self._angles, self._beyond = np.append(angles, angles[0] + 2 * math.pi), 0.0
            middles = angles[angles < angles[0] + math.pi - step / 4]
        else:  # Where a half turn stops short, both ends are extrapolated to the middle of the gap.
            overlap = angles[-1] - angles[0] - math.pi
            self._angles, self._beyond = angles, max(-overlap / 2, 0) + 0.01 * step
            count = math.ceil(
                (max(overlap, 0) / 2 + math.atan(pictures.values.shape[2] / 2 / pictures.distance)) / step
            )
            middles = angles[0] + overlap / 2 + step * np.arange(-count, count + 1)
        stride = math.ceil(len(middles) / _MOST_PAIRS)
        self._middles = middles[len(middles) // 2 % stride :: stride]

    def window(self, offset: float, tilt: float) -> tuple[Array, Array]:
        """Places along the axis and across it that the detector sees on both sides. They
        fall evenly between the pixels, so that no guess gains by smoothing the noise."""
        pictures, slope = self._pictures, abs(math.tan(math.radians(tilt)))
        rows, bins = pictures.values.shape[1:]
        low, high = ((end - pictures.central_row) * pictures.row_spacing for end in (0, rows - 1))
        reach = max((bins - 1) / 2 - abs(offset) - slope * max(-low, high) - self._width, 2.0)
        margin = min(slope * reach + self._width, (high - low) / 4)
        count = min(rows, _MOST_ROWS)
        along = (
            low
            + margin
            + (high - low - 2 * margin) * (np.arange(count) + np.arange(count) * _GOLDEN % 1) / count
        )
        return along, np.linspace(
            -reach, reach, min(max(round(2 * reach / self._width / (0.2 + _GOLDEN)), 4), _MOST_BINS)
        )

    def _upright(self, views: Any, offset: float, tilt: float, window: tuple[Array, Array]) -> Array:
        """Return these views as (views, places across the axis, places along it)."""
        down, right = (places.T for places in tilted_places(tilt, *window))
        rows = down / self._pictures.row_spacing + self._pictures.central_row
        return sampled(self._values[views], rows, right - offset + (self._values.shape[2] - 1) / 2)

    def pairs(self, offset: float, tilt: float, window: tuple[Array, Array]) -> tuple[Array, Array]:
        """Slopes across the axis, of rays and of their opposites.

        Slopes weigh edges, and ignore a background that changes slowly.
        """
        pictures, across = self._pictures, window[1]
        turn = self._sense * np.arctan(across / pictures.distance)
        asked = np.stack([self._middles[:, None] + turn, self._middles[:, None] + math.pi + turn])
        if self._is_closed:
            asked = (asked - self._angles[0]) % (2 * math.pi) + self._angles[0]
        is_known = (asked >= self._angles[0] - self._beyond) & (asked <= self._angles[-1] + self._beyond)
        is_known = is_known[0] & is_known[1, :, ::-1]
        before = np.clip(np.searchsorted(self._angles, asked) - 1, 0, len(self._angles) - 2)
        share = ((asked - self._angles[before]) / np.diff(self._angles)[before])[..., None].astype(np.float32)
        needed: Any
        views = np.stack([before, before + 1]) % len(pictures.angles)
        is_needed = np.bincount(views.ravel(), minlength=len(pictures.angles)) > 0
        needed, places = np.flatnonzero(is_needed), np.cumsum(is_needed)[views] - 1
        if 2 * len(needed) > len(pictures.angles):  # Picking them would take longer than sampling the rest.
            needed, places = slice(None), views
        turned = self._upright(needed, offset, tilt, window).reshape(-1, len(window[0]))
        first, between = turned.take(places * len(across) + np.arange(len(across)), 0)
        between -= first
        between *= share
        between += first
        one, twin = between
        kept = is_known[:, 1:] & is_known[:, :-1]
        return np.diff(one, axis=1)[kept], np.diff(twin[:, ::-1], axis=1)[kept]

    def mismatch(self, offset: float, tilt: float = 0.0) -> float:
        """0 for equal rays, and 1 for unrelated ones, or where there is nothing to compare."""
        one, twin = self.pairs(offset, tilt, self.window(offset, tilt))
        spread = float(np.mean(one**2 + twin**2)) if one.size > 2 else 0.0
        # Air agrees with air at any offset, so the difference counts against the contrast.
        return float(np.mean((one - twin) ** 2)) / spread if spread > 1e-3 * self._contrast else 1.0

    def search(self, tilt: float = 0.0) -> float:
        """Return the best of all offsets. Only a full turn can have its axis near the detector's edge."""
        reach = (0.45 if self._is_closed else 0.33) * self._values.shape[2]
        offsets = np.linspace(-reach, reach, 2 * math.ceil(1.5 * reach / self._width) + 1)
        evidence = self._agreement(offsets, tilt)
        if self._is_closed:
            # A stripe or a centred wall is its own mirror image, so what moves is also compared by itself.
            values = self._pictures.values
            moving = self._pictures._replace(values=values - values.mean(0))
            evidence += OppositeRays(moving, self._width, self._sense)._agreement(offsets, tilt) / 2
        return float(offsets[evidence.argmax()])

    def _agreement(self, offsets: Array, tilt: float) -> Array:
        """Return Fisher's z of the correlation at each offset, times the root of the window's width.

        Near an edge few rays are compared, and may agree by chance.
        """
        correlations = np.clip([1 - self.mismatch(offset, tilt) for offset in offsets], -0.99, 0.99)
        return np.arctanh(correlations) * np.sqrt([self.window(offset, tilt)[1][-1] for offset in offsets])

    def curve(self, offset: float, reach: float) -> Curve:
        """Return how far the rays disagree at the offsets within `reach`, all compared over one window."""
        count = math.ceil(1.5 * reach / self._width)
        offsets = offset + reach * np.linspace(-1, 1, 2 * count + 1)
        # A window that lost half of its width to the trials would hold too little.
        room = (self._values.shape[2] - 1) / 2 - abs(offset)
        window = self.window(abs(offset) + min(reach, room / 2), 0.0)
        squares = []
        for trial in offsets:
            one, twin = self.pairs(trial, 0.0, window)
            differences = (
                np.square(one - twin - np.mean(one - twin), dtype=float).ravel() if one.size else np.ones(1)
            )
            squares.append([part.sum() for part in np.array_split(differences, _BLOCKS)])
        return Curve(offsets, np.array(squares))

    def fit(
        self, offset: float, tilt: float, finds_tilt: bool, finds_offset: bool = True
    ) -> tuple[float, float, Array]:
        """Return the nearest offset and tilt of least mismatch, and the standard errors of both."""
        window, start, free = (
            self.window(offset, tilt),
            np.array([offset, tilt], float),
            np.array([finds_offset, finds_tilt]),
        )
        # In these units, each moves the detector's edge by about the smoothing's width.
        units = self._width * np.array([1, math.degrees(2 / max(self._values.shape[1:]))])

        def placed(change: Array) -> Array:
            guess = start.copy()
            guess[free] += change * units[free]
            return guess

        def differences(change: Array) -> Array:
            one, twin = self.pairs(placed(change)[0], placed(change)[1], window)
            return (one - twin - np.mean(one - twin)).ravel().astype(np.float64)

        def jacobian(change: Array) -> Array:
            return np.column_stack(
                [
                    (differences(change + step) - differences(change - step)) / 0.4
                    for step in 0.2 * np.eye(len(change))
                ]
            )

        found = scipy.optimize.least_squares(
            differences, np.zeros(free.sum()), jacobian, xtol=1e-2, ftol=1e-5, gtol=None, max_nfev=12
        )
        # Smoothing makes about six neighbouring differences one.
        variances, errors = (
            6 * np.mean(found.fun**2) * np.diag(np.linalg.pinv(found.jac.T @ found.jac)),
            np.zeros(2),
        )
        errors[free] = np.where(variances > 0, np.sqrt(np.abs(variances)), np.inf)
        offset, tilt = placed(found.x).tolist()
        return offset, tilt, units * errors
