"""Radial MRI with TV: gridding, CG-SENSE, FISTA, and what `auto` chooses.

The coil maps come from the data.
"""

from __future__ import annotations

import argparse
from typing import Any

import numpy as np
from report import show, show_sa_curve

import imsolve
from imsolve.data import coil_maps, head_slice, read_cfl
from imsolve.operators import FFT, NUFFT, Sense
from imsolve.priors import TV

CALIBRATION = 24  # So many samples across the middle of k-space are dense enough to be put on a grid.


def simulated(size: int, spokes: int) -> tuple[Any, Any, Any]:
    """Return the k-space of a head in eight coils, its golden-angle spokes, and the head."""
    angles, radii = np.arange(spokes) * np.pi * (5**0.5 - 1) / 2, np.arange(-size, size) / 2
    points = radii[:, None] * np.stack([np.sin(angles), np.cos(angles)], -1)[:, None]
    y, x = np.indices((size, size)) / size - 0.5
    maps = 1 / (x + 1j * y - 0.8 * np.exp(2j * np.pi * np.arange(8) / 8)[:, None, None])
    truth = np.minimum(head_slice(size), 1.6) / 1.6
    kspace = Sense.non_cartesian(np.complex64(maps / np.linalg.norm(maps, axis=0)), points)(truth)
    noise = np.random.default_rng(0).normal(0, 0.01, (*kspace.shape, 2)) @ [1, 1j]
    return np.complex64(kspace + noise), points, truth


def maps_from(kspace: Any, points: Any, size: int) -> Any:
    """Fit a coarse image for each coil to the middle of k-space, and calibrate on those."""
    is_central = np.abs(points).max(-1) < CALIBRATION / 2
    coarse = NUFFT((CALIBRATION,) * 2, points[is_central])
    images = imsolve.solve(coarse, kspace[:, is_central], solver="cgls", epochs=30).x
    before = size // 2 - CALIBRATION // 2
    return coil_maps(
        np.pad(FFT(coarse.in_shape)(images), [(0, 0), *[(before, size - CALIBRATION - before)] * 2])
    )


def compare(options: argparse.Namespace) -> None:
    if options.cfl:
        kspace, points, truth = (
            read_cfl(options.cfl[0], coils=True),
            read_cfl(options.cfl[1]).real[..., 1::-1],
            None,
        )
        if kspace.shape[1:] != points.shape[:-1]:
            raise ValueError(
                f"the k-space of {kspace.shape} must be (coils, ...) for points of {points.shape}"
            )
        size = 2 * round(np.abs(points).max())
    else:
        size = options.size
        kspace, points, truth = simulated(size, options.spokes)
    A = Sense.non_cartesian(maps_from(kspace, points, size), points)
    show_sa_curve(A, [1, 2, 4, 8], "mri_radial")
    gridded = A.adjoint(kspace * np.maximum(np.linalg.norm(points, axis=-1), 0.25))
    gridded *= np.vdot(A(gridded), kspace) / np.linalg.norm(A(gridded)) ** 2
    solvers = {"CG-SENSE": {"solver": "cgls", "priors": ()}, "FISTA": "fista", "auto": "auto"}
    prior = TV(options.tv * float(np.abs(gridded).max()))
    show(
        imsolve.compare(A, kspace, prior, solvers, options.epochs, truth, images={"Gridding": gridded}),
        "mri_radial",
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--cfl", nargs=2, metavar=("KSPACE", "TRAJECTORY"), help="BART's (default: a simulated scan)"
    )
    parser.add_argument("--size", type=int, default=128, help="the simulated image's side in pixels")
    parser.add_argument("--spokes", type=int, default=48, help="of the simulated scan")
    parser.add_argument("--epochs", type=int, default=20, help="passes for each solver (default 20)")
    parser.add_argument(
        "--tv", type=float, default=0.004, metavar="WEIGHT", help="for an image whose peak is one"
    )
    try:
        compare(parser.parse_args())
    except (ValueError, OSError) as error:
        parser.exit(1, f"error: {error}\n")
