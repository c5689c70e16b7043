"""A cone-beam scan of a phantom made of ellipsoids, projected exactly."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..base.arguments import Array, finite_number, whole_number
from ..operators import ConeBeam

# Centre (x, y, z) and half axes, over the volume's half side; then the attenuation that it adds, for each
# side.
_ELLIPSOIDS = np.array(
    [
        [0, 0, 0, 0.72, 0.88, 0.8, 4.0],
        [0, 0, 0, 0.65, 0.81, 0.73, -2.0],
        [0.25, 0.05, 0, 0.13, 0.36, 0.3, -1.2],
        [-0.25, 0.05, 0.1, 0.17, 0.3, 0.4, -1.2],
        [0, 0.52, -0.15, 0.2, 0.16, 0.25, 0.6],
        [0, -0.2, 0.45, 0.1, 0.1, 0.1, 1.5],
        [0, -0.15, -0.4, 0.14, 0.08, 0.06, 0.8],
        *([-0.24 + 0.16 * n, -0.55, 0, *[0.07 - 0.014 * n] * 3, 1.5] for n in range(4)),
    ]
)


class PhantomScan(NamedTuple):
    """What `cone_scan` returns.

    Attributes:
        operator: The `ConeBeam`.
        projections: The noisy line integrals.
        truth: The volume.

    Examples:
        >>> from imsolve.data import cone_scan
        >>> cone_scan(16, views=8).projections.shape
        (8, 16, 16)
    """

    operator: ConeBeam
    projections: Array
    truth: Array


def cone_scan(size: int = 96, views: int = 60, photons: float = 1e4, seed: int = 0) -> PhantomScan:
    """Simulate a circular cone-beam scan of ellipsoids, projected exactly, with Poisson noise on the counts.

    Args:
        size: The volume's side. Lengths are in voxels.
        views: The number of views.
        photons: The counts of a ray in air.
        seed: The seed of the random numbers.

    Returns:
        A `PhantomScan` of the operator, the projections and the truth.

    Examples:
        >>> from imsolve.data import cone_scan
        >>> A, projections, truth = cone_scan(16, views=8)
        >>> truth.shape
        (16, 16, 16)
    """
    size, angles = (
        whole_number(size, "size"),
        np.linspace(0, 2 * np.pi, whole_number(views, "views"), endpoint=False),
    )
    operator = ConeBeam(size, angles, size, 2.0, 3 * size, 6 * size)
    along, truth = (np.arange(size) - (size - 1) / 2).astype(np.float32), np.zeros((size,) * 3, np.float32)
    shapes = [(row[:3] * size / 2, row[3:6] * size / 2, row[6] / size) for row in _ELLIPSOIDS]
    for centre, axes, attenuation in shapes:
        x, y, z = (
            ((sign * along - at) / half).astype(np.float32) ** 2
            for sign, at, half in zip((1, -1, 1), centre, axes, strict=True)
        )
        # A voxel on the surface is filled by about the share that lies inside.
        depth = (1 - np.sqrt(z[:, None, None] + y[:, None] + x)) * np.float32(axes.mean())
        truth += np.float32(attenuation) * np.clip(depth + 0.5, 0, 1)
    random, photons = np.random.default_rng(seed), finite_number(photons, "photons", above=0)
    projections = np.empty(operator.out_shape, np.float32)
    for picture, (source, middle, column, row) in zip(
        projections, operator.geometry.vectors.reshape(-1, 4, 3), strict=True
    ):
        ways = middle - source + along[:, None, None] * row + along[:, None] * column
        ways /= np.linalg.norm(ways, axis=-1, keepdims=True)
        integrals = sum(
            attenuation * _chords((source - centre) / axes, ways / axes)
            for centre, axes, attenuation in shapes
        )
        picture[:] = -np.log(np.maximum(random.poisson(photons * np.exp(-integrals)), 0.5) / photons)
    return PhantomScan(operator, projections, truth)


def _chords(start: Array, ways: Array) -> Array:
    """Return the length of the stretch of t for which start + t · way lies in the unit ball."""
    speeds = np.einsum("...i,...i", ways, ways)
    return 2 * np.sqrt(np.maximum((ways @ start) ** 2 - speeds * (start @ start - 1), 0)) / speeds
