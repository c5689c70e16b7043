import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from oracles import difference_matrices, distance, haar_matrix, minimiser
from torch.utils._pytree import tree_leaves

import imsolve
from imsolve.operators import Matrix, ParallelBeam
from imsolve.priors import L1, TV, Box, CompositePrior, HaarL1, NonNegative
from imsolve.priors.regulariser import Regulariser
from imsolve.solvers.fused.primal_dual import Steps, TVSteps
from imsolve.solvers.fused.registry import stepper_for
from imsolve.solvers.fused.stepper import Stepper

pytestmark = pytest.mark.usefixtures("two_threads")
IMAGE = np.random.default_rng(0).standard_normal((8, 8))


@pytest.mark.parametrize("prior", [TV(0.4), L1(0.4), HaarL1(0.4), NonNegative(), Box(-0.2, 0.7)], ids=repr)
def test_prox_agrees_with_cvxpy(prior):
    expected = minimiser(np.eye(64), IMAGE, [prior], (8, 8), weights=np.full(64, 1 / 0.7))
    assert distance(prior.prox(IMAGE, 0.7), expected) < 2e-4


@pytest.mark.parametrize(
    "priors",
    [
        [L1(0.3), Box(0.1, 0.9), NonNegative()],
        [TV(0.3), NonNegative()],
        [HaarL1(0.3), NonNegative()],
        [TV(0.2), HaarL1(0.1), L1(0.1), Box(-1, 1)],
    ],
    ids=repr,
)
def test_prox_of_a_sum_agrees_with_cvxpy(priors):
    regulariser, x = Regulariser(priors, (8, 8)), torch.from_numpy(IMAGE)
    result, _ = regulariser.prox(x, 1.0, regulariser.zero_duals(x), 1500)
    assert distance(result, minimiser(np.eye(64), IMAGE, priors, (8, 8))) < 2e-4


def test_values():
    gradient = [along @ IMAGE.ravel() for along in difference_matrices((8, 8))]
    assert TV(2).value(IMAGE) == pytest.approx(2 * np.hypot(*gradient).sum())
    assert TV(2).value(IMAGE[0]) == pytest.approx(2 * np.abs(np.diff(IMAGE[0])).sum())
    assert HaarL1(2).value(IMAGE) == pytest.approx(2 * np.abs(haar_matrix(8) @ IMAGE.ravel()).sum())
    assert L1(2).value([1, -3]) == 8
    assert (NonNegative().value([0, 1]), NonNegative().value([-1e-9, 1])) == (0, np.inf)


@given(st.integers(1, 40), st.integers(1, 40))
def test_fused_tv_step_equals_the_torch_path(rows, columns):
    tv, (x, z) = TV(0.8), torch.randn(2, 3, rows, columns, generator=torch.Generator().manual_seed(0))
    for fused, plain in zip(
        tv.dual_update(tv.transform(z), x, 0.3),
        CompositePrior.dual_update(tv, tv.transform(z), x, 0.3),
        strict=True,
    ):
        assert torch.allclose(fused, plain, atol=1e-5)


@given(st.integers(1, 3), st.integers(1, 40), st.integers(1, 40), st.sampled_from([[], [Box(-0.5, 1)]]))
def test_fused_spdhg_step_equals_the_torch_path_and_keeps_its_start(slices, rows, columns, box):
    x, z, *changes = torch.randn(5, slices, rows, columns, generator=torch.Generator().manual_seed(0))
    priors, before = Regulariser([TV(0.8), *box], x.shape), torch.stack([x, z])
    fused, plain = (
        make(priors, (x, z, priors.zero_duals(x), 0 * x), 0.2, [1.5]) for make in (stepper_for, Stepper)
    )
    assert type(fused) is not Stepper or rows == columns == 1
    for extrapolation, change in enumerate(changes):
        fused.step(change, extrapolation)
        plain.step(change, extrapolation)
    for ours, theirs in zip(*((s.x, s.z, s.dual_adjoint, *s.duals) for s in (fused, plain)), strict=True):
        assert torch.allclose(ours, theirs, atol=1e-5)
    assert torch.equal(torch.stack([x, z]), before)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: TV(-1), "TV's weight must be a finite number of at least 0, not -1"),
        (lambda: L1(np.nan), "L1's weight"),
        (lambda: HaarL1(1, levels=0), "levels"),
        (lambda: Box(1, 0), "lower <= upper"),
        (lambda: Regulariser([Box(upper=-1), NonNegative()], (2,)), "must overlap"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.parametrize("solver", ["spdhg", "acc-pd-sgd", "fista"])
@pytest.mark.parametrize("weight", [1e-25, 1e-50])
def test_a_vanishing_tv_weight_leaves_the_data_alone(solver, weight):
    image = np.random.default_rng(0).random((6, 40), np.float32)
    A = Matrix(np.eye(240, dtype=np.float32), image.shape)
    assert distance(imsolve.solve(A, image.ravel(), TV(weight), solver, 2, 200).x, image) < 1e-3


@pytest.mark.usefixtures("two_threads")
@pytest.mark.parametrize("shape", [(1, 5), (7, 1), (13, 22), (3, 16, 9)])
@pytest.mark.parametrize("others", [[], [Box(-0.5, 1)], [HaarL1(0.4)], [HaarL1(0.4, 2), NonNegative()]])
def test_the_fused_gradient_steps_equal_the_plain_ones(shape, others):
    priors = Regulariser([TV(0.3), *others], shape)
    x, z, gradient = torch.randn(3, *shape, generator=torch.Generator().manual_seed(0))
    duals = priors.dual_update(priors.zero_duals(x), z, 1.0)[0]
    assert TVSteps.applies(priors, x)
    plain, fused = (
        tree_leaves(
            [
                steps.primal_dual(x, z, duals, gradient, 0.7, 0.7, 0.9),
                steps.proximal(x, gradient, duals, 0.7, 0.7, 4),
            ]
        )
        for steps in (Steps(priors), TVSteps(priors))
    )
    assert all(torch.allclose(one, other, atol=1e-5) for one, other in zip(plain, fused, strict=True))


@pytest.mark.parametrize("stack", [(), (2,)])
@pytest.mark.parametrize("is_weighted", [False, True])
def test_spdhgs_fused_blocks_equal_the_plain_ones(stack, is_weighted):
    random, A = np.random.default_rng(0), ParallelBeam((12, 12), np.arange(12) * np.pi / 6 + 0.1, 17)
    b = random.random((*stack, *A.out_shape), np.float32)
    weights = random.integers(0, 4, b.shape) if is_weighted else None
    fused = imsolve.solve(A, b, TV(0.1), "spdhg", 3, 6, weights=weights)
    calls = []
    A.register_forward_hook(lambda *arguments: calls.append(1))  # It must see every projection.
    plain = imsolve.solve(A, b, TV(0.1), "spdhg", 3, 6, weights=weights)
    assert len(calls) > 18 and fused.passes == plain.passes and distance(fused.x, plain.x) < 1e-5
