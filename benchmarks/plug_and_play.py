"""Denoisers at their defaults against the best TV, under each kind of operator."""

from __future__ import annotations

import sys
from pathlib import Path

import numpy as np
from operator_population import Case, case
from reference import public_data
from timing import in_parallel, table

import imsolve
from imsolve.priors import BM3D, TV, Denoiser

sys.path.insert(0, str(Path(__file__).parent.parent / "recipes"))

_KINDS = ("defocus", "CT", "MRI", "inpainting", "super-resolution")


def best_tv(problem: Case) -> float:
    """Return the PSNR of TV at the best of ten weights, which the truth picks."""
    column = float(problem.A(problem.truth.new_empty(problem.truth.shape).normal_()).norm()) / len(
        problem.truth
    )
    path = [TV(problem.noise * column * 1.6**power) for power in range(2, -8, -1)]
    results = imsolve.solve_path(problem.A, problem.b, path, tol=1e-3, epochs=200, record_every=0)
    return max(problem.psnr(result.x) for result in results)


def _gains(job: tuple[str, int]) -> tuple[float, float]:
    from dncnn import DnCNN

    problem = case(*job, side=96)
    tv = best_tv(problem)
    network = Denoiser(DnCNN(str(public_data("networks/dncnn_25.npz"))))
    bm3d, dncnn = (
        imsolve.solve(problem.A, problem.b, prior, progress=False).x for prior in (BM3D(), network)
    )
    return problem.psnr(bm3d) - tv, problem.psnr(dncnn) - tv


def operators(seeds: range = range(3000, 3005)) -> str:
    public_data("networks/dncnn_25.npz")
    jobs = [(kind, seed) for kind in _KINDS for seed in seeds]
    gains = np.reshape(in_parallel(_gains, jobs), (len(_KINDS), len(seeds), 2))
    rows = [
        (kind, *(f"{figure:+.2f}" for one in some.T for figure in (one.mean(), one.min())))
        for kind, some in zip(_KINDS, gains, strict=True)
    ]
    return table(("dB above the best TV", "BM3D, mean", "Least", "DnCNN, mean", "Least"), rows)
