"""`auto` with nothing tuned, on random problems and on those that once misled it."""

import numpy as np
import pytest
import torch
from oracles import dense, distance, minimiser
from population import draw

import imsolve
from imsolve.operators import Convolution, FiniteDifferences, Mask
from imsolve.priors import TGV, TV, Tikhonov
from imsolve.solvers import FISTA

SHAPE = (20, 20)
SCENE = imsolve.data.photograph(256)[::13, ::13].astype(float)
BELL = np.exp(-(np.arange(-3, 4) ** 2) / 2)
PSF = np.outer(BELL, BELL) / BELL.sum() ** 2
BLUR = Convolution(SHAPE, PSF).double()
BLURRED = BLUR(SCENE) + np.random.default_rng(0).normal(0, 0.005, SHAPE)


@pytest.mark.slow
@pytest.mark.parametrize("first", [1000, 1010])
def test_a_population_converges_to_cvxpys_minima(first):
    """Ten seeds hold each kind of operator once. `benchmarks/untuned.py` has the long form."""
    outcomes = {seed: draw(seed, side=12).outcome() for seed in range(first, first + 10)}
    assert not [seed for seed, one in outcomes.items() if one.is_wrong or one.status == "diverged"]
    assert sum(one.status == "converged" for one in outcomes.values()) >= 9
    assert all(one.warned == (one.status != "converged") for one in outcomes.values())


@pytest.mark.parametrize("offset", [0, 100, -1e4])
def test_converged_does_not_depend_on_an_offset(offset):
    result = imsolve.solve(BLUR, BLURRED + offset, TV(3e-4))
    best = minimiser(dense(BLUR), BLURRED, [TV(3e-4)], SHAPE)
    assert result.status == "converged" and distance(result.x - offset, best) < 5e-3


def test_a_background_that_single_precision_cannot_hold_is_named():
    with pytest.warns(RuntimeWarning, match=r"Rounding has stopped it. Use `A.double\(\)`"):
        assert imsolve.solve(Convolution(SHAPE, PSF), BLURRED + 1e4, TV(3e-4)).status == "budget-spent"


@pytest.mark.parametrize("weight", [1e-4, 1e-7])
def test_holes_are_filled_under_a_tiny_weight(weight):
    A = Mask(torch.as_tensor(np.random.default_rng(0).random(SHAPE) < 0.3))
    result = imsolve.solve(A, A(SCENE), TV(weight))
    best = minimiser(dense(A), A(SCENE), [TV(1e-4)], SHAPE)
    assert result.status == "converged" and distance(result.x, best) < 0.01


def test_a_bright_member_of_a_stack_does_not_spoil_the_others():
    stack = np.stack([BLURRED, 1000 * BLURRED.T])
    together = imsolve.solve(BLUR, stack, TV(1e-3), epochs=300)
    for image, b in zip(together.x, stack, strict=True):
        alone = imsolve.solve(BLUR, b, TV(1e-3), epochs=300)
        assert distance(image, alone.x) < 5e-3
    assert distance(together.x[0], minimiser(dense(BLUR), BLURRED, [TV(1e-3)], SHAPE)) < 5e-3


def test_fista_gives_an_inexact_prox_the_steps_that_it_needs():
    """With ten inner steps and no more, its objective climbs away from the minimum."""
    result = imsolve.solve(BLUR, BLURRED, TGV(0.2), FISTA(), epochs=40, tol=0)
    least = imsolve.solve(BLUR, BLURRED, TGV(0.2), "spdhg", 1, epochs=100, tol=0).objective
    assert result.history.objective[-1] < 1.005 * least


def test_only_a_spent_default_budget_warns():
    """Without a prior, a blur's smallest singular values keep any solver from the minimiser."""
    prior = Tikhonov(1e-14, FiniteDifferences(SHAPE))
    with pytest.warns(RuntimeWarning, match="not converged after 2000 passes.*duality gap is"):
        assert imsolve.solve(BLUR, BLURRED, prior, "pdhg").status == "budget-spent"
    with np.testing.assert_no_warnings():
        assert imsolve.solve(BLUR, BLURRED, prior, "pdhg", epochs=50).status == "budget-spent"
