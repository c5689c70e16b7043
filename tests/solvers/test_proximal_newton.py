"""Proximal Newton steps reach CVXPY's minimiser, whatever their model of the Hessian is worth."""

import numpy as np
import pytest
from oracles import dense, disc, distance, minimiser

import imsolve
from imsolve.operators import FanBeam, ParallelBeam
from imsolve.priors import L1, TV, Box, NonNegative
from imsolve.solvers.newton import model

pytestmark = pytest.mark.usefixtures("two_threads")


def problem(seed, shape=(13, 10)):
    random = np.random.default_rng(seed)
    backend, pixel = ("native", "fourier")[seed // 2 % 2], random.uniform(0.3, 3)
    if seed % 2:
        A = FanBeam(
            shape, np.arange(24) * np.pi / 12, 19, 2 * pixel, 40 * pixel, 80 * pixel, pixel, 0.3, backend
        )
    else:
        A = ParallelBeam(shape, np.arange(16) * np.pi / 16, 17, pixel, pixel, 0.3, backend)
    b = A((disc(shape, 4.5) + disc(shape, 2, (1, 1))) / pixel) + random.normal(0, 0.3, A.out_shape)
    bounds = [[NonNegative()], [Box(0.1 / pixel, 1.5 / pixel)], []][seed % 3]
    return A, b, [TV(pixel), *bounds], random.uniform(0.2, 1, b.shape) * (random.random(b.shape) > 0.05)


@pytest.mark.parametrize("seed", range(6))
def test_it_reaches_the_minimiser(seed):
    A, b, priors, weights = problem(seed)
    result = imsolve.solve(A, b, priors, "proximal-newton", weights=weights)
    assert result.status == "converged"
    assert distance(result.x, minimiser(dense(A), b, priors, A.in_shape, weights)) < 2e-3


def test_a_model_that_is_far_too_flat_only_slows_it(monkeypatch):
    A, b, priors, _ = problem(0)
    convolution = model.convolution
    monkeypatch.setattr(model, "convolution", lambda *arguments: convolution(*arguments) / 10)
    result = imsolve.solve(A, b, priors, "proximal-newton", epochs=400, tol=0)
    assert distance(result.x, minimiser(dense(A), b, priors, A.in_shape)) < 2e-3


def test_slices_that_several_tasks_share_come_out_as_by_fista():
    A, b, priors, _ = problem(0, (70, 9))
    stack = np.stack([b, 3 * b, 0 * b])
    found = imsolve.solve(A, stack, priors, "proximal-newton", epochs=300, tol=0).x
    assert distance(found[:2], imsolve.solve(A, stack[:2], priors, "fista", tol=1e-5).x) < 5e-3
    assert not found[2].any()


def test_auto_takes_it_for_a_fourier_projector_and_tv_alone():
    A, b, priors, _ = problem(2)
    assert imsolve.solve(A, b, priors, epochs=1).solver.name == "proximal-newton"
    other = imsolve.solve(A, b, [*priors, L1(0.1)])
    assert distance(other.x, minimiser(dense(A), b, [*priors, L1(0.1)], A.in_shape)) < 2e-3
    with pytest.raises(ValueError, match="only plain TV"):
        imsolve.solve(A, b, L1(0.1), "proximal-newton")
