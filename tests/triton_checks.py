"""Run by test_devices.py in a process of its own, since Triton reads its mode when it is imported."""

import functools
import itertools
import sys
import warnings
from collections import Counter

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
from imsolve.operators.tomography.backends.triton import analytic, cone, lines
from imsolve.priors import TV, Box, NonNegative
from imsolve.priors.kernels import tv_triton
from imsolve.priors.regulariser import Regulariser
from imsolve.solvers.fused.registry import stepper_for
from imsolve.solvers.fused.spdhg_tv import TritonTVStepper
from imsolve.solvers.fused.stepper import Stepper

#: With how many of their first arguments are arrays.
KERNELS = {
    lines.project: 3,
    lines.back_project: 4,
    cone.project: 4,
    cone.back_project: 4,
    analytic.fbp: 3,
    analytic.fdk: 3,
    tv_triton.dual_step: 2,
    tv_triton.primal_step: 5,
}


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
    assert set(launches) == set(KERNELS)

    lines.TritonLines.back_project = lambda self, y: y.new_zeros(len(y), 5, 6)
    choice.has_triton_projector.cache_clear()
    A, b = random_slice(1), torch.ones(A.out_shape)
    with pytest.warns(RuntimeWarning, match="differs"):
        assert distance(A.adjoint(b.to(DEVICE)).cpu(), A.adjoint(b)) < 1e-5


def launch(kernel, run, launches, *arguments, **options):
    """The interpreter works on the host."""
    launches[kernel] += 1
    with torch._C.DisableTorchFunction():
        return run(*(v.as_subclass(torch.Tensor) if torch.is_tensor(v) else v for v in arguments), **options)


def build():
    import triton
    from triton.backends.compiler import GPUTarget
    from triton.compiler import ASTSource

    floats = {
        "per_slice",
        "per_row",
        "per_column",
        "inverse_weight",
        "tau",
        "extrapolation",
        "lower",
        "upper",
    }
    for (kernel, pointers), architecture in itertools.product(KERNELS.items(), (80, 90)):
        names = kernel.arg_names
        signature = {
            name: "*fp32"
            if at < pointers
            else "constexpr"
            if name.isupper()
            else "fp32"
            if name in floats
            else "i32"
            for at, name in enumerate(names)
        }
        variants = [{"BLOCK": 128, "AXES": 3, "DESCENDS": True}]
        variants += [{"BLOCK": 128, "AXES": 2, "DESCENDS": False}] * ("AXES" in names)
        # A launch turns a size of one into a constant.
        variants += [variants[0] | {name: 1 for name in names if signature[name] == "i32"}] * (
            architecture == 90
        )
        for variant in variants:
            constants = {name: value for name, value in variant.items() if name in names}
            source = ASTSource(kernel, signature | dict.fromkeys(constants, "constexpr"), constants)
            assert triton.compile(source, target=GPUTarget("cuda", architecture, 32)).asm["cubin"]


if __name__ == "__main__":
    {"agree": agree, "build": build}[sys.argv[1]]()
