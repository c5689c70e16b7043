"""Fan-beam CT with a TV prior: FBP, FISTA, SPDTCM and Acc-PD-SGD (thesis §6.5.2)."""

from __future__ import annotations

import argparse
from dataclasses import replace
from typing import Any

from report import named, show

import imsolve
from imsolve.data import head_scan
from imsolve.priors import TV, NonNegative
from imsolve.scans import choose_tv_weight, find_offset

HEAD_WEIGHT = 90.0


def compare(options: argparse.Namespace) -> None:
    A: Any
    if options.scan is None:
        A, b, truth = head_scan(options.size or 256, backend=options.backend)
        weight = HEAD_WEIGHT
    else:
        scan = imsolve.read_scan(options.scan, options.geometry, slices="central")
        if scan.detector_offset is None:
            scan = replace(scan, detector_offset=find_offset(scan))
        # A measured scan has no truth, so the FBP of all its views stands in.
        truth = scan.operator(options.size).fbp(scan.sinogram, "hann")
        scan = scan.every(options.view_step)
        A, b = scan.operator(options.size, backend=options.backend), scan.sinogram
        weight = choose_tv_weight(scan.operator(options.size), b) if options.tv is None else options.tv
    weight = weight if options.tv is None else options.tv
    A.partition(options.subsets)  # Refuses too many subsets before any work is done.
    print(f"{A.in_shape[0]} x {A.in_shape[1]} pixels, {len(b)} views, {b.size} rays, TV weight {weight:.3g}")

    priors, solvers = [TV(weight), NonNegative()], named("FISTA", "SPDTCM", "Acc-PD-SGD")
    show(
        imsolve.compare(
            A, b, priors, solvers, options.epochs, truth, images={"FBP": A.fbp(b)}, subsets=options.subsets
        ),
        "ct_tv",
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--subsets", type=int, default=10, help="minibatches of views (default 10)")
    parser.add_argument("--epochs", type=int, default=25, help="passes for each solver (default 25)")
    parser.add_argument("--backend", choices=("native", "astra"), default="native")
    parser.add_argument("--scan", metavar="FILE", help="a measured scan, such as an HTC 2022 .mat file")
    parser.add_argument("--geometry", metavar="FILE.toml", help="for a scan whose file lacks it")
    parser.add_argument(
        "--view-step", type=int, default=1, metavar="K", help="use every K-th view of the scan"
    )
    parser.add_argument("--size", type=int, help="the image's side in pixels")
    parser.add_argument("--tv", type=float, metavar="WEIGHT")
    try:
        compare(parser.parse_args())
    except (ValueError, OSError, ImportError, MemoryError) as error:
        parser.exit(1, f"error: {error}\n")
