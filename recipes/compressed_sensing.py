"""Recover a sparse signal from random measurements: what restarts do for Katyusha (thesis Figure 4.1)."""

from __future__ import annotations

import argparse

import numpy as np
from regression_setup import compare, from_file, l1_cases, main, parser_with_file

import imsolve
from imsolve.data import sparse_signal

SOLVERS = {
    "FISTA": "fista",
    "SVRG": "svrg",
    "SAGA": "saga",
    "Katyusha": "katyusha",
    "adaptive Rest-Katyusha": "rest-katyusha",
}


def experiment(options: argparse.Namespace) -> None:
    if options.file:
        A, b = from_file(options)
    else:
        random, signal = np.random.default_rng(1), sparse_signal(1000, options.nonzeros)
        A = random.standard_normal((300, 1000)) / np.sqrt(300)
        b = A @ signal + 0.01 * random.standard_normal(300)
    cases = l1_cases(A, b, options.weights)
    compare("compressed_sensing", A, b, cases, SOLVERS, options.epochs)
    for title, prior in () if options.file else cases.items():
        error = np.linalg.norm(imsolve.solve(A, b, prior).x - signal) / np.linalg.norm(signal)
        print(f"{title}: the signal is recovered within {error:.3f}")


if __name__ == "__main__":
    parser = parser_with_file(__doc__, epochs=900)
    parser.add_argument("--weights", type=float, nargs="+", default=[0.01, 0.002], help="as shares of ‖Aᵀb‖∞")
    parser.add_argument("--nonzeros", type=int, default=30, help="in the generated signal of 1000 entries")
    main(parser, experiment)
