"""How far a PSF throws its light."""

from __future__ import annotations

import numpy as np

from ...base.arguments import Array, Shape

#: The scene is solved for as far beyond the frame as this share of the light comes from. Pixels further out
#: show so faintly that they would take many passes, and their mirror image serves.
MARGIN_LIGHT = 0.99


def reach_of(psfs: Array, axes: int, share: float) -> Shape:
    """Return for each of the last `axes` the distance from n // 2 that holds
    this share of every PSF's light.
    """
    light = np.abs(psfs).reshape(-1, *psfs.shape[-axes:]).astype(np.float64)
    reaches = []
    for axis, size in enumerate(light.shape[1:], 1):
        along = light.sum(tuple(other for other in range(1, axes + 1) if other != axis))
        is_within = np.abs(np.arange(size) - size // 2)[:, None] <= np.arange(size // 2 + 1)
        held = along @ is_within
        reaches.append(int(np.argmax((held >= share * held[:, -1:]).all(0))))
    return tuple(reaches)
