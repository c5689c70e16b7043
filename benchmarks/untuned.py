"""`auto` with nothing tuned: on a population of random problems, and on CT with few subsets."""

from __future__ import annotations

import importlib
import math
import sys
import warnings
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from grid_problems import CASES
from reference import PRIORS, milestones, problem, public_data, scanner
from timing import table

import imsolve
from imsolve.data import head_scan
from imsolve.operators import ConeBeam
from imsolve.priors import TV, NonNegative
from imsolve.solvers import FISTA, SPDHG

sys.path.insert(0, str(Path(__file__).resolve().parent.parent / "tests"))

SEEDS = range(1000, 1200)  # The solvers were calibrated on seeds under 1000.
_NEAR, _BUDGET = 0.01, 2000


class Measured(NamedTuple):
    kind: str
    outcome: Any
    auto: float
    tuned: float


def tuning_grid(A: Any) -> Iterator[Any]:
    """Where a block is a mask on the whole product, an epoch of eight is no single pass, and is left out."""
    count = min(A.row_count, 8)
    for subsets in (count, 1) if A.select(slice(0, None, count)).cost < A.cost else (1,):
        yield from (SPDHG(subsets, balance=balance) for balance in (0.1, 0.3, 0.03, 1, 0.01, 0.003))
    yield from (FISTA(), FISTA(prox_iterations=50), "admm")


def best_of_grid(drawn: Any, most: float) -> float:
    """Return the fewest passes to the minimiser from `auto`'s start, or `most` if that is fewer."""
    start, best = imsolve.solve(**drawn.arguments, epochs=0, progress=False).x, most
    for solver in tuning_grid(drawn.arguments["A"]):
        try:
            with warnings.catch_warnings(action="ignore"):
                best = min(best, drawn.passes_to(_NEAR, min(best, _BUDGET), solver=solver, x0=start))
        except ValueError:  # This solver cannot take this loss or prior.
            continue
    return best


def _measure(seed: int) -> Measured:
    torch.set_num_threads(1)
    drawn = importlib.import_module("population").draw(seed)
    auto = drawn.passes_to(_NEAR, _BUDGET)
    # Only a choice that takes under half of the passes matters. Where `auto` never gets there, it has lost.
    tuned = best_of_grid(drawn, auto / 2) if math.isfinite(auto) else 0.0
    measured = Measured(drawn.name.split()[0], drawn.outcome(), auto, tuned)
    print(seed, drawn.name, *measured[1:], file=sys.stderr)
    return measured


def population() -> str:
    with ProcessPoolExecutor(torch.get_num_threads(), get_context("spawn")) as pool:
        everything = list(pool.map(_measure, SEEDS))
    groups = {kind: [one for one in everything if one.kind == kind] for kind, *_ in everything}
    rows = [
        (
            kind,
            len(some),
            sum(one.outcome.status == "converged" for one in some),
            sum(one.outcome.is_wrong for one in some),
            sum(one.outcome.status == "diverged" for one in some),
            sum(one.auto <= 2 * one.tuned for one in some),
            sum(one.auto <= 2 * one.tuned + 5 for one in some),
            sum(math.isinf(one.auto) for one in some),
        )
        for kind, some in (groups | {"**All**": everything}).items()
    ]
    header = ("Operator", "Problems", "Converged", "Wrongly so", "Diverged")
    return table((*header, "Within 2 × tuned", "2 × tuned + 5", "Never within 1%"), rows)


def _scans() -> Iterator[tuple[str, Any, Any, list[Any], Any]]:
    yield "The reference fan scan", scanner(), problem()[0], PRIORS, None
    yield "Fan, 128², 360 views, weak TV", *head_scan(128, 360)[:2], [TV(10.0), NonNegative()], None
    yield "Fan, 128², weighted by counts", *CASES["weighted by counts"]()
    stored = np.load(public_data("cone/walnut.npz"))
    b = stored["sinogram"][:240].astype(np.float32).reshape(240, 128, 2, 128, 2).mean((2, 4))
    angles, voxel = np.deg2rad(stored["angles"][:240]), 0.8 * 210.66 / 553.74
    A = ConeBeam(128, angles, 128, 0.8, 210.66, 553.74, voxel_size=voxel)
    yield "Cone walnut, 128³, 240 views, weighted", A, b, [TV(0.03), NonNegative()], np.exp(-b)


def few_subsets() -> str:
    rows = []
    for name, A, b, priors, weights in _scans():
        start = imsolve.solve(A, b, priors, epochs=0, weights=weights).x
        # The minimiser comes from plain SPDHG, so it does not rest on the filter.
        minimiser = imsolve.solve(A, b, priors, SPDHG(40), epochs=80, tol=0, x0=start, weights=weights).x
        passes = [
            milestones(A, b, priors, minimiser, (_NEAR,), 100, weights=weights, **options)[0]
            for options in ({"subsets": 6}, {"solver": SPDHG(6), "x0": start}, {})
        ]
        rows.append((name, *passes))
    return table(
        ("Passes to 1%", "`auto`, 6 subsets", "The same with no filter", "`auto`'s own subsets"), rows
    )
