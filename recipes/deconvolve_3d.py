"""A widefield stack under Poisson noise: Richardson–Lucy, and SPDHG with 3D TV."""

from __future__ import annotations

import argparse
from typing import Any

import numpy as np
import tifffile
from report import show, show_sa_curve

import imsolve
from imsolve.losses import EmissionPoisson
from imsolve.operators import Convolution
from imsolve.priors import TV, NonNegative


def simulated(size: int) -> tuple[Convolution, Any, Any]:
    """Hollow beads, under a Gaussian beam that widens away from its focus."""
    random, places, truth = (
        np.random.default_rng(0),
        np.indices((size,) * 3),
        np.full((size,) * 3, 2.0, np.float32),
    )
    for centre in size / 2 + random.uniform(-0.25, 0.25, (4, 3)) * size * np.array([[0], [0.3], [1], [1]]):
        distance = np.linalg.norm(places - centre[:, None, None, None], axis=0) / size
        truth += 300 * (np.abs(distance - random.uniform(0.1, 0.2)) < 0.025)
    z, y, x = np.indices((15, 15, 15)) - 7
    psf = np.exp(-(x * x + y * y) / (2 + z * z / 2)) / (2 + z * z / 2) * np.exp(-z * z / 30)
    A = Convolution(truth.shape, psf / psf.sum())
    return A, random.poisson(A(truth)).astype(np.float32), truth


def compare(options: argparse.Namespace) -> None:
    if (options.stack is None) != (options.psf is None):
        raise ValueError("give both --stack and --psf, or neither")
    if options.stack:
        counts, psf = (tifffile.imread(path).astype(np.float32) for path in (options.stack, options.psf))
        A, truth = Convolution(counts.shape, psf / psf.sum(), options.boundary), None
    else:
        A, counts, truth = simulated(options.size)
    show_sa_curve(A, [1, 3, 7], "deconvolve_3d")
    solvers = {"Richardson–Lucy": {"solver": "osem", "subsets": 1, "priors": ()}, "auto, with TV": "auto"}
    shared: dict[str, Any] = {"images": {"Blurred": counts}, "loss": EmissionPoisson()}
    show(
        imsolve.compare(A, counts, [TV(options.tv), NonNegative()], solvers, options.epochs, truth, **shared),
        "deconvolve_3d",
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--stack", metavar="FILE.tif", help="counts (default: simulated)")
    parser.add_argument("--psf", metavar="FILE.tif")
    parser.add_argument("--boundary", choices=("reflect", "zero", "wrap"), default="zero", help="for --stack")
    parser.add_argument("--epochs", type=int, default=60, help="passes for each solver (default 60)")
    parser.add_argument("--size", type=int, default=48, help="the simulated stack's side in voxels")
    parser.add_argument("--tv", type=float, default=0.003, metavar="WEIGHT")
    try:
        compare(parser.parse_args())
    except (ValueError, OSError) as error:
        parser.exit(1, f"error: {error}\n")
