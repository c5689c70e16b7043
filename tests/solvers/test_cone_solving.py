"""Solving for a volume: 3D TV, work in place, long objects, and a measured scan."""

import warnings

import cvxpy as cp
import numpy as np
import pytest
import torch
from cone_oracles import ball, rays
from hypothesis import given
from hypothesis import strategies as st
from oracles import dense, difference_matrices, distance, psnr

import imsolve
from imsolve.data import cone_scan
from imsolve.operators import ConeBeam, large
from imsolve.priors import TV, Box, CompositePrior, NonNegative
from imsolve.priors.regulariser import Regulariser
from imsolve.solvers import SPDHG
from imsolve.solvers.fused.registry import stepper_for
from imsolve.solvers.fused.stepper import Stepper

pytestmark = pytest.mark.usefixtures("two_threads")
A, B, TRUTH = cone_scan(24, 20)
PRIORS = [TV(0.15), NonNegative()]


@given(
    st.tuples(*[st.integers(1, 3)] + [st.integers(1, 19)] * 2 + [st.integers(2, 19)]),
    st.sampled_from([None, 0.5, (2, 0.7, 1.3)]),
)
def test_the_3d_kernels_equal_the_torch_form(shape, spacing):
    x, z, *changes = torch.randn(5, *shape, generator=torch.Generator().manual_seed(0))
    tv = TV(0.8, 3, spacing)
    priors = Regulariser([tv, Box(-0.5, 1)], shape)
    assert tv.value(x) == pytest.approx(0.8 * float(tv.transform(x).norm(dim=1).sum()), rel=1e-5)
    for ours, theirs in zip(
        tv.dual_update(tv.transform(z), x, 0.3),
        CompositePrior.dual_update(tv, tv.transform(z), x, 0.3),
        strict=True,
    ):
        assert torch.allclose(ours, theirs, atol=1e-5)
    fused, plain = (
        make(priors, (x, z, priors.zero_duals(x), 0 * x), 0.2, [1.5]) for make in (stepper_for, Stepper)
    )
    assert type(fused) is not Stepper
    for extrapolation, change in enumerate(changes):
        fused.step(change, extrapolation)
        plain.step(change, extrapolation)
    for ours, theirs in zip(*((s.x, s.z, s.dual_adjoint, *s.duals) for s in (fused, plain)), strict=True):
        assert torch.allclose(ours, theirs, atol=1e-5)


@pytest.mark.parametrize("solver", ["auto", "fista", "acc-pd-sgd"])
def test_tv_with_voxel_spacing_reaches_cvxpys_minimiser(solver):
    voxel, x = (1.5, 1, 0.8), cp.Variable(210, nonneg=True)
    scanner = ConeBeam((5, 6, 7), np.linspace(0, 6, 12), (9, 10), 1.6, 20, 35, voxel)
    b = scanner(ball(scanner.in_shape, 2.4, voxel=voxel)) + 0.1 * np.random.default_rng(0).standard_normal(
        scanner.out_shape
    )
    gradient = cp.vstack(
        [along @ x / step for along, step in zip(difference_matrices(scanner.in_shape), voxel, strict=True)]
    )
    cp.Problem(
        cp.Minimize(
            cp.sum_squares(dense(scanner) @ x - b.ravel()) / 2 + 0.5 * cp.sum(cp.norm(gradient, 2, axis=0))
        )
    ).solve(solver=cp.CLARABEL)
    result = imsolve.solve(scanner, b, [TV(0.5, spacing=voxel), NonNegative()], solver)
    assert result.status == "converged"
    assert distance(result.x.ravel(), x.value) < 1e-3


def test_auto_starts_from_fdk_and_beats_it():
    result = imsolve.solve(A, B, PRIORS, epochs=15)
    assert result.solver.name == "spdhg" and "approximate inverse" in result.reason
    assert result.x.shape == TRUTH.shape and "beyond" not in result.reason
    assert psnr(result.x, TRUTH) > psnr(A.fdk(B), TRUTH) + 2


@pytest.fixture
def all_is_large(monkeypatch):
    return lambda: monkeypatch.setattr(large, "LARGE", 2000)


@pytest.mark.parametrize("weighted", [False, True])
def test_work_in_place_changes_no_result(all_is_large, tmp_path, weighted):
    b, x0, options = (
        torch.tensor(B),
        torch.tensor(TRUTH),
        {"weights": np.exp(-B) if weighted else None, "progress": False},
    )
    fixed = [
        now.x
        for now in imsolve.iterate(
            A, b, PRIORS, SPDHG(5, balance=0.3), epochs=6, x0=x0, weights=options["weights"]
        )
    ]
    exact = imsolve.solve(A, b, PRIORS, **options)
    all_is_large()
    held = list(
        imsolve.iterate(
            A, b, PRIORS, SPDHG(5, balance=0.3), epochs=6, x0=x0, weights=options["weights"], record_every=0
        )
    )
    assert distance(torch.stack([now.x for now in held]), torch.stack(fixed)) < 1e-5
    assert held[0].objective > held[-1].objective
    assert np.array_equal(b, B) and np.array_equal(x0, TRUTH)
    result = imsolve.solve(A, b, PRIORS, **options)
    assert result.status == "converged" and result.passes < 1.6 * exact.passes
    assert distance(result.x, exact.x) < 1e-3
    for epochs in (7, None):
        resumed = imsolve.solve(A, b, PRIORS, epochs=epochs, checkpoint=tmp_path / "run", **options)
    assert torch.equal(resumed.x, result.x)
    first, _ = imsolve.solve_path(A, b, [PRIORS, [TV(1.0), NonNegative()]], **options)
    assert torch.equal(first.x, result.x)


