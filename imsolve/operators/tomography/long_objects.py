"""Objects that go on beyond the volume's first or last slice.

A ray that leaves the volume through an end still meets the object. A solver can only put that attenuation
into the end slices, which then come out bright.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from ...base.arguments import Rows
from .cone_geometry import ConeGeometry

if TYPE_CHECKING:
    from torch import Tensor

_SAMPLES = 16  # Views and columns that are looked at.
_CLIPPED = 0.75  # Of its way across the volume's width, a clipped ray has less than this inside.
_LEAST_EXCESS, _LEAST_DENSITY = 1.3, 0.1


def _spread(count: int) -> Rows:
    return np.unique(np.linspace(0, count - 1, _SAMPLES).round().astype(np.int64))


def missing_slices(geometry: ConeGeometry) -> tuple[int, int]:
    """Return how many slices the rays cross below the volume and above it, within its width."""
    rows, columns = geometry.detector_shape
    ways, enters, leaves = geometry.crossings(
        np.arange(len(geometry)), np.array([0, rows - 1]), np.arange(columns), 0.5
    )
    enters, leaves = enters[..., 1:].max(-1), leaves[..., 1:].min(-1)
    heights = [
        (geometry.rays[:, 0, 0, None, None] + t * ways[..., 0])[enters < leaves] for t in (enters, leaves)
    ]
    if not heights[0].size:
        return 0, 0
    depth, most = (
        geometry.volume_shape[0],
        4 * max(geometry.volume_shape),
    )  # A ray along z never leaves the width.
    below, above = -np.min(heights), np.max(heights) - (depth - 1)
    return math.ceil(min(max(below, 0), most)), math.ceil(min(max(above, 0), most))


def reaches_beyond(geometry: ConeGeometry, projections: Tensor) -> bool:
    """Return whether the rays that an end clips are dimmed much more than their short way inside can explain.

    Their mean attenuation for each unit of that way is held against that of the nearest rays that are whole.
    """
    (rows, count), views = geometry.detector_shape, _spread(len(geometry))
    columns = np.arange(0, count, max(count // (4 * _SAMPLES), 1))
    ways, enters, leaves = geometry.crossings(views, np.arange(rows), columns)
    speeds = np.linalg.norm(ways * geometry.voxel_size, axis=-1)
    near, far = enters[..., 1:].max(-1), leaves[..., 1:].min(-1)
    across, inside = (
        np.maximum(far - near, 0) * speeds,
        np.maximum(leaves.min(-1) - enters.max(-1), 0) * speeds,
    )
    stack = projections.detach().reshape(-1, *projections.shape[-3:])
    values = np.nan_to_num(stack[:, views][..., columns].mean(0).tolist())
    is_whole = (across > 0) & (inside > 0.999 * across)
    # Where each ray is, midway across, in slices from the volume's middle.
    heights = (
        geometry.rays[views, 0, 0, None, None]
        + np.minimum(near + far, 1e9) / 2 * ways[..., 0]
        - (geometry.volume_shape[0] - 1) / 2
    )
    for sign in (-1, 1) if is_whole.any() else ():
        outward = sign * heights
        is_clipped = (inside < _CLIPPED * across) & (outward > 0)
        is_nearest = is_whole & (outward >= np.quantile(outward[is_whole], 0.85))
        density = values[is_nearest].sum() / inside[is_nearest].sum()
        is_filled = density > _LEAST_DENSITY * values[is_whole].sum() / inside[is_whole].sum() > 0
        # Noise in the rays that miss the volume adds up to little beside what they would meet in a long
        # object.
        explained = density * (_LEAST_EXCESS * inside[is_clipped].sum() + 0.05 * across[is_clipped].sum())
        if is_filled and is_clipped.any() and values[is_clipped].sum() > explained:
            return True
    return False
