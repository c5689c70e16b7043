"""Implicit gradients against central differences of tight solves."""

import numpy as np
import pytest
import torch
from oracles import distance

import imsolve
from imsolve.operators import Convolution, Diagonal, Mask, Matrix
from imsolve.priors import BM3D, L1, TGV, TV, Denoiser, HaarL1, HuberTV, LowRank, NonNegative, Tikhonov

SHAPE = (8, 8)
RANDOM = np.random.default_rng(0)
TRUTH = torch.tensor(np.kron(RANDOM.uniform(-0.3, 1, (4, 4)), np.ones((2, 2))))
MATRIX = torch.tensor(RANDOM.normal(0, 0.1, (90, 64)))
B = MATRIX @ TRUTH.flatten() + torch.tensor(RANDOM.normal(0, 0.1, 90))
DIRECTION = torch.tensor(RANDOM.normal(0, 1, 90))
MAP = torch.tensor(RANDOM.uniform(0, 1, SHAPE))


def smooth_denoiser(strength):
    kernel = torch.tensor([[0.0, 1, 0], [2, -6, 1], [0, 2, 0]], dtype=torch.float64)[None, None] / 8
    return lambda x: x + strength * torch.nn.functional.conv2d(x[None, None], kernel, padding=1)[0, 0].tanh()


def posed(priors, A=None, b=B, **options):
    return Matrix(MATRIX, SHAPE) if A is None else A, b, priors, options


# Each maps a number t near one to a problem that depends on it.
PROBLEMS = {
    "tv": lambda t: posed(TV(0.05 * t)),
    "tv by fista": lambda t: posed(TV(0.05 * t), solver="fista"),
    "tv by admm": lambda t: posed(TV(0.05 * t), solver="admm"),
    "tv and a box": lambda t: posed([TV(0.05 * t), NonNegative()], subsets=3),
    "tv's scale": lambda t: posed(TV(0.05, scale=0.5 + MAP * t)),
    "huber tv": lambda t: posed(HuberTV(0.05 * t, 0.1)),
    "huber tv's scale": lambda t: posed(HuberTV(0.05, 0.1, scale=0.5 + MAP * t)),
    "l1 by cd": lambda t: posed(L1(0.1 * t), solver="cd"),
    "haar": lambda t: posed(HaarL1(0.1 * t)),
    "tgv": lambda t: posed(TGV(0.02 * t), solver="pdhg"),
    "low rank": lambda t: posed(LowRank(0.3 * t)),
    "tikhonov": lambda t: posed(Tikhonov(0.3 * t)),
    "data": lambda t: posed(TV(0.05), b=B + (t - 1) * DIRECTION),
    "data's weights": lambda t: posed(TV(0.05), weights=1 + t * DIRECTION**2),
    "matrix": lambda t: posed(TV(0.05), Matrix(MATRIX * (1 + (t - 1) * DIRECTION[:, None]), SHAPE)),
    "psf": lambda t: posed(TV(0.05), Convolution(SHAPE, MAP[:3, :3] ** t).double(), 2 * TRUTH + MAP),
    "complex": lambda t: posed(TV(0.05 * t), Diagonal(1 + 1j * MAP), TRUTH * (1 + 1j) + MAP),
    "absolute loss": lambda t: posed(Tikhonov(3 * t), loss="absolute"),
    "denoiser by fista": lambda t: posed(Denoiser(smooth_denoiser(0.5 * t), 0.5), solver="fista"),
    "lazy denoiser": lambda t: posed(Denoiser(smooth_denoiser(0.5), 0.5 * t), solver="spdtcm", subsets=1),
}


def error(name, t, **more):
    A, b, priors, options = PROBLEMS[name](t)
    x = imsolve.solve(A, b, priors, tol=1e-8, epochs=4000, record_every=0, **options, **more).x
    return (x - TRUTH).abs().square().sum()


@pytest.mark.slow
@pytest.mark.parametrize("name", PROBLEMS)
def test_they_agree_with_finite_differences(name):
    t = torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
    error(name, t, gradients="implicit").backward()
    expected = float(error(name, t.detach() + 2e-4) - error(name, t.detach() - 2e-4)) / 4e-4
    assert float(t.grad) == pytest.approx(expected, rel=0.01)


def test_no_step_is_recorded():
    def saved_values(tol):
        sizes = []
        with torch.autograd.graph.saved_tensors_hooks(lambda t: sizes.append(t.numel()) or t, lambda t: t):
            weight = torch.tensor(0.05, requires_grad=True)
            result = imsolve.solve(Matrix(MATRIX, SHAPE), B, TV(weight), tol=tol, gradients="implicit")
        return sum(sizes), result.passes

    (few, short), (many, long) = saved_values(1e-2), saved_values(1e-8)
    assert long > 3 * short
    assert 0 < few == many


def test_a_stack_of_unlike_members_gets_each_members_gradient():
    def gradient(b):
        b = b.clone().requires_grad_()
        imsolve.solve(Matrix(MATRIX, SHAPE), b, TV(0.05), tol=1e-7, gradients="implicit").x.mul(
            MAP
        ).sum().backward()
        return b.grad

    assert distance(gradient(torch.stack([B, 30 * B])), torch.stack([gradient(B), gradient(30 * B)])) < 0.01


def test_an_unfinished_solve_warns():
    with pytest.warns(RuntimeWarning, match="right only at the minimiser"):
        imsolve.solve(Matrix(MATRIX, SHAPE), B, TV(0.05), epochs=3, gradients="implicit")


def test_a_minimiser_that_is_not_unique_warns():
    x = imsolve.solve(Mask(MAP > 0.5), TRUTH.clone().requires_grad_(), gradients="implicit").x
    with pytest.warns(RuntimeWarning, match="adjoint system"):
        x.sum().backward()


def test_what_cannot_be_differentiated_is_refused():
    with pytest.raises(TypeError, match="b as a torch tensor"):
        imsolve.solve(MATRIX, B.numpy(), gradients="implicit")
    with pytest.raises(ValueError, match="a denoiser that autograd can follow"):
        imsolve.solve(Mask(MAP > -1), TRUTH, BM3D(0.1, 0.1), gradients="implicit")
