"""Exact projections of ellipsoids along a helix and in laminography, and the files that hold them.

The vectors are written out here from the documented conventions, with none of imsolve's code.
"""

import h5py
import numpy as np
from cone_oracles import circle
from ellipsoids import DETECTOR, PITCH, SOURCE, along, noisy
from scipy.spatial.transform import Rotation

PHOTONS = 2e4
LENGTHS = {"source_origin": SOURCE, "source_detector": DETECTOR, "detector_spacing": PITCH}
#: A plate with three inclusions, as (centre, half-axes, attenuation).
PLATE = [
    ((0, 0, 0), (15, 14, 4), 0.03),
    ((5, 4, 1), 2.5, 0.04),
    ((-6, 1, -1), 2, 0.05),
    ((1, -7, 0), 2, 0.04),
]


def helix(degrees, rise):
    """The source and the detector go up by `rise` in each turn, and pass the origin midway."""
    vectors = circle(np.deg2rad(degrees), PITCH, SOURCE, DETECTOR).reshape(-1, 4, 3)
    vectors[:, :2, 2] += (rise * np.abs(degrees - degrees[0]) / 360)[:, None]
    vectors[:, :2, 2] -= vectors[[0, -1], 0, 2].mean()
    return vectors.reshape(-1, 12)


def laminography(degrees, lift, source=SOURCE):
    """The scanner is turned about the detector's rows, so that its source lies `lift` degrees higher."""
    vectors = circle(np.deg2rad(degrees), PITCH, source, 2 * source).reshape(-1, 4, 3)
    turns = (Rotation.from_rotvec(-np.deg2rad(lift) * view[2] / PITCH) for view in vectors)
    return np.stack([turn.apply(view) for turn, view in zip(turns, vectors, strict=True)]).reshape(-1, 12)


def filled(shape, parts, fine=3):
    """Return the ellipsoids' mean attenuation in each voxel of side one."""
    z, y, x = np.meshgrid(
        *((np.arange(fine * side) + 0.5) / fine - side / 2 for side in shape), indexing="ij", sparse=True
    )
    total = 0
    for centre, axes, attenuation in parts:
        places = zip((x, -y, z), centre, np.broadcast_to(axes, 3), strict=True)
        total = total + attenuation * (sum(((place - at) / half) ** 2 for place, at, half in places) < 1)
    return total.reshape([part for side in shape for part in (side, fine)]).mean((1, 3, 5))


def write_scan(path, parts, vectors, degrees, shape, source=SOURCE):
    with h5py.File(path, "w") as file:
        file["exchange/data"] = noisy(along(parts, vectors, shape, source), PHOTONS)
        file["exchange/data_white"], file["exchange/theta"] = np.full((1, *shape), PHOTONS), degrees
    return path
