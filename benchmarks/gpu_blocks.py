"""Time each Triton kernel under other block sizes: `python benchmarks/gpu_blocks.py`. It needs a CUDA GPU."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any
from unittest.mock import patch

import numpy as np
import torch
from gpu import cone_scan, tilted
from timing import table
from triton.testing import do_bench

from imsolve.operators import FanBeam
from imsolve.operators.tomography.backends.triton import analytic, blocks, cone, upright
from imsolve.priors.kernels import tv_triton

_SIDES, _VIEWS, _SHOWN = (256, 512), 120, 4


def _choices(**sizes: tuple[int, ...]) -> list[dict[str, int]]:
    return [dict(zip(sizes, values, strict=True)) for values in itertools.product(*sizes.values())]


_PATCHES = _choices(SLICES=(4, 8, 16, 32), THREADS=(64, 128, 256), WIDE=(8, 16))
#: Each block's module, and the values that are tried.
_TRIALS: dict[str, tuple[Any, list[Any]]] = {
    "PROJECT_BLOCK": (upright, _choices(RUNS=(2, 4, 8), THREADS=(64, 128, 256), LANES=(8, 16, 32))),
    "BACK_PROJECT_BLOCK": (upright, _PATCHES),
    "FDK_BLOCK": (analytic, _PATCHES),
    "LAY_OUT_BLOCK": (upright, _choices(SIDE=(16, 32, 64))),
    "GENERAL_BLOCK": (cone, [128, 256, 512]),
    "STACK_BLOCK": (blocks, _choices(SLICES=(4, 8, 16), THREADS=(64, 128, 256), WIDE=(8, 16))),
    "TV_BLOCK": (tv_triton, [128, 256, 512, 1024, 2048]),
}


def _calls(side: int) -> dict[str, Callable[[], Any]]:
    """Return, for each block, a call that its kernel dominates."""
    A, x = cone_scan(side, _VIEWS), torch.rand((side,) * 3, device="cuda")
    b, few, general = A(x), A.select([0]), tilted(cone_scan(side, _VIEWS // 10))
    fan = FanBeam((2 * side,) * 2, np.arange(360) * np.pi / 180, 2 * side, 2.0, 6 * side, 12 * side)
    images = torch.rand(16, *fan.in_shape, device="cuda")
    duals, (u, z, change, adjoint) = x.new_zeros(1, 3, *x.shape), x.new_empty(4, 1, *x.shape).uniform_()
    return {
        "PROJECT_BLOCK": functools.partial(A, x),
        "BACK_PROJECT_BLOCK": functools.partial(A.adjoint, b),
        "FDK_BLOCK": functools.partial(
            analytic.add_views, b, A.geometry.rays, np.full(_VIEWS, 0.5), torch.zeros_like(x)
        ),
        "LAY_OUT_BLOCK": functools.partial(few, x),
        "GENERAL_BLOCK": lambda: general.adjoint(general(x)),
        "STACK_BLOCK": lambda: fan.adjoint(fan(images)),
        "TV_BLOCK": lambda: tv_triton.advance(duals, u, z, change, adjoint, (0.1, 1, 0, 1, 0.1, 1, 1, 1, 1)),
    }


def _rows() -> Iterator[tuple[Any, ...]]:
    """Yield the milliseconds of each present block, and of the fastest ones."""
    calls = [_calls(side) for side in _SIDES]

    def milliseconds(name: str, value: Any) -> list[float]:
        with patch.object(_TRIALS[name][0], name, value):
            return [do_bench(call[name], warmup=5, rep=25, return_mode="median") for call in calls]

    for name, (module, values) in _TRIALS.items():
        yield name, f"{getattr(module, name)}, as now", *milliseconds(name, getattr(module, name))
        timed = sorted(
            ((value, *milliseconds(name, value)) for value in values), key=lambda row: np.prod(row[1:])
        )
        yield from (("", *row) for row in timed[:_SHOWN])


if __name__ == "__main__":
    print(table(("Block", "Value", *(f"{side}³, ms" for side in _SIDES)), _rows()))
