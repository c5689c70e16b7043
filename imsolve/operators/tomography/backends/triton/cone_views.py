"""The table that describes a cone beam's views to the kernels, and the kernels' helpers that read it.

Points are (z, y, x) in voxels from the volume's centre, and columns and rows count from the detector's.
A ray is its way W from the source S, and its moment M = S × W (Plücker's coordinates). Both are affine in
the column and the row. No two large numbers then cancel in float32, however far away the source is.
"""

from __future__ import annotations

import numpy as np
import torch
import triton
import triton.language as tl
from torch import Tensor

from .....base.arguments import Shape
from ...geometry import Floats
from .blocks import clamp

# Where each part starts in a view's numbers. A way or a moment is three vectors: its value in the detector's
# centre, and its steps for a column and for a row. The last three parts take (z, y, x, 1) to t, t · column
# and t · row, for the point S + tW.
SOURCE = tl.constexpr(0)
WAY = tl.constexpr(3)
MOMENT = tl.constexpr(12)
DEPTH = tl.constexpr(21)
COLUMN = tl.constexpr(25)
ROW = tl.constexpr(29)
VIEW_SIZE = tl.constexpr(33)
#: A component must be larger by this factor to rule a ray, so that float32 breaks ties as float64 does.
TIE = tl.constexpr(1.000002)


def view_table(rays: Floats, volume_shape: Shape, detector_shape: Shape, device: torch.device) -> Tensor:
    """Return the table for `ConeGeometry.rays`."""
    first, column, row = rays[:, 1:].swapaxes(0, 1)
    source = rays[:, 0] - (np.array(volume_shape) - 1) / 2
    middle = first + (detector_shape[1] - 1) / 2 * column + (detector_shape[0] - 1) / 2 * row
    ways = np.stack([middle, column, row], 1)
    inverse = np.linalg.inv(ways.swapaxes(1, 2))
    matrix = np.concatenate([inverse, -inverse @ source[:, :, None]], 2)
    parts = source, ways, np.cross(source[:, None], ways), matrix
    table = np.hstack([part.reshape(len(rays), -1) for part in parts])
    return torch.from_numpy(np.ascontiguousarray(table, np.float32)).to(device)


@triton.jit
def middle(count):
    """Return the place halfway between the first and the last of so many."""
    return (count - 1) * 0.5


@triton.jit
def of_column(component, column):
    """Return one component of a way or a moment, in the middle row of this column."""
    return tl.load(component) + column * tl.load(component + 3)


@triton.jit
def of_ray(vector, column, row):
    """Return a ray's way or its moment."""
    return (
        of_column(vector, column) + row * tl.load(vector + 6),
        of_column(vector + 1, column) + row * tl.load(vector + 7),
        of_column(vector + 2, column) + row * tl.load(vector + 8),
    )


@triton.jit
def of_point(line, y, x):
    """Return t, t · column or t · row for a point with z = 0."""
    return tl.load(line + 1) * y + tl.load(line + 2) * x + tl.load(line + 3)


@triton.jit
def ruling_axis(z, y, x):
    """Return whether z rules this way, and whether y does where z does not."""
    return tl.abs(z) > tl.maximum(tl.abs(y), tl.abs(x)) * TIE, tl.abs(y) > tl.abs(x) * TIE


@triton.jit
def step_length(view, sizes, column, row):
    """Return a ray's length between two planes of voxels."""
    z, y, x = of_ray(view + WAY, column, row)
    by_z, by_y = ruling_axis(z, y, x)
    ruling = tl.where(by_z, z, tl.where(by_y, y, x))
    z, y, x = z * tl.load(sizes), y * tl.load(sizes + 1), x * tl.load(sizes + 2)
    return tl.sqrt(z * z + y * y + x * x) / tl.abs(ruling)


@triton.jit
def shadow(place, change, t, spread, count):
    """Return the first and the last of `count` columns or rows whose rays may meet a small body.

    Its centre lies at the depth `t` and projects to `place`. Within the body, t varies by at most `spread`,
    and t · (a point's place − `place`) by at most `change`. A body beside the source may meet any ray.
    """
    is_ahead = t > spread
    reach = tl.where(is_ahead, change / tl.where(is_ahead, t - spread, 1.0), 1e9)
    centre = tl.where(is_ahead, place + middle(count), 0.0)
    first = clamp(tl.ceil(centre - reach), 0.0, count * 1.0)
    last = clamp(tl.floor(centre + reach), -1.0, count - 1.0)
    return first.to(tl.int32), tl.where(t > -spread, last.to(tl.int32), -1)
