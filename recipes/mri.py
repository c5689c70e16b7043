"""Parallel MRI with TV: zero filling, CG-SENSE, FISTA, ADMM, and SPDHG over coils."""

from __future__ import annotations

import argparse
from typing import Any

import numpy as np
from report import named, show, show_sa_curve

import imsolve
from imsolve.data import coil_maps, mri_scan
from imsolve.operators import Sense
from imsolve.priors import TV


def measured(path: str) -> tuple[Sense, Any]:
    stored = np.load(path, allow_pickle=False)
    kspace: Any = (
        stored
        if isinstance(stored, np.ndarray)
        else stored["kspace" if "kspace" in stored else stored.files[0]]
    )
    if not np.iscomplexobj(kspace) or kspace.ndim < 3:
        raise ValueError(
            f"{path} must hold centred, complex k-space of (coils, ...), with zeros where it was not sampled"
        )
    A = Sense(coil_maps(kspace), (kspace != 0).any(0))
    return A, kspace / np.abs(A.adjoint(kspace)).max()


def compare(options: argparse.Namespace) -> None:
    A, kspace, truth = (*measured(options.kspace), None) if options.kspace else mri_scan(options.size)
    show_sa_curve(A, [1, 2, 4, 8, 16, 32], "mri")
    solvers = {"CG-SENSE": {"solver": "cgls", "priors": ()}, **named("FISTA", "ADMM", "SPDHG")}
    images, subsets = {"Zero-filled": A.adjoint(kspace)}, min(options.subsets, A.row_count)
    show(
        imsolve.compare(
            A, kspace, TV(options.tv), solvers, options.epochs, truth, images=images, subsets=subsets
        ),
        "mri",
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--kspace", metavar="FILE", help=".npy or .npz of (coils, ...) (default: a simulated scan)"
    )
    parser.add_argument("--subsets", type=int, default=4, help="minibatches of coils (default 4)")
    parser.add_argument("--epochs", type=int, default=30, help="passes for each solver (default 30)")
    parser.add_argument("--size", type=int, default=192, help="the simulated image's side in pixels")
    parser.add_argument(
        "--tv", type=float, default=0.004, metavar="WEIGHT", help="for an image whose peak is about one"
    )
    try:
        compare(parser.parse_args())
    except (ValueError, OSError) as error:
        parser.exit(1, f"error: {error}\n")
