"""PET with attenuation and background: MLEM and OSEM; and with a prior, PDHG and diagonal SPDHG."""

from __future__ import annotations

import argparse
from typing import Any

import numpy as np
import scipy.io
from report import show, show_sa_curve

import imsolve
from imsolve.data import pet_scan
from imsolve.losses import EmissionPoisson
from imsolve.operators import ParallelBeam
from imsolve.priors import TV, NonNegative, RelativeDifference
from imsolve.scans import Scan, choose_tv_weight, find_offset, line_integrals
from imsolve.solvers import OSEM, SPDHG, DiagonalPreconditioner


def transmission(options: argparse.Namespace) -> None:
    """The map of attenuation.

    The two scans differ in length, so the blank is scaled on the air at the sides.
    """
    counts, blank = (
        np.asarray(scipy.io.loadmat(path)["test"], np.float32).T for path in options.transmission
    )
    air = np.s_[:, np.r_[:12, -12:0]]
    b, weights = line_integrals(counts, blank * counts[air].sum() / blank[air].sum())
    angles = np.arange(len(b)) * np.pi / len(b)
    offset = find_offset(Scan(b, angles, 0.3375)) or 0.0
    A = ParallelBeam((128, 128), angles, b.shape[1], 0.3375, 0.42, offset)
    show_sa_curve(A, [1, 2, 4, 12, 24, 48], "pet_transmission")
    priors = [TV(choose_tv_weight(A, b, weights, loss="poisson")), NonNegative()]
    shared: dict[str, Any] = {"images": {"FBP": A.fbp(b, "hann")}, "weights": weights, "loss": "poisson"}
    show(imsolve.compare(A, b, priors, ["pdhg", "auto"], options.epochs, **shared), "pet_transmission")


def compare(options: argparse.Namespace) -> None:
    if options.transmission:
        return transmission(options)
    A, counts, background, truth = pet_scan(options.size, counts=options.counts)
    show_sa_curve(A, [1, 2, 5, 10, 20, 60], "pet")
    prior = (
        RelativeDifference(options.weight) if options.prior == "relative-difference" else TV(options.weight)
    )
    solvers = {
        "MLEM": {"solver": OSEM(1), "priors": ()},
        "OSEM": {"solver": OSEM(options.subsets), "priors": ()},
        "PDHG": SPDHG(1, preconditioner=DiagonalPreconditioner()),
        "SPDHG": SPDHG(options.subsets, preconditioner=DiagonalPreconditioner()),
    }
    loss = EmissionPoisson(background)
    return show(
        imsolve.compare(A, counts, [prior, NonNegative()], solvers, options.epochs, truth, loss=loss), "pet"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--subsets", type=int, default=15, help="minibatches of views (default 15)")
    parser.add_argument("--epochs", type=int, default=25, help="passes for each solver (default 25)")
    parser.add_argument("--size", type=int, default=128, help="the image's side in pixels")
    parser.add_argument("--counts", type=float, default=1e6)
    parser.add_argument("--prior", choices=("tv", "relative-difference"), default="tv")
    parser.add_argument("--weight", type=float, default=1.5)
    parser.add_argument(
        "--transmission", nargs=2, metavar=("SCAN.mat", "BLANK.mat"), help="MIRT's measured transmission scan"
    )
    try:
        compare(parser.parse_args())
    except (ValueError, OSError) as error:
        parser.exit(1, f"error: {error}\n")
