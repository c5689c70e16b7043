"""The whole check of a GPU: `python benchmarks/gpu.py`. It prints its tables, and fails if a result is
wrong."""

from __future__ import annotations

import argparse
import functools
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from timing import table

sys.path.append(str(Path(__file__).resolve().parent.parent))  # So that imsolve need not be installed.

from imsolve.operators import ConeBeam, FanBeam, ParallelBeam
from imsolve.operators.tomography.backends.choice import has_triton_projector
from imsolve.operators.tomography.backends.cone.plain import PlainCone
from imsolve.operators.tomography.fbp import has_triton_fbp
from imsolve.operators.tomography.fdk import has_triton_fdk
from imsolve.priors import TV, NonNegative
from imsolve.priors.total_variation import has_triton_tv
from imsolve.solving import iterate

_PLAIN_VIEWS = 4  # The plain form is timed on these, and scaled.
_CHECKS: tuple[Callable[[str], bool], ...] = (
    *(functools.partial(has_triton_projector, is_cone) for is_cone in (False, True)),
    has_triton_fbp,
    has_triton_fdk,
    has_triton_tv,
)


def _seconds(run: Callable[[], torch.Tensor]) -> float:
    began = time.perf_counter()
    run().flatten()[0].item()
    return time.perf_counter() - began


def _cone(side: int, views: int) -> ConeBeam:
    return ConeBeam(side, np.arange(views) * 2 * np.pi / views + 0.01, side, 2.0, 3 * side, 6 * side)


def _solved(A: Any, b: torch.Tensor, **options: Any) -> torch.Tensor:
    steps = iterate(A, b, [TV(0.1), NonNegative()], tol=0, record_every=0, **options)
    return next(now.x for now in steps if now.passes >= options["epochs"] - 0.5)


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
            "solve": (lambda data, A=A: _solved(A, data, solver="spdhg", subsets=4, epochs=5), b),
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


def _astra_seconds(x: torch.Tensor, views: int) -> float | str:
    """Of a pair on the same scan, with the arrays left on the GPU."""
    try:
        import astra
    except ImportError:
        return "not installed"
    if not (x.is_cuda and astra.use_cuda()):
        return "needs CUDA"
    side, angles = len(x), np.arange(views) * 2 * np.pi / views + 0.01
    rays = astra.create_proj_geom("cone", 2.0, 2.0, side, side, angles, 3 * side, 3 * side)
    projector = astra.create_projector("cuda3d", rays, astra.create_vol_geom(side, side, side))
    b, back = x.new_zeros(side, views, side), torch.zeros_like(x)

    def pair() -> torch.Tensor:
        astra.projector3d.direct_FP(projector, x, out=b)
        astra.projector3d.direct_BP(projector, b, out=back)
        return back

    return min(_seconds(pair), _seconds(pair))


def speeds(device: str, side: int, views: int) -> tuple[Any, ...]:
    A, x = _cone(side, views).to(device), torch.rand((side,) * 3, device=device)
    plain, b = PlainCone(A.geometry[:_PLAIN_VIEWS]), A(x)
    A.adjoint(b), A.fdk(b)
    calls = (
        lambda: A.adjoint(A(x)),
        lambda: A.fdk(b),
        lambda: plain.back_project(plain.project(x[None])),
        lambda: _solved(A, b, epochs=10),
    )
    ours, inverting, few, solving = map(_seconds, calls)
    return f"{side}³", ours, few * views / _PLAIN_VIEWS, _astra_seconds(x, views), inverting, solving


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cuda")
    parser.add_argument("--sides", type=int, nargs="+", default=[256, 512])
    parser.add_argument("--views", type=int, default=360)
    options = parser.parse_args()
    if options.device.startswith("cuda") and not torch.cuda.is_available():
        parser.exit(1, "error: torch finds no CUDA device\n")
    if options.device.startswith("cuda") and not all(check("cuda") for check in _CHECKS):
        parser.exit(1, "error: a Triton kernel failed its first check\n")
    errors = agreement(options.device)
    print(table(("Against the CPU", "Relative difference"), errors), end="\n\n")
    print(
        table(
            (
                f"From {options.views} views",
                "Pair, s",
                "In plain torch, s",
                "In ASTRA, s",
                "FDK, s",
                "10 passes of TV, s",
            ),
            [speeds(options.device, side, options.views) for side in options.sides],
        )
    )
    parser.exit(int(max(error for _, error in errors) > 1e-3))
