"""Exact projections of ellipsoids, on a detector that may be shifted and tilted;
and scanners' files of them.
"""

import numpy as np
import tifffile
from cone_oracles import ball, circle, rays

from imsolve.scans import ConeScan, Scan

PHOTONS = 1e4
SOURCE, DETECTOR, PITCH = 150.0, 300.0, 2.0  # A pixel is 1 at the axis.
#: (centre as x, y, z; half-axes; attenuation), for a field of 40.
BALLS = [((0, 0, 0), 16, 0.02), ((6, 4, 5), 4, 0.04), ((-7, 2, -6), 3.5, 0.05), ((1, -8, 0), 3, 0.04)]


def projections(parts, angles, shape, source=SOURCE, offset=0.0, tilt=0.0, rise=0.0):
    """`offset` and `rise` move the detector, in pixels.

    With a positive `tilt`, in degrees, the axis moves to higher bins in higher rows.
    """
    vectors = circle(angles, PITCH, source, 2 * source).reshape(-1, 4, 3)
    sin, cos = np.sin(np.deg2rad(tilt)), np.cos(np.deg2rad(tilt))
    vectors[:, 2:] = np.array([[cos, sin], [-sin, cos]]) @ vectors[:, 2:]
    vectors[:, 1] += offset * vectors[:, 2] + rise * vectors[:, 3]
    return along(parts, vectors.reshape(-1, 12), shape, source)


def along(parts, vectors, shape, source=SOURCE):
    """Return any path's line integrals. Rays start `source` further on, which keeps float32 exact."""
    start, ways = rays(vectors, shape)
    near, ways, total = (start + source * ways).astype(np.float32), ways.astype(np.float32), 0
    for centre, axes, attenuation in parts:
        place, way = (near - np.float32(centre)) / np.float32(axes), ways / np.float32(axes)
        a, b, c = (np.einsum("...i,...i", *pair) for pair in ((way, way), (place, way), (place, place)))
        total = total + attenuation * 2 * np.sqrt(np.maximum(b * b - a * (c - 1), 0)) / a
    return total


def truth(shape, parts=BALLS):
    return sum(attenuation * ball(shape, radius, centre) for centre, radius, attenuation in parts)


def noisy(integrals, photons, seed=0):
    return np.random.default_rng(seed).poisson(photons * np.exp(-integrals)).astype(np.uint16)


def random_object(kind, reach, random):
    outer = {
        "balls": [],
        "body": [((0, 0, 0), (reach, 0.8 * reach, reach), 0.6 / reach)],
        "long": [((1, 2, 0), (0.9 * reach, 0.8 * reach, 1e4), 0.6 / reach)],
        "wide": [((0, 0, 0), (2.4 * reach, 1.9 * reach, 2.4 * reach), 0.3 / reach)],
    }[kind]
    places, radii = (
        random.uniform(-0.5, 0.5, (6, 3)) * reach * (1, 1, 1.4),
        random.uniform(0.1, 0.22, 6) * reach,
    )
    return outer + [(place, radius, 1.5 / reach) for place, radius in zip(places, radii, strict=True)]


def write_maker(folder, maker, extra="", views=48, side=40, white=50000, offset=0.0, tilt=0.0):
    """A scan of `BALLS`, with the first view taken again at the end. Returns its file of settings."""
    folder.mkdir(exist_ok=True)
    step, voxel = 360 / views, PITCH * SOURCE / DETECTOR
    name, pattern, text = {
        "nikon": (
            "scan.xtekct",
            "scan_{:04}.tif",
            f"[XTekCT]\nName=scan\nInputSeparator=_\nSrcToObject={SOURCE}\nSrcToDetector={DETECTOR}\n"
            f"DetectorPixelsX={side}\nDetectorPixelsY={side}\nDetectorPixelSizeX={PITCH}\n"
            f"DetectorPixelSizeY={PITCH}\nUnits=mm\nProjections={views}\nInitialAngle=0\n"
            f"AngularStep={step}\nWhiteLevel={white}\n",
        ),
        "bruker": (
            "scan_.log",
            "scan_{:08}.tif",
            f"[System]\nScanner=SkyScan1272\nCamera Pixel Size (um)={500 * PITCH}\n[Acquisition]\n"
            f"Filename Prefix=scan_\nNumber of Files= {views + 1}\nNumber of Rows= {side}\n"
            f"Number of Columns= {side}\nCamera binning=2x2\nObject to Source (mm)={SOURCE}\n"
            f"Camera to Source (mm)={DETECTOR}\nImage Pixel Size (um)={1000 * voxel}\n"
            f"Rotation Step (deg)={step}\nReference Intensity={white}\n",
        ),
        "phoenix": (
            "my scan.pca",
            "my scan{:05}.tif",
            f"[Geometry]\nFDD={DETECTOR}\nFOD={SOURCE}\nVoxelSizeX={voxel}\nVoxelSizeY={voxel}\n"
            f"[CT]\nNumberImages={views}\nRotationSector=360\n[CalibValue]\nNumberImages=18\n"
            f"[Image]\nDimX={side}\nDimY={side}\nFreeRay={white}\n"
            f"[Detector]\nPixelsizeX={PITCH / 2}\nPixelsizeY={PITCH / 2}\nBinning=1\n",
        ),
    }[maker]
    (folder / name).write_bytes((text + extra).replace("\n", "\r\n").encode())
    for number, picture in enumerate(
        noisy(
            projections(BALLS, np.deg2rad(step * np.arange(views + 1)), (side, side), SOURCE, offset, tilt),
            white,
        ),
        1,
    ):
        tifffile.imwrite(folder / pattern.format(number), picture[:, ::-1] if maker == "nikon" else picture)
    return folder / name


def misaligned(beam, arc, views, kind, seed, side=112):
    """The scan, and its true (offset, tilt, sense)."""
    random = np.random.default_rng(seed)
    offset, tilt, sense = random.uniform(-20, 20), random.uniform(-3, 3), (1, -1)[seed % 2]
    angles, source = (
        np.deg2rad(np.arange(views) * arc / views) + random.uniform(0, 6),
        1e6 if beam == "parallel" else random.uniform(3, 8) * side,
    )
    parts = random_object(kind, side / 2 - 22, random)
    shape = (1, side) if beam == "fan" else (side, side)
    values = -np.log(
        noisy(
            projections(parts, sense * angles, shape, source, offset, tilt * (beam != "fan")), PHOTONS, seed
        )
        / PHOTONS
    )
    if beam == "cone":
        return ConeScan(values, angles, PITCH, source, 2 * source), (offset, tilt, sense)
    return Scan(values.swapaxes(0, 1), angles, PITCH, *[source, 2 * source] * (beam == "fan")), (
        offset,
        tilt,
        sense,
    )
