"""`choose_weight` against the weight that the truth would pick, on random problems."""

from __future__ import annotations

import functools
import time
from typing import Any

import numpy as np
from operator_population import KINDS, case
from timing import in_new_process, in_parallel, table

import imsolve
from imsolve.operators import FiniteDifferences
from imsolve.priors import TV, HaarL1, NonNegative, Tikhonov

_SIDE = 64
_PRIORS: dict[str, Any] = {
    "TV": TV,
    "Haar-ℓ1": HaarL1,
    "Tikhonov": functools.partial(Tikhonov, operator=FiniteDifferences((_SIDE, _SIDE))),
}


def score(job: tuple[str, str, int], **options: Any) -> tuple[float, ...]:
    """Return the dB lost, the search's passes and seconds over a default solve's,
    and the octaves it is off.
    """
    kind, name, seed = job
    problem = case(kind, seed, _SIDE)

    def priors(weight: float) -> list[Any]:
        return [_PRIORS[name](weight), *([NonNegative()] if kind == "emission" else [])]

    def solved(weight: float, **settings: Any) -> imsolve.Result:
        return imsolve.solve(
            problem.A, problem.b, priors(weight), loss=problem.loss, progress=False, **settings
        )

    solved(1.0, epochs=1)  # This loads the kernels.
    began = time.perf_counter()
    weight = imsolve.choose_weight(problem.A, problem.b, priors, loss=problem.loss, progress=False, **options)
    seconds = time.perf_counter() - began
    default = solved(weight)
    # Weights step by √2 until the best has a neighbour on each side, or a step gains next to nothing.
    scores = {0: problem.psnr(default.x)}
    best = 0
    while missing := {best - 1, best + 1} - scores.keys():
        place = max(missing)
        scores[place] = problem.psnr(
            solved(weight * 2 ** (place / 2), tol=1e-3, epochs=500, record_every=0).x
        )
        if abs(place) > 1 and scores[place] < scores[best] + 0.003:
            break
        best = max(scores, key=scores.__getitem__)
    return scores[best] - scores[0], weight.passes / default.passes, seconds / default.seconds, -best / 2


def population(seeds: range = range(2000, 2004)) -> str:
    jobs = [
        (kind, name, seed + 10 * number)
        for kind in KINDS
        for number, name in enumerate(_PRIORS)
        for seed in seeds
    ]
    scores = np.array(in_parallel(score, jobs))
    rows = []
    for label in (*KINDS, *_PRIORS, "All"):
        losses, passes, seconds, _ = scores[[label in (*job, "All") for job in jobs]].T
        costs = (f"{np.median(cost):.1f} ({cost.max():.1f})" for cost in (passes, seconds))
        rows.append((label, f"{np.sum(losses <= 0.5)} of {len(losses)}", f"{losses.max():.2f}", *costs))
    header = "Within 0.5 dB of the best", "Largest loss, dB", "Solves by passes: median (most)", "By seconds"
    return table(("Problems", *header), rows)


_LEARNING = """
import torch, warnings, imsolve
from imsolve.data import photograph
from imsolve.operators import SpaceVaryingBlur
from imsolve.priors import TV

warnings.simplefilter("ignore")
A, truth = SpaceVaryingBlur.defocus((256, 256)), torch.from_numpy(photograph(256))
b = A(truth) + 0.01 * torch.randn(256, 256, generator=torch.Generator().manual_seed(0))
weight = torch.tensor(0.002, requires_grad={learns})
x = imsolve.solve(A, b, TV(weight), epochs={passes}, tol=0, gradients={gradients!r}).x
if {learns}:
    (x - truth).square().sum().backward()
"""


def implicit_memory() -> str:
    """Return the peak of a whole process that deblurs 256² with TV, and takes the gradient by its weight."""

    def peak(passes: int, gradients: str, learns: bool) -> float:
        return in_new_process(_LEARNING.format(passes=passes, gradients=gradients, learns=learns))[1]

    peak(1, "implicit", True)  # This compiles.
    rows = []
    for passes in (100, 1000):
        alone, implicit = peak(passes, "unrolled", False), peak(passes, "implicit", True)
        # The record of 1000 passes exhausts a machine of 24 GB.
        unrolled = peak(passes, "unrolled", True) if passes == 100 else "not run"
        rows.append((passes, alone, implicit, implicit / alone, unrolled))
    return table(
        ("Passes", "Solve alone, GB", "With implicit gradients", "Ratio", "With unrolled ones"), rows
    )
