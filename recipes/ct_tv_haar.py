"""Half-dose fan-beam CT with TV and Haar-ℓ1 together: PDHG, SPDTCM and Acc-PD-SGD (thesis §6.5.2)."""

from __future__ import annotations

import argparse

from report import named, show

import imsolve
from imsolve.data import head_scan
from imsolve.priors import TV, HaarL1, NonNegative


def compare(options: argparse.Namespace) -> None:
    A, b, truth = head_scan(options.size, dose=0.5, backend=options.backend)
    priors, solvers = (
        [TV(options.tv), HaarL1(options.haar), NonNegative()],
        named("PDHG", "SPDTCM", "Acc-PD-SGD"),
    )
    show(
        imsolve.compare(
            A, b, priors, solvers, options.epochs, truth, images={"FBP": A.fbp(b)}, subsets=options.subsets
        ),
        "ct_tv_haar",
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--subsets", type=int, default=10, help="minibatches of views (default 10)")
    parser.add_argument("--epochs", type=int, default=25, help="passes for each solver (default 25)")
    parser.add_argument("--backend", choices=("native", "astra"), default="native")
    parser.add_argument("--size", type=int, default=256, help="the image's side in pixels")
    parser.add_argument("--tv", type=float, default=110.0, metavar="WEIGHT")
    parser.add_argument("--haar", type=float, default=20.0, metavar="WEIGHT")
    try:
        compare(parser.parse_args())
    except (ValueError, ImportError) as error:
        parser.exit(1, f"error: {error}\n")
