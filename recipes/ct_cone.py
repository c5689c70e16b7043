"""Cone-beam CT with 3D TV: FDK, FISTA, Acc-PD-SGD and SPDHG."""

from __future__ import annotations

import argparse
from typing import Any

import numpy as np
import torch
from report import named, show

import imsolve
from imsolve.data import cone_scan
from imsolve.operators import ConeBeam
from imsolve.priors import TV, NonNegative


def measured(options: argparse.Namespace) -> tuple[ConeBeam, np.ndarray]:
    """The operator and the projections of all views, with square blocks of pixels joined."""
    flags = {key: getattr(options, key) for key in ("source_origin", "source_detector", "detector_spacing")}
    # As a fan beam, each detector row is read as it is.
    scan = imsolve.read_scan(options.scan, options.geometry, beam="fan", **flags).binned(options.bin)
    if scan.sinogram.ndim != 3 or scan.source_origin is None or scan.source_detector is None:
        raise ValueError(f"{options.scan} holds one slice; use ct_tv.py")
    rows, spare = divmod(len(scan.sinogram), options.bin)
    b = scan.sinogram[: rows * options.bin].reshape(rows, options.bin, -1, scan.bins).mean(1).swapaxes(0, 1)
    offset = -spare / 2 * scan.detector_spacing / options.bin, scan.detector_offset or 0.0
    distances = scan.source_origin, scan.source_detector
    A = ConeBeam(
        (rows, scan.bins, scan.bins),
        scan.angles,
        b.shape[1:],
        scan.detector_spacing,
        *distances,
        scan.pixel_size,
        offset,
    )
    return A, np.ascontiguousarray(b)


def compare(options: argparse.Namespace) -> None:
    A: Any
    if options.scan is None:
        A, b, truth = cone_scan(options.size)
    else:
        A, b = measured(options)
        if A.extension_for(torch.as_tensor(b)) is not None:  # The object is longer than the volume.
            A = A.extended()[0]
        # A measured scan has no truth, so the FDK of all its views stands in.
        truth, views = A.fdk(b), slice(0, None, options.view_step)
        A, b = A.select(views), b[views]
    weight = options.tv
    if weight is None:  # The noise in a voxel's gradient: the data's, times the length of its column of A.
        point = np.zeros(A.in_shape, np.float32)
        point[tuple(side // 2 for side in A.in_shape)] = 1
        noise = max(
            imsolve.estimate_noise(b), float(b.std()) / max(A.in_shape)
        )  # Voxels miss the finest detail.
        weight = 1.5 * noise * float(np.linalg.norm(A(point)))
    A.partition(options.subsets)  # Refuses too many subsets before any work is done.
    print(f"{' x '.join(map(str, A.in_shape))} voxels, {len(b)} views, {b.size} rays, TV weight {weight:.3g}")

    priors, solvers, start = [TV(weight), NonNegative()], named("FISTA", "Acc-PD-SGD", "SPDHG"), A.fdk(b)
    show(
        imsolve.compare(
            A,
            b,
            priors,
            solvers,
            options.epochs,
            truth,
            images={"FDK": start},
            subsets=options.subsets,
            x0=start,
        ),
        "ct_cone",
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--subsets", type=int, default=10, help="minibatches of views (default 10)")
    parser.add_argument(
        "--epochs", type=int, default=15, help="passes for each solver, from FDK (default 15)"
    )
    parser.add_argument("--size", type=int, default=96, help="the phantom's side in voxels (default 96)")
    parser.add_argument("--tv", type=float, metavar="WEIGHT", help="default: from the noise")
    parser.add_argument("--scan", metavar="FILE", help="a measured cone-beam scan")
    parser.add_argument(
        "--geometry", metavar="FILE.toml", help="for a scan whose file lacks it; or these three:"
    )
    for flag in ("--source-origin", "--source-detector", "--detector-spacing"):
        parser.add_argument(flag, type=float, metavar="LENGTH")
    parser.add_argument("--bin", type=int, default=1, metavar="K", help="join K x K pixels of the scan")
    parser.add_argument(
        "--view-step", type=int, default=1, metavar="K", help="use every K-th view of the scan"
    )
    try:
        compare(parser.parse_args())
    except (ValueError, OSError, ImportError, MemoryError) as error:
        parser.exit(1, f"error: {error}\n")
