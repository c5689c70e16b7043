"""Find the views that are quarter turns of each other."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from .....base.arguments import Rows
from ...geometry import Geometry

_ALONG_AXIS = 4e-4  # A drift across the image, in pixels, that `rays` may take for none.
_SEAM = 0.1234  # Where one quarter of the circle ends, in radians: at no round angle.


class Symmetry(NamedTuple):
    """View v sees of the image what view `bases[v]` sees of `rot90(image, turns[v])`."""

    bases: Rows
    turns: Rows

    def of(self, views: Rows) -> Symmetry:
        return Symmetry(self.bases[views], self.turns[views])

    @property
    def period(self) -> int | None:
        """How far apart in the list a view and its next turn are, if that is the same for most."""
        order = np.argsort(self.bases, kind="stable")
        gaps = np.bincount(np.diff(order)[np.diff(self.bases[order]) == 0], minlength=1)
        return int(gaps.argmax()) if gaps.max() > 0.4 * len(order) else None


def find_symmetry(geometry: Geometry, tolerance: float) -> Symmetry:
    """Find the views that are quarter turns of each other.

    They match if their rays lie within `tolerance`, as a share of the scan's size.
    """
    own, (rows, columns) = np.arange(len(geometry)), geometry.image_shape
    if rows != columns:
        return Symmetry(own, 0 * own)
    points = np.ascontiguousarray(geometry.vectors).view(np.complex128) * [1, 1, geometry.bins / 2]
    size = np.abs(points).max()
    if not geometry.is_fan:
        points[:, 0] *= size / np.abs(points[:, 0])
    quarters, rests = np.divmod(geometry.angles - _SEAM, math.pi / 2)
    quarters = quarters.astype(np.int64)
    folded = points * np.array([1, -1j, -1, 1j])[quarters % 4, None]
    order = np.argsort(rests)
    starts = np.diff(rests[order], prepend=-np.inf) > tolerance * 2
    bases = own.copy()
    bases[order] = np.minimum.reduceat(order, np.flatnonzero(starts))[np.cumsum(starts) - 1]
    is_regular = ~_has_ray_along_an_axis(geometry)
    matches = (
        (np.abs(folded - folded[bases]).max(axis=1) <= tolerance * size) & is_regular & is_regular[bases]
    )
    bases = np.where(matches, bases, own)
    return Symmetry(bases, (quarters[bases] - quarters) % 4)


def _has_ray_along_an_axis(geometry: Geometry) -> Any:
    """Return whether a ray runs along x or y.

    It may lie on a pixel edge, and the side that it then counts for does not turn with the image.
    """
    first, step = geometry.ray_coefficients()[..., :2].transpose(1, 0, 2)
    with np.errstate(all="ignore"):
        nearest = np.clip(np.nan_to_num(np.round(-first / step)), 0, geometry.bins - 1)
    small, large = np.abs(first + nearest * step), np.abs(first[:, ::-1] + nearest * step[:, ::-1])
    return (small * max(geometry.image_shape) < _ALONG_AXIS * large).any(axis=1)
