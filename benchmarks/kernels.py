"""How near the kernels come to the memory's bandwidth, how they scale, and what compiling them costs."""

from __future__ import annotations

import os
import tempfile
from typing import Any

import numpy as np
import torch
from reference import ANGLES, PRIORS, scanner
from timing import in_new_process, race, table

import imsolve
from imsolve.data import head_scan
from imsolve.operators import SpaceVaryingBlur
from imsolve.priors import TV, NonNegative
from imsolve.priors.regulariser import Regulariser
from imsolve.solvers.fused.registry import stepper_for

_FIRST_RUN = """
import time
began = time.perf_counter()
import imsolve.solving
from imsolve.data import head_scan
from imsolve.priors import TV, NonNegative
print(time.perf_counter() - began)
A, b, _ = head_scan()
imsolve.solve(A, b, [TV(90), NonNegative()], epochs=4)
"""


def bandwidth() -> str:
    large, x, photograph = torch.rand(2**27), torch.rand(256, 256), torch.rand(1024, 1024)
    uneven = ANGLES + np.random.default_rng(0).uniform(0, 0.01, len(ANGLES))
    stored, free, blur = (
        scanner(angles=uneven, store=True),
        scanner(angles=uneven),
        SpaceVaryingBlur.defocus((1024, 1024)),
    )
    turned, wide = scanner(), torch.rand(2048, 2048)
    priors = Regulariser(PRIORS, wide.shape)
    stepper = stepper_for(priors, (wide, wide, priors.zero_duals(wide), 0 * wide), 1e-3, [1.0])
    y, matrix = free(x), stored.to_matrix().sparse[0]
    entries = matrix.values.nbytes + matrix.columns.nbytes
    tables = 4 * (x.numel() + 5 * y.numel())
    kernels: dict[str, tuple[Any, int]] = {
        "Summing 512 MB, the yardstick": (large.sum, large.nbytes),
        "Stored projection": (lambda: stored(x), entries),
        "Stored back projection": (lambda: stored.adjoint(y), entries),
        "Matrix-free projection": (lambda: free(x), tables),
        "Matrix-free back projection": (lambda: free.adjoint(y), tables),
        "Matrix-free projection by quarter turns": (lambda: turned(x), 4 * (x.numel() + 2 * y.numel())),
        "SPDHG's fused TV step, 2048²": (lambda: stepper.step(wide, 1.0), 11 * wide.nbytes),
        "Defocus blur, 1024²": (lambda: blur(photograph), 3 * photograph.nbytes),
    }
    seconds = race({name: run for name, (run, _) in kernels.items()})
    rates = {name: size / seconds[name] / 1e9 for name, (_, size) in kernels.items()}
    most = next(iter(rates.values()))
    return table(
        ("Kernel", "ms", "GB/s", "Share of the yardstick"),
        [(name, 1e3 * seconds[name], rate, f"{rate / most:.0%}") for name, rate in rates.items()],
    )


def scaling() -> str:
    rows: list[Any] = []
    for size, views in ((256, 240), (810, 760), (256, 239), (810, 759)):
        A, b, _ = head_scan(size, views)
        run = imsolve.solve(A, b, [TV(size / 3), NonNegative()], epochs=7, tol=0, progress=False)
        seconds, work = float(np.median(np.diff(run.history.seconds))), b.size * size
        rows.append(
            (
                f"{size}²",
                views,
                "yes" if A.period else "no",
                run.solver.subsets,
                seconds,
                1e9 * seconds / work,
            )
        )
    return table(
        ("Image", "Views", "Quarter turns", "Subsets", "Seconds a pass", "ns for each ray × width"), rows
    )


def cold_start() -> str:
    rows = []
    with tempfile.TemporaryDirectory() as cache:
        for name in ("First ever", "Later"):
            seconds, gigabytes, printed = in_new_process(_FIRST_RUN, os.environ | {"NUMBA_CACHE_DIR": cache})
            rows.append((name, float(printed), seconds, gigabytes))
    return table(("Run of the reference problem", "Import, s", "Whole process, s", "Peak GB"), rows)


def analysis() -> str:
    counts = [1, 2, 5, 10, 20, 60]
    seconds = race({"curve": lambda: imsolve.sa_factor(scanner(), counts, priors=PRIORS)}, rounds=3)["curve"]
    blur = imsolve.sa_factor(SpaceVaryingBlur.defocus((512, 512)), counts).factors
    rows = [
        (f"Reference CT, in {seconds:.2g} s", *imsolve.sa_factor(scanner(), counts).factors),
        ("Defocus, 512²", *blur),
    ]
    return table(("Operator", *(f"K = {count}" for count in counts)), rows)