def test_in_place_ctrl_c_saves_no_torn_state_and_divergence_keeps_an_image(
    all_is_large, tmp_path, monkeypatch
):
    all_is_large()
    unbroken = imsolve.solve(A, B, PRIORS, epochs=9, tol=0)
    imsolve.solve(A, B, PRIORS, epochs=2, tol=0, checkpoint=tmp_path / "run")
    calls, adjoint = iter(range(2 * unbroken.solver.subsets + 2, -1, -1)), ConeBeam.adjoint

    def interrupted(self, y):
        if not next(calls, 1):
            raise KeyboardInterrupt
        return adjoint(self, y)

    monkeypatch.setattr(ConeBeam, "adjoint", interrupted)
    stopped = imsolve.solve(A, B, PRIORS, epochs=9, tol=0, checkpoint=tmp_path / "run")
    assert stopped.status == "interrupted"
    assert stopped.objective == pytest.approx(
        np.sum((A(stopped.x) - B) ** 2) / 2 + TV(0.15, 3).value(stopped.x), rel=1e-4
    )
    assert np.array_equal(
        imsolve.solve(A, B, PRIORS, epochs=9, tol=0, checkpoint=tmp_path / "run").x, unbroken.x
    )
    with pytest.warns(RuntimeWarning, match="diverged"):
        assert np.isfinite(imsolve.solve(A, B, TV(0.05), SPDHG(5, step_scale=99)).x).all()


@pytest.mark.parametrize("rows", [24, 36], ids=["as tall as the detector", "shorter"])
def test_a_long_object_leaves_no_bright_ends(rows):
    scanner = ConeBeam((24, 32, 32), np.arange(40) * np.pi / 20, (rows, 36), 2, 60, 120)
    source, ways = rays(scanner.geometry.vectors, scanner.out_shape[1:])
    flat = np.linalg.norm(ways[..., :2], axis=-1)
    b = (
        2 * np.sqrt(np.maximum(13**2 - (np.cross(source, ways)[..., 2] / flat) ** 2, 0)) / flat
    )  # An endless cylinder.
    inside, priors = ball((1, 32, 32), 11)[0] == 1, [TV(1.0), NonNegative()]
    with warnings.catch_warnings(action="error"):
        result = imsolve.solve(scanner, b, priors, epochs=40)
        again = imsolve.solve(scanner, b, priors, epochs=20, x0=result.x)
    assert "what the rays cross beyond the image" in result.reason
    for volume in (result.x, again.x):
        assert volume[:, inside].mean(1) == pytest.approx(np.ones(24), abs=0.03)
    with pytest.warns(UserWarning, match="too bright.*extended"):
        assert imsolve.solve(scanner, b, priors, "spdhg", epochs=40).x[-1, inside].mean() > 1.5
    taller, kept = scanner.extended()
    assert distance(imsolve.solve(taller, b, priors, epochs=40).x[kept], result.x) < 1e-5


@pytest.mark.parametrize("fill", ["ball", "dense", "empty"])
def test_an_object_within_the_volume_is_not_taken_for_a_long_one(fill):
    random = np.random.default_rng(0)
    for rows in (24, 48):
        scanner = ConeBeam((24, 32, 32), np.arange(40) * np.pi / 20, (rows, 48), 2, 60, 120)
        x = {
            "ball": ball(scanner.in_shape, 12),
            "dense": random.random(scanner.in_shape),
            "empty": np.zeros(scanner.in_shape),
        }[fill]
        assert (
            scanner.extension_for(
                torch.tensor(scanner(x) + (fill != "empty") * random.normal(0, 0.5, scanner.out_shape))
            )
            is None
        )


def test_the_sa_factor_of_a_large_volume_comes_from_a_coarser_one(monkeypatch):
    scanner = ConeBeam(80, np.arange(30) * np.pi / 15, 80, 2, 240, 480)
    coarse = imsolve.sa_factor(scanner, [5, 30], priors=TV(1))
    assert "coarser grid of (40, 40, 40)" in str(coarse)
    monkeypatch.setattr(ConeBeam, "coarsened", lambda self: None)
    assert coarse.factors == pytest.approx(imsolve.sa_factor(scanner, [5, 30]).factors, rel=0.1)


def test_the_measured_walnut(data):
    stored = np.load(data / "cone/walnut.npz")
    b = stored["sinogram"][:240].astype(np.float32).reshape(240, 128, 2, 128, 2).mean((2, 4))
    scanner = ConeBeam(
        128, np.deg2rad(stored["angles"][:240]), 128, 0.8, 210.66, 553.74, 0.8 * 210.66 / 553.74
    )
    every, sparse = scanner.fdk(b), scanner.select(slice(0, None, 8))
    volume = imsolve.solve(sparse, b[::8], [TV(0.01), NonNegative()], epochs=10).x
    assert psnr(volume, every) > psnr(sparse.fdk(b[::8]), every) + 8
