"""Sketched gradients on a tall ℓ1-constrained problem (thesis Figure 3.2), or on CT with TV (Figure 7.1)."""

from __future__ import annotations

import argparse

import numpy as np
from regression_setup import compare, from_file, main, parser_with_file
from report import named, show

import imsolve
from imsolve.data import head_scan, ill_conditioned, sparse_signal
from imsolve.priors import TV, L1Ball, NonNegative

SOLVERS = {
    "accelerated projected gradient": "fista",
    "SAGA": "saga",
    "GPCS": "gpcs",
    "GPIS": "gpis",
    "Acc-GPIS": "acc-gpis",
}


def on_ct(epochs: int) -> None:
    A, b, truth = head_scan()
    show(
        imsolve.compare(A, b, [TV(90.0), NonNegative()], named("FISTA", "GPIS", "Acc-GPIS"), epochs, truth),
        "sketching_ct",
    )


def experiment(options: argparse.Namespace) -> None:
    if options.ct:
        return on_ct(options.epochs)
    if options.file:
        A, b = from_file(options)
        radius = np.abs(imsolve.solve(A, b, epochs=200).x).sum() / 2
    else:
        A, signal = ill_conditioned(options.rows, 100, 1e7), sparse_signal(100, 10)
        noise = np.random.default_rng(1).standard_normal(options.rows)
        b, radius = (
            A @ signal + noise * np.linalg.norm(A @ signal) / np.linalg.norm(noise) / 10,
            np.abs(signal).sum(),
        )
    return compare("sketching", A, b, {f"‖x‖₁ ≤ {radius:.3g}": L1Ball(radius)}, SOLVERS, options.epochs)


if __name__ == "__main__":
    parser = parser_with_file(__doc__, epochs=60)
    parser.add_argument(
        "--rows", type=int, default=100_000, help="of the generated matrix, which has 100 columns"
    )
    parser.add_argument(
        "--ct", action="store_true", help="the head scan, with a subset of views as the sketch"
    )
    main(parser, experiment)
