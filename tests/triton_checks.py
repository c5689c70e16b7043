"""Run by test_devices.py in a process of its own, since Triton reads its mode when it is imported."""

import sys
import warnings

import numpy as np
import torch
from cone_oracles import random_scan
from oracles import distance

from imsolve.operators import FanBeam, ParallelBeam
from imsolve.operators.tomography.backends import choice
from imsolve.operators.tomography.backends.triton import cone, lines


def random_slice(seed):
    random = np.random.default_rng(seed)
    shape, angles = (
        random.integers(1, 20, 2),
        random.uniform(0, 6.3, 5) if seed % 3 else np.arange(5) * np.pi / 4,
    )
    layout, offset = (
        (shape, angles, int(random.integers(2, 30)), random.uniform(0.4, 2.5)),
        random.uniform(-1, 1) * (seed % 3),
    )
    return FanBeam(*layout, 30, 50, 1, offset) if seed % 2 else ParallelBeam(*layout, 1, offset)


def agree():
    for seed in range(6):
        for A, kind in ((random_slice(seed), lines.TritonLines), (random_scan(seed, 5), cone.TritonCone)):
            x, y = (
                torch.randn(1, *shape, generator=torch.Generator().manual_seed(0))
                for shape in (A.in_shape, A.out_shape)
            )
            assert distance(kind(A.geometry).project(x), A(x)) < 1e-4, (seed, kind)
            assert distance(kind(A.geometry).back_project(y), A.adjoint(y)) < 1e-4, (seed, kind)
    assert choice.checked_kernels(True, "cpu") is cone.TritonCone
    lines.TritonLines.back_project = lambda self, y: y.new_zeros(len(y), 5, 6)
    with warnings.catch_warnings(record=True) as seen:
        assert choice.checked_kernels(False, "cpu") is None and "differs" in str(seen[0].message)


def build():
    import triton
    from triton.backends.compiler import GPUTarget
    from triton.compiler import ASTSource

    for kernel, pointers in (
        (lines.project, 3),
        (lines.back_project, 4),
        (cone.project, 4),
        (cone.back_project, 4),
    ):
        signature = {name: "*fp32" if at < pointers else "i32" for at, name in enumerate(kernel.arg_names)}
        for architecture in (80, 90):
            source = ASTSource(kernel, signature | {"BLOCK": "constexpr"}, {"BLOCK": 128})
            assert triton.compile(source, target=GPUTarget("cuda", architecture, 32)).asm["cubin"]


if __name__ == "__main__":
    {"agree": agree, "build": build}[sys.argv[1]]()
