"""Passes and time to the minimiser of the reference CT problem."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
from reference import PRIORS, astra_pair, milestones, problem, scanner
from timing import race, table

import imsolve

LEVELS = (1e-2, 2e-3, 1e-3)
SOLVERS: dict[str, dict[str, Any]] = {
    "`spdhg`, 10 subsets": {"solver": "spdhg", "subsets": 10},
    "`acc-pd-sgd`, 10 subsets": {"solver": "acc-pd-sgd", "subsets": 10},
    "`spdtcm`, 10 subsets": {"solver": "spdtcm", "subsets": 10},
    "`fista`": {"solver": "fista"},
    "`pdhg`": {"solver": "pdhg"},
}


def solvers() -> str:
    b, minimiser = problem()

    def from_bare_geometry(passes: float, options: dict[str, Any]) -> None:
        imsolve.solve(scanner(), b, PRIORS, epochs=passes, progress=False, **options)

    passes = {
        name: milestones(scanner(), b, PRIORS, minimiser, LEVELS, 700, **options)
        for name, options in SOLVERS.items()
    }
    rivals = {
        name: functools.partial(from_bare_geometry, passes[name][0], options)
        for name, options in SOLVERS.items()
    }
    seconds = race({"astra": astra_pair(), **rivals}, rounds=5)
    rows = [
        (
            name,
            *(count if np.isfinite(count) else "over 700" for count in passes[name]),
            seconds[name],
            seconds[name] / seconds["astra"],
        )
        for name in SOLVERS
    ]
    return table(("Solver", "Passes to 1e-2", "to 2e-3", "to 1e-3", "Seconds to 1e-2", "ASTRA pairs"), rows)
