"""The whole check of a GPU: `python benchmarks/gpu.py`. It prints its tables, and fails if a result is
wrong."""

from __future__ import annotations

import argparse
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from timing import table

from imsolve.operators import ConeBeam, FanBeam, ParallelBeam
from imsolve.operators.tomography.backends.choice import checked_kernels
from imsolve.operators.tomography.backends.cone.plain import PlainCone
from imsolve.priors import TV, NonNegative
from imsolve.solving import solve

_PLAIN_VIEWS = 4  # The plain form is timed on these, and scaled.


def _seconds(run: Callable[[], torch.Tensor]) -> float:
    began = time.perf_counter()
    run().flatten()[0].item()
    return time.perf_counter() - began


def _cone(side: int, views: int) -> ConeBeam:
    return ConeBeam(side, np.arange(views) * 2 * np.pi / views + 0.01, side, 2.0, 3 * side, 6 * side)


def agreement(device: str) -> list[tuple[str, float]]:
    angles, rows = np.random.default_rng(0).uniform(0, 2 * np.pi, 40), []
    operators: list[Any] = [
        FanBeam((70, 61), angles, 90, 1.7, 200, 330),
        ParallelBeam((70, 61), angles, 90),
        _cone(24, 20),
    ]
    for A in operators:
        b = A(x := torch.rand(A.in_shape, generator=torch.Generator().manual_seed(0)))
        calls: dict[str, Any] = {
            "projection": (A, x),
            "adjoint": (A.adjoint, b),
            "FBP": (getattr(A, "fdk", None) or A.fbp, b),
            "solve": (lambda data, A=A: solve(A, data, [TV(0.1), NonNegative()], "spdhg", 4, 5, 0).x, b),
        }
        for name, (call, value) in calls.items():
            expected = call(value)
            rows.append(
                (
                    f"{type(A).__name__}, {name}",
                    float((call(value.to(device)).cpu() - expected).norm() / expected.norm()),
                )
            )
    return rows


def speeds(device: str, side: int, views: int) -> tuple[Any, ...]:
    A, x = _cone(side, views).to(device), torch.rand((side,) * 3, device=device)
    plain, b = PlainCone(A.geometry[:_PLAIN_VIEWS]), A(x)
    A.adjoint(b)
    calls = (
        lambda: A.adjoint(A(x)),
        lambda: plain.back_project(plain.project(x[None])),
        lambda: solve(A, b, [TV(0.1), NonNegative()], epochs=10, record_every=0).x,
    )
    ours, few, solving = map(_seconds, calls)
    return f"{side}³", ours, few * views / _PLAIN_VIEWS, solving


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cuda")
    parser.add_argument("--sides", type=int, nargs="+", default=[256, 512])
    parser.add_argument("--views", type=int, default=360)
    options = parser.parse_args()
    if options.device.startswith("cuda") and not torch.cuda.is_available():
        parser.exit(1, "error: torch finds no CUDA device\n")
    if options.device.startswith("cuda") and not all(
        checked_kernels(is_cone, "cuda") for is_cone in (False, True)
    ):
        parser.exit(1, "error: a Triton kernel failed its first check\n")
    errors = agreement(options.device)
    print(table(("Against the CPU", "Relative difference"), errors), end="\n\n")
    print(
        table(
            (f"From {options.views} views", "Pair, s", "In plain torch, s", "10 passes of TV, s"),
            [speeds(options.device, side, options.views) for side in options.sides],
        )
    )
    parser.exit(int(max(error for _, error in errors) > 1e-3))
