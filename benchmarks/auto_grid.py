"""`auto` against the best of many tuned choices, and the predicted gain against the measured one."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

from grid_problems import CASES, Case
from reference import milestones
from timing import table

import imsolve
from imsolve.solvers import CD, FISTA, SPDHG, AccPDSGD

LEVELS = (1e-2, 1e-3)


def tuned_choices(A: Any, counts: tuple[int, ...]) -> Iterator[Any]:
    if A.stored_matrix() is not None:
        yield from (CD(order=order) for order in ("cyclic", "shuffled"))
    for subsets in sorted({min(count, A.row_count) for count in counts}, reverse=True):
        yield from (SPDHG(subsets, balance=balance) for balance in (0.5, 0.25, 1, 0.125, 2, 0.06))
        yield AccPDSGD(subsets)
    yield FISTA()


def row(name: str, case: Case) -> tuple[Any, ...]:
    A, b, priors, weights = case
    minimiser = imsolve.solve(
        A, b, priors, AccPDSGD(min(A.row_count, 23)), epochs=1500, tol=1e-5, weights=weights, progress=False
    ).x

    def passes(solver: Any, budget: float, **options: Any) -> list[float]:
        return milestones(A, b, priors, minimiser, LEVELS, budget, solver=solver, weights=weights, **options)

    start = imsolve.solve(A, b, priors, epochs=0, weights=weights)
    auto, fista = passes("auto", 1000), passes("fista", 1000, x0=start.x)
    best, columns = [math.inf, math.inf], [auto]
    for counts in ((60, 30, 10), (120,)):
        for solver in tuned_choices(A, counts):  # Each gets the same start as `auto`.
            reached = passes(solver, min(best[1], 2 * auto[1] + 30, 1000), x0=start.x)
            best = [min(pair) for pair in zip(best, reached, strict=True)]
        columns.append(best)
    subsets = getattr(start.solver, "subsets", None) or 1
    factor = imsolve.sa_factor(A, [subsets]).factors[0]
    worst = [max(mine / theirs for mine, theirs in zip(auto, tuned, strict=True)) for tuned in columns[1:]]
    shown = [" / ".join(f"{count:.3g}".replace("inf", "–") for count in counts) for counts in columns]
    choice = start.solver.name + f", {subsets}" * (subsets > 1)
    return (
        name,
        choice,
        shown[0],
        shown[1],
        worst[0],
        shown[2],
        worst[1],
        math.sqrt(factor),
        fista[0] / auto[0],
    )


def grid() -> str:
    header = (
        "Problem",
        "Choice",
        "`auto`",
        "Tuned, K ≤ 60",
        "Ratio",
        "Tuned, K ≤ 120",
        "Ratio",
        "Predicted gain",
        "Measured gain",
    )
    return table(header, [row(name, make()) for name, make in CASES.items()])
