"""Independent answers for the cone beam, and random geometries."""

import numpy as np
from scipy.spatial.transform import Rotation

from imsolve.operators import ConeBeam


def ball(shape, radius, centre=(0, 0, 0), voxel=1.0):
    """With its surface voxels partly filled. `centre` is (x, y, z)."""
    z, y, x = (
        (np.arange(size) - (size - 1) / 2) * step
        for size, step in zip(shape, np.broadcast_to(voxel, 3), strict=True)
    )
    distance = np.sqrt(
        (z[:, None, None] - centre[2]) ** 2 + (-y[:, None] - centre[1]) ** 2 + (x - centre[0]) ** 2
    )
    return np.clip((radius - distance) / np.mean(voxel) + 0.5, 0, 1).astype(np.float32)


def rays(vectors, detector_shape):
    """The sources, and the unit directions as (views, rows, columns, 3)."""
    source, middle, column, row = np.asarray(vectors).reshape(-1, 4, 1, 1, 3).transpose(1, 0, 2, 3, 4)
    rows, columns = (np.arange(size) - (size - 1) / 2 for size in detector_shape)
    ways = middle + rows[:, None, None] * row + columns[:, None] * column - source
    return source, ways / np.linalg.norm(ways, axis=-1, keepdims=True)


def ball_chords(vectors, detector_shape, radius, centre=(0, 0, 0)):
    source, ways = rays(vectors, detector_shape)
    return 2 * np.sqrt(np.maximum(radius**2 - np.square(np.cross(centre - source, ways)).sum(-1), 0))


def circle(angles, spacing, source_origin, source_detector, offset=(0, 0)):
    """The documented convention, written out."""
    sin, cos, zero = np.sin(angles), np.cos(angles), 0 * np.asarray(angles)
    outward, along, up = (
        np.stack([sin, -cos, zero], 1),
        np.stack([cos, sin, zero], 1),
        np.stack([zero, zero, zero + 1], 1),
    )
    middle = (source_origin - source_detector) * outward + offset[0] * up + offset[1] * along
    return np.hstack([source_origin * outward, middle, spacing * along, spacing * up])


def random_scan(seed, largest=40):
    """Odd sizes, near sources, and pixels from a twelfth of a voxel to five voxels; of every kind of
    trajectory.
    """
    random = np.random.default_rng(seed)
    shape, detector = random.integers(1, largest, 3), random.integers(1, largest, 2)
    voxel = random.uniform(0.7, 1.4, 3) if seed % 3 == 0 else np.ones(3)
    radius = np.hypot(*(shape * voxel)[1:]) / 2 * random.choice([1.02, 1.5, 6]) + 0.1
    angles = random.uniform(0, 6.3, 4) if seed % 5 else np.arange(4) * np.pi / 4
    vectors = circle(angles, 1, radius, radius * random.uniform(1, 3)).reshape(-1, 4, 3)
    vectors[:, 2:] *= np.exp(random.uniform(-1.8, 1.6, (2, 1))) * random.choice([-1, 1], (4, 2, 1))
    vectors[:, 1] += (random.uniform(-0.3, 0.3, (2, 1)) * detector[::-1, None] * vectors[:, 2:]).sum(1)
    if seed % 4 == 1:  # A helix, with a detector that is sheared and turned about z.
        vectors[:, :2, 2] += random.uniform(-0.4, 0.4, (4, 1)) * shape[0] * voxel[0]
        vectors[:, 2] += random.normal(0, 0.1, (4, 3)) * np.linalg.norm(vectors[0, 2])
    if seed % 4 == 3:  # Any direction at all.
        vectors[:, :2] *= np.linalg.norm(shape * voxel) / 2 / radius + 1
        vectors = np.stack([Rotation.from_rotvec(random.normal(size=3)).apply(view) for view in vectors])
    return ConeBeam.from_vectors(shape, vectors.reshape(-1, 12), detector, voxel)
