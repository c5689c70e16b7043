"""The Lasso at a high and a low weight, by the coordinate and greedy methods."""

from __future__ import annotations

import argparse

import numpy as np
from regression_setup import compare, from_file, l1_cases, main, parser_with_file

from imsolve.data import ill_conditioned, sparse_signal
from imsolve.solvers import TwoStageAPCG

SOLVERS = {
    "coordinate descent": "cd",
    "APCG": "apcg",
    "two-stage APCG, option 1": TwoStageAPCG(option=1),
    "two-stage APCG, option 2": TwoStageAPCG(option=2),
    "variable-restart APPROX": "restarted-approx",
    "ASGCD": "asgcd",
    "Katyusha": "katyusha",
    "auto: working sets": "auto",
}


def experiment(options: argparse.Namespace) -> None:
    if options.file:
        A, b = from_file(options)
    else:
        A = ill_conditioned(300, 1000, 100)
        b = A @ sparse_signal(1000, 30) + np.random.default_rng(1).standard_normal(300)
    cases = l1_cases(A, b, options.weights)
    compare("lasso", A, b, cases, SOLVERS, options.epochs)


if __name__ == "__main__":
    parser = parser_with_file(__doc__, epochs=400)
    parser.add_argument("--weights", type=float, nargs="+", default=[0.05, 0.005], help="as shares of ‖Aᵀb‖∞")
    main(parser, experiment)
