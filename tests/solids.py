"""Exact path lengths through ellipsoids, upright cylinders and plates. They share no code with the product.

A solid is a row of ten numbers: its kind, its material, its density, its centre (x, y, z), its three half
axes, and the angle by which it is turned about z. Solids add up, so a negative density makes a hole.
"""

import numba
import numpy as np

ELLIPSOID, PLATE = 0, 1
ENDLESS = 1e5


def ball(at, radius, density, material=0):
    return ELLIPSOID, material, density, *at, radius, radius, radius, 0


def rod(x, y, radius, density, flatness=1.0, turn=0.0):
    return ELLIPSOID, 0, density, x, y, 0, radius, flatness * radius, ENDLESS, turn


def plate(x, y, length, thickness, density, turn):
    return PLATE, 0, density, x, y, 0, length / 2, thickness / 2, ENDLESS, turn


@numba.njit(fastmath=True, inline="always")
def _local(solid, x, y, z):
    """Return a direction in the frame in which the solid is the unit ball or the unit square."""
    sin, cos = np.sin(solid[9]), np.cos(solid[9])
    return (x * cos + y * sin) / solid[6], (y * cos - x * sin) / solid[7], z / solid[8]


@numba.njit(fastmath=True)
def path_lengths(solids, vectors, rows, bins):
    """Return (materials, views, rows, bins). A view is a source, a detector's middle, and two steps."""
    lengths = np.zeros((2, len(vectors), rows, bins), np.float32)
    for view in range(len(vectors)):
        source, middle, across, up = vectors[view]
        normal = np.cross(across, up)
        for solid in solids:
            # Only the pixels near the solid's shadow are visited.
            way = solid[3:6] - source
            scale = np.sum((middle - source) * normal) / np.sum(way * normal)
            shadow = source + scale * way - middle
            reach = np.hypot(solid[6], solid[7]) if solid[0] == PLATE else solid[6]
            size = 1.15 * scale * reach / np.sqrt(np.sum(across**2)) + 2
            size += 0.06 * rows * np.sqrt(np.sum(up**2) / np.sum(across**2)) if solid[8] == ENDLESS else 0
            size = ENDLESS if reach > 0.3 * np.sqrt(np.sum(way**2)) else size
            height = 1.15 * scale * solid[8] / np.sqrt(np.sum(up**2)) + 2
            column = np.sum(shadow * across) / np.sum(across**2) + (bins - 1) / 2
            row = np.sum(shadow * up) / np.sum(up**2) + (rows - 1) / 2
            sx, sy, sz = _local(solid, -way[0], -way[1], -way[2])
            mx, my, mz = _local(solid, middle[0] - solid[3], middle[1] - solid[4], middle[2] - solid[5])
            ux, uy, uz = _local(solid, across[0], across[1], across[2])
            vx, vy, vz = _local(solid, up[0], up[1], up[2])
            beam = middle - source
            for i in range(int(max(row - height, 0)), int(min(row + height + 1, rows))):
                v = i - (rows - 1) / 2
                for j in range(int(max(column - size, 0)), int(min(column + size + 1, bins))):
                    u = j - (bins - 1) / 2
                    x, y, z = mx + u * ux + v * vx, my + u * uy + v * vy, mz + u * uz + v * vz
                    dx, dy, dz = x - sx, y - sy, z - sz
                    if solid[0] == ELLIPSOID:
                        a, b = dx * dx + dy * dy + dz * dz, x * dx + y * dy + z * dz
                        share = 2 * np.sqrt(max(b * b - a * (x * x + y * y + z * z - 1), 0)) / a
                    else:
                        ex, ey = abs(1 / (dx + 1e-30)), abs(1 / (dy + 1e-30))
                        tx, ty = -x / (dx + 1e-30), -y / (dy + 1e-30)
                        share = max(min(tx + ex, ty + ey) - max(tx - ex, ty - ey), 0)
                    if share > 0:
                        squares = 0.0
                        for axis in range(3):
                            squares += (beam[axis] + u * across[axis] + v * up[axis]) ** 2
                        lengths[int(solid[1]), view, i, j] += solid[2] * share * np.sqrt(squares)
    return lengths


@numba.njit(fastmath=True)
def densities(solids, depth, side):
    """Return each voxel's mean over 27 points, with x along the columns and y against the rows."""
    volume = np.zeros((depth, side, side))
    for solid in solids:
        reach, height = np.hypot(solid[6], solid[7]) + 1, solid[8] + 1
        column, row, level = solid[3] + (side - 1) / 2, (side - 1) / 2 - solid[4], solid[5] + (depth - 1) / 2
        ax, ay, _ = _local(solid, 1.0, 0.0, 0.0)
        bx, by, _ = _local(solid, 0.0, -1.0, 0.0)
        for k in range(3 * int(max(level - height, 0)), 3 * int(min(level + height + 1, depth))):
            z = ((k - 1) / 3 - level) / solid[8]
            for i in range(3 * int(max(row - reach, 0)), 3 * int(min(row + reach + 1, side))):
                for j in range(3 * int(max(column - reach, 0)), 3 * int(min(column + reach + 1, side))):
                    right, down = (j - 1) / 3 - column, (i - 1) / 3 - row
                    x, y = right * ax + down * bx, right * ay + down * by
                    if (x * x + y * y + z * z if solid[0] == ELLIPSOID else max(abs(x), abs(y))) < 1:
                        volume[k // 3, i // 3, j // 3] += solid[2] / 27
    return volume
