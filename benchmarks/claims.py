"""The source papers' claims, with every solver at its defaults. Each verdict is computed."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from lasso_peers import madelon, standardised
from reference import public_data
from timing import table

import imsolve
from imsolve.data import ill_conditioned, read_regression, sparse_signal
from imsolve.priors import L1, L1Ball
from imsolve.solvers import ASGCD, CD, SAGA, AccGPIS, TwoStageAPCG

Row = tuple[str, str, bool]
LEVELS = (1e-4, 1e-7, 1e-10)


def reach(A: Any, b: Any, prior: Any, least: float, solver: Any, epochs: int) -> Any:
    """Passes, and seconds without set-up, to each relative objective error in `LEVELS`."""
    imsolve.solve(A, b, prior, solver, epochs=6, progress=False)
    stop = least * (1 + LEVELS[-1])
    run = imsolve.solve(
        A, b, prior, solver, None, epochs, 0, callback=lambda now: now.objective < stop, progress=False
    )
    errors = np.array(run.history.objective) / least - 1
    spent = np.array([run.history.passes, np.array(run.history.seconds) - run.setup_seconds])
    return np.array(
        [spent[:, np.argmax(errors < level)] if errors.min() < level else [math.inf] * 2 for level in LEVELS]
    ).T


def _listed(passes: Any, budget: int) -> str:
    return " / ".join(f"{count:.0f}" if count < math.inf else f"over {budget}" for count in passes)


def restarts(
    name: str, added: int, shares: tuple[float, float], plain: str, restarted: Any, budget: int
) -> Iterator[Row]:
    """Linear: the last three digits cost at most twice the three before, or twice the first four."""
    A, b = madelon(added)
    totals = []
    for share in shares:
        prior = L1(share * np.abs(A.T @ b).max())
        exact = imsolve.solve(A, b, prior, tol=1e-13, progress=False)
        theirs, ours = (
            reach(A, b, prior, exact.objective, solver, budget)[0] for solver in (plain, restarted)
        )
        is_linear = [
            run[2] < math.inf and run[2] - run[1] <= 2 * max(run[1] - run[0], run[0])
            for run in (ours, theirs)
        ]
        totals.append(ours[-1])
        yield (
            f"{name} converges linearly, and `{plain}` does not (Madelon, {A.shape[1]} columns, "
            f"{np.count_nonzero(exact.x)} in use)",
            f"passes {_listed(ours, budget)}, against {_listed(theirs, budget)}",
            is_linear == [True, False],
        )
    yield (
        f"{name} is faster for the sparser solution (Madelon, {A.shape[1]} columns)",
        f"passes {_listed(totals, budget)}",
        totals[0] < totals[1],
    )


def leukemia() -> tuple[Any, Any]:
    features, labels = read_regression(public_data("regression/golub-train.csv"), 0)
    features = (features - features.mean(axis=1, keepdims=True)) / features.std(axis=1, keepdims=True)
    return standardised(features, labels)[0], np.where(labels > labels.mean(), 1.0, -1.0)


def approx_path() -> Iterator[Row]:
    A, b = leukemia()
    path, seconds = [L1(weight) for weight in np.abs(A.T @ b).max() * np.geomspace(1, 1e-3, 11)], []
    for solver in ("restarted-approx", CD(order="replacement")):
        imsolve.solve(A, b, path[1], solver, epochs=2)
        runs = imsolve.solve_path(A, b - b.mean(), path, solver, epochs=40_000, tol=1e-10, progress=False)
        seconds.append((sum(run.seconds for run in runs), sum(run.status != "converged" for run in runs)))
    measured = ", against ".join(
        f"{time:.3g} s" + f" with {left} weight(s) unfinished" * bool(left) for time, left in seconds
    )
    claim = "Variable-restart APPROX beats coordinate descent at a gap of 1e-10 (leukemia path)"
    yield claim, measured, seconds[0][0] < seconds[1][0] and not seconds[0][1]


def asgcd() -> Iterator[Row]:
    A, b = leukemia()
    A = A * math.sqrt(len(b))  # Columns of unit variance, as in the paper's copy.
    for weight in (1e-2, 1e-6):
        prior = L1(weight * len(b))
        runs = [
            imsolve.solve(A, b, prior, solver, epochs=900, tol=0, progress=False)
            for solver in (ASGCD(1), "katyusha")
        ]
        least = imsolve.solve(A, b, prior, tol=1e-9, epochs=10_000, progress=False).objective
        ours, theirs = (run.objective / least - 1 for run in runs)
        claim = f"ASGCD beats Katyusha (leukemia, λ = {weight:g})"
        yield claim, f"error after 900 passes {ours:.1e}, against {theirs:.1e}", ours < theirs


def sketching() -> Iterator[Row]:
    A, signal = ill_conditioned(100_000, 100, 1e7), sparse_signal(100, 10)
    noise = np.random.default_rng(1).standard_normal(len(A))
    b, ball = (
        A @ signal + noise * np.linalg.norm(A @ signal) / np.linalg.norm(noise) / 10,
        L1Ball(np.abs(signal).sum()),
    )
    least = imsolve.solve(A, b, ball, "acc-gpis", epochs=400, tol=0, progress=False).objective

    def seconds(*solvers: Any, budget: int) -> float:
        return min(reach(A, b, ball, least, solver, budget)[1, -1] for solver in solvers)

    ours = seconds("acc-gpis", budget=400)
    # With all rows as its sketch, Acc-GPIS is accelerated projected gradient with a line search.
    whole = AccGPIS("subset", len(A), 100, classical_start=False)
    rivals = {
        "SAGA": seconds("saga", SAGA(1000), budget=150),
        "accelerated projected gradient": seconds("fista", whole, budget=1500),
    }
    for name, theirs in rivals.items():
        yield (
            f"Acc-GPIS beats {name} in time (Syn1)",
            f"{ours:.2g} s to 1e-10, against {theirs:.2g} s",
            ours < theirs,
        )


def claims() -> str:
    rows = [
        *restarts("Adaptive Rest-Katyusha", 0, (0.2, 0.05), "katyusha", "rest-katyusha", 3000),
        *restarts("Adaptive Rest-Katyusha", 3500, (0.2, 0.05), "katyusha", "rest-katyusha", 1500),
        *restarts("Adaptive two-stage APCG", 3500, (0.2, 0.05), "apcg", TwoStageAPCG(), 1500),
        *approx_path(),
        *asgcd(),
        *sketching(),
    ]
    return table(("Claim", "Measured", "Held"), [(*row[:2], "yes" if row[2] else "**no**") for row in rows])
