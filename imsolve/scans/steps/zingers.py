"""Zingers: stray photons that strike the sensor itself, and light up a pixel or two in one view."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...base.arguments import Array
from ...base.noise import noise_of
from ...operators.threads import map_on_threads
from ..angles import are_in_order
from ..counts import LARGEST_LINE_INTEGRAL, filled, is_attenuation
from .base import Block, Step

_LEAST_DEPTH = 0.1  # In the line integral.
_NOISES, _SPREADS = 6, 3
_NEARBY, _OVER_STRUCTURE = 7, 2
_RING = np.array([(view, bin_) for view in (-1, 0, 1) for bin_ in (-1, 0, 1) if view or bin_])


@dataclass(frozen=True)
class Zingers(Step):
    """Give no weight to rays that stray photons have lit up, and fill them in from their neighbours."""

    view_halo = 2

    def apply(self, block: Block) -> Block:
        found = find_zingers(block.sinogram)
        if not are_in_order(block.geometry.angles):
            # Then the views beside a ray show other things, and only the open beam can tell a zinger.
            found &= block.sinogram < -_LEAST_DEPTH
        if not found.any():
            return block
        weights = np.where(found, 0, np.float32(1) if block.weights is None else block.weights)
        return replace(block, sinogram=filled(block.sinogram, ~found), weights=weights)

    def _summary(self, masked: int) -> dict[str, Any] | None:
        return {"count": masked} if masked else None


def find_zingers(sinogram: Array) -> Array:
    """Mark the rays of (..., views, bins) that lie far below nearly all their eight neighbours.

    Far is judged by the noise and by the differences among those neighbours. A real feature goes on into the
    next bins or views.
    """
    found = np.zeros(sinogram.shape, bool)
    if min(sinogram.shape[-2:]) < 3:
        return found
    planes, marks = (array.reshape(-1, *sinogram.shape[-2:]) for array in (sinogram, found))
    map_on_threads(lambda row: _mark_zingers(planes[row], marks[row]), range(len(planes)), sinogram.size)
    return found


def _mark_zingers(plane: Array, marks: Array) -> None:
    some = plane[:: len(plane) // 16 + 1]
    if np.abs(some).max() > LARGEST_LINE_INTEGRAL and not is_attenuation(some):  # Its depths mean nothing.
        return
    views, bins = _dips(plane, _LEAST_DEPTH)
    if not len(views):
        return
    least = max(_LEAST_DEPTH, _NOISES * float(noise_of(np.diff(some, 2), 2)))
    if least > _LEAST_DEPTH:
        views, bins = _dips(plane, least)
    around = (
        _reflected(views[:, None] + _RING[:, 0], len(plane)),
        _reflected(bins[:, None] + _RING[:, 1], plane.shape[1]),
    )
    ring = np.sort(plane[around], axis=1)
    depths = ring[:, 2] - plane[views, bins]
    is_deep = depths > np.maximum(least, _SPREADS * (ring[:, 5] - ring[:, 2]))
    if not is_deep.any():
        return
    # Noise grows in a shadow, as one over the root of the count.
    is_deep &= depths > least * np.exp(np.clip(ring[:, 3] - np.median(plane[::4]), 0, 6) / 2)
    views, bins = views[is_deep], bins[is_deep]
    without = plane.copy()  # Other zingers nearby are no structure.
    without[views, bins] = ring[is_deep, 4]
    is_alone = depths[is_deep] > _OVER_STRUCTURE * _structure(without, views, bins)
    if not is_alone.all():  # No gap in an object is brighter than the open beam.
        is_alone |= plane[views, bins] < min(float(np.percentile(plane[::4], 3)), 0) - least
    marks[views[is_alone], bins[is_alone]] = True


def _reflected(places: Array, count: int) -> Array:
    return count - 1 - np.abs(count - 1 - np.abs(places))


def _dips(plane: Array, depth: float) -> tuple[Array, Array]:
    """Return the views and bins of the rays that lie `depth` below both adjacent views and an adjacent bin.

    A ray that is brighter than the open beam may have another like it in the next view.
    """
    padded, raised = np.pad(plane, 1, "reflect"), plane + np.float32(depth)
    views, bins = (
        (before > raised).astype(np.uint8) + (after > raised)
        for before, after in ((padded[:-2, 1:-1], padded[2:, 1:-1]), (padded[1:-1, :-2], padded[1:-1, 2:]))
    )
    return np.divmod(np.flatnonzero((views + bins > 2) & ((views == 2) | (raised < 0))), plane.shape[1])


def _structure(plane: Array, views: Array, bins: Array) -> Array:
    """Return how sharply the sinogram bends round these rays, apart from themselves.

    A gap in the object may open for one view only, but the parts that form it show beside it.
    """
    reach = np.arange(-_NEARBY - 1, _NEARBY + 2)
    three: Array = np.clip(views[:, None] + np.arange(-1, 2), 0, len(plane) - 1)
    nearby = plane[
        three[..., None],
        np.clip(bins[:, None, None] + reach, 0, plane.shape[1] - 1),
    ]
    bends = np.abs(np.diff(nearby, 2))
    is_own = (three == views[:, None])[..., None]
    bends = np.where(is_own & (np.abs(reach[1:-1]) <= 2), 0, bends).reshape(len(views), 3 * (2 * _NEARBY + 1))
    return np.sort(bends)[:, -4]  # Another zinger would bend it in three places.
