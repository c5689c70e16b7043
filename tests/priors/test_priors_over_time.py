"""Priors on a series whose frames each have their own operator, against CVXPY."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.linalg
import torch
from oracles import dense, difference_matrices, distance

import imsolve
from imsolve.operators import BlockDiagonal, Convolution, Mask, Matrix, Sense
from imsolve.priors import TV, HuberTV, LowRank

SERIES = (3, 4, 5)
RANDOM = np.random.default_rng(0)
MATRICES = RANDOM.normal(0, 1, (3, 24, 20))
A = BlockDiagonal([Matrix(matrix, SERIES[1:]) for matrix in MATRICES])
B = A(RANDOM.normal(0, 1, SERIES))
SCALE = RANDOM.uniform(0, 2, SERIES[1:]) * (np.arange(5) != 2)
TIME, DOWN, RIGHT = difference_matrices(SERIES)
PIXELS = np.arange(60).reshape(SERIES)


def lengths(x, *differences):
    return cp.norm(cp.vstack([along @ x for along in differences]), 2, axis=0)


def nuclear(x, rows=slice(None), columns=slice(None)):
    return cp.normNuc(cp.vstack([x[frame[rows, columns].ravel()] for frame in PIXELS]))


PRIORS = {
    "over time": (TV(3, axes=3, along=(0,)), lambda x: 3 * cp.norm1(TIME @ x)),
    "across": (TV(3, along=(-1,), spacing=2.0), lambda x: 1.5 * cp.norm1(RIGHT @ x)),
    "space and time": (
        [TV(2), TV(3, axes=3, along=(0,))],
        lambda x: 2 * cp.sum(lengths(x, DOWN, RIGHT)) + 3 * cp.norm1(TIME @ x),
    ),
    "scale": (TV(3, scale=SCALE), lambda x: 3 * np.tile(SCALE.ravel(), 3) @ lengths(x, DOWN, RIGHT)),
    "huber": (
        HuberTV(3, 0.5, along=(0,), scale=SCALE),
        lambda x: 3 * np.tile(SCALE.ravel(), 3) @ cp.huber(DOWN @ x, 0.5),
    ),
    "low rank": (LowRank(20), lambda x: 20 * nuclear(x)),
    "patches": (
        LowRank(10, patch=(2, 3)),
        lambda x: (
            10 * sum(nuclear(x, slice(row, row + 2), slice(at, at + 3)) for row in (0, 2) for at in (0, 3))
        ),
    ),
}


@pytest.mark.parametrize("subsets", [1, 4])
@pytest.mark.parametrize("name", PRIORS)
def test_it_reaches_the_minimiser(name, subsets):
    x = cp.Variable(60)
    misfit = cp.sum_squares(scipy.linalg.block_diag(*MATRICES) @ x - B.ravel()) / 2
    least = cp.Problem(cp.Minimize(misfit + PRIORS[name][1](x))).solve(solver=cp.CLARABEL)
    result = imsolve.solve(A, B, PRIORS[name][0], subsets=subsets)
    assert result.status == "converged"
    assert distance(result.x.ravel(), x.value) < 2e-3
    assert result.objective == pytest.approx(least, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["absolute", imsolve.losses.Absolute()])
def test_the_absolute_loss(loss):
    x = cp.Variable(60)
    cost = cp.norm1(dense(A) @ x - B.ravel()) + 3 * cp.sum(lengths(x, DOWN, RIGHT))
    cp.Problem(cp.Minimize(cost)).solve(solver=cp.CLARABEL)
    assert distance(imsolve.solve(A, B, TV(3), loss=loss, tol=1e-6, epochs=20000).x.ravel(), x.value) < 3e-3


def test_frames_may_be_a_stack_under_one_operator():
    frames = RANDOM.normal(0, 1, SERIES)
    left, values, right = np.linalg.svd(frames.reshape(3, -1), full_matrices=False)
    expected = (left * np.maximum(values - 4, 0) @ right).reshape(SERIES)
    assert distance(imsolve.solve(Mask(np.ones(SERIES[1:])), frames, LowRank(4)).x, expected) < 1e-3


@pytest.mark.parametrize(
    "member",
    [
        lambda: Mask(torch.rand(6, 6) < 0.7),
        lambda: Convolution((6, 6), torch.rand(3, 3)),
        lambda: Sense(torch.randn(2, 6, 6, dtype=torch.complex64), torch.rand(6, 1) < 0.8),
    ],
    ids=["masks", "psfs", "coil maps"],
)
def test_a_batch_equals_its_members_one_by_one(member):
    torch.manual_seed(0)
    operators = [member() for _ in range(3)]
    b = torch.stack([one(torch.rand(6, 6)) for one in operators])
    alone = [imsolve.solve(one, part, HuberTV(0.05, 1.0)).x for one, part in zip(operators, b, strict=True)]
    assert (
        distance(imsolve.solve(BlockDiagonal(operators), b, HuberTV(0.05, 1.0)).x, torch.stack(alone)) < 5e-3
    )


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: imsolve.solve(A, B, TV(1, along=(2,))), "there are 2 spatial axes"),
        (lambda: TV(1, along=()), "one or more axes"),
        (lambda: TV(1, scale=-SCALE), "must not be negative"),
        (lambda: imsolve.solve(A, B, TV(1, scale=np.ones((3, 3)))), r"scale has the shape \(3, 3\)"),
        (lambda: imsolve.solve(MATRICES[0], B[0], LowRank(1)), "a series of frames"),
        (lambda: BlockDiagonal([Mask(SCALE), Mask(SCALE.T)]), "operator 1 is"),
    ],
)
def test_bad_arguments(make, message):
    with pytest.raises(ValueError, match=message):
        make()
