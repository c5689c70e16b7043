"""Run by test_devices.py in a process of its own, since Triton reads its mode when it is imported."""

import functools
import itertools
import sys
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
import torch
from cone_oracles import random_scan
from oracles import distance
from simulated_device import DEVICE, SimulatedDevice
from torch.utils._pytree import tree_map

from imsolve import solve
from imsolve.operators import ConeBeam, FanBeam, ParallelBeam
from imsolve.operators.compiled import triton_use
from imsolve.operators.tomography.backends import choice
from imsolve.operators.tomography.backends.triton import cone, lines, upright
from imsolve.priors import TV, Box, NonNegative, total_variation
from imsolve.priors.kernels import tv_triton
from imsolve.priors.regulariser import Regulariser
from imsolve.solvers.fused.registry import stepper_for
from imsolve.solvers.fused.spdhg_tv import TritonTVStepper
from imsolve.solvers.fused.stepper import Stepper

sys.path.append(str(Path(__file__).parents[1] / "benchmarks"))
from machine_code import KERNELS, compiled, counted_kernels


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


def check_pair(A, kind, members, bound):
    x, y = (
        torch.randn(members, *shape, generator=torch.Generator().manual_seed(0))
        for shape in (A.in_shape, A.out_shape)
    )
    assert distance(kind(A.geometry).project(x), A(x.double())) < bound, (A.geometry, kind)
    assert distance(kind(A.geometry).back_project(y), A.adjoint(y.double())) < bound, (A.geometry, kind)


def agree():
    for seed in range(6):
        check_pair(random_slice(seed), lines.TritonLines, (1, 3, 9)[seed % 3], 1e-4)
        check_pair(random_scan(seed, 5), cone.TritonCone, 1, 1e-4)
    uprights = [A for seed in range(24) if (A := random_scan(seed, 12)).geometry.is_upright]
    assert len(uprights) >= 8
    for A in uprights:
        check_pair(A, upright.TritonUprightCone, 1, 1e-4)
    # The second has more slices, rows and columns than one block holds.
    for shape, detector in (((6, 7, 8), (7, 11)), ((70, 9, 18), (140, 9))):
        far = ConeBeam(shape, [0.3, 2.0, np.pi / 4], detector, (0.55, 1.1), 1e5, 1.1e5)
        check_pair(far, upright.TritonUprightCone, 1, 1e-5)
        check_pair(far, cone.TritonCone, 1, 1e-5)
    with SimulatedDevice(copies=True):
        on_a_simulated_device()


def on_a_simulated_device():
    """The kernels as the operators and solvers reach them, and the check that guards each."""
    triton_use.DEVICES = (DEVICE.type,)
    random, launches = torch.Generator().manual_seed(0), Counter()
    for kernel in KERNELS:
        kernel.run = functools.partial(launch, kernel, kernel.run, launches)
    warnings.filterwarnings("error", "the Triton")
    turn = np.arange(6) * np.pi / 3 + 0.2
    for A in (*map(random_slice, range(4)), ConeBeam((3, 4, 5), turn, (4, 7), (1.5, 1.2), 20, 35)):
        b, invert = torch.randn(2, *A.out_shape, generator=random), getattr(A, "fdk", None) or A.fbp
        assert distance(invert(b.to(DEVICE)).cpu(), invert(b)) < 1e-4
    for shape, tv in (
        ((2, 5, 7), TV([0.3, 0.1], 2)),
        ((1, 6), TV(0.2, 2, (1, 3))),
        ((2, 3, 4, 5), TV(0.3, 3, (2, 1, 3))),
    ):
        priors, (x, z, change) = (
            Regulariser([tv, Box(-0.5, 1)], shape),
            torch.randn(3, *shape, generator=random),
        )
        start = x, z, priors.zero_duals(x), 0 * x
        plain, fused = (
            Stepper(priors, start, 0.2, [1.5]),
            stepper_for(priors, tree_map(lambda v: v.to(DEVICE), start), 0.2, [1.5]),
        )
        assert isinstance(fused, TritonTVStepper)
        for _ in range(3):
            plain.step(change, 2.0)
            fused.step(change.to(DEVICE), 2.0)
        assert (
            distance(fused.x.cpu(), plain.x) < 1e-5 and distance(fused.duals[0].cpu(), plain.duals[0]) < 1e-5
        )
    A = ConeBeam((3, 4, 5), turn[::2], (3, 5), 2, 20, 35)
    b, options = A(torch.rand(A.in_shape, generator=random)), ([TV(0.1), NonNegative()], "pdhg", None, 3)
    assert distance(solve(A, b.to(DEVICE), *options).x.cpu(), solve(A, b, *options).x) < 1e-4
    A = random_slice(1)
    A(torch.ones(A.in_shape).to(DEVICE))
    tilted = random_scan(3, 4)
    tilted(torch.ones(tilted.in_shape).to(DEVICE))
    assert set(launches) == set(KERNELS)

    lines.TritonLines.back_project = lambda self, y: y.new_zeros(len(y), 5, 6)
    choice.has_triton_projector.cache_clear()
    A, b = random_slice(1), torch.ones(A.out_shape)
    with pytest.warns(RuntimeWarning, match="differs"):
        assert distance(A.adjoint(b.to(DEVICE)).cpu(), A.adjoint(b)) < 1e-5

    # A fault in the half of the TV kernel that only SPDHG runs is found too.
    right = tv_triton.advance
    tv_triton.advance = lambda *arguments, descends=True: right(*arguments, descends=False)
    total_variation.has_triton_tv.cache_clear()
    with pytest.warns(RuntimeWarning, match="TV step cannot be used"):
        assert TV(0.1).compiled_axes(torch.ones(3, 4).to(DEVICE)) is None


def launch(kernel, run, launches, *arguments, **options):
    """The interpreter works on the host."""
    launches[kernel] += 1
    assert len(options["grid"]) == 1  # CUDA's other axes end at 65,535.
    with torch._C.DisableTorchFunction():
        return run(*(v.as_subclass(torch.Tensor) if torch.is_tensor(v) else v for v in arguments), **options)


def build():
    for kernel, architecture in itertools.product(KERNELS, (80, 90)):
        assert compiled(kernel, architecture).asm["cubin"]
    for kernel in KERNELS:
        # A launch turns a size of one into a constant.
        assert compiled(kernel, 90, sizes=1, AXES=2, DESCENDS=False).asm["cubin"]
    counts = {name: (instructions, spills) for name, instructions, _, _, spills in counted_kernels()}
    assert counts["Upright cone, projection"][0] + counts["Upright cone, adjoint"][0] <= 250
    assert counts["FDK"][0] <= 60
    assert not any(spills for _, spills in counts.values())


if __name__ == "__main__":
    {"agree": agree, "build": build}[sys.argv[1]]()
