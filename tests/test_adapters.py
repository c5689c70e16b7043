import numpy as np
import pytest
import torch
from oracles import dense, distance

import imsolve
from imsolve.operators import as_operator, check_operator, random_matrix

ENTRIES = torch.randn(30, 12, generator=torch.Generator().manual_seed(0))


@pytest.mark.parametrize("entries", [ENTRIES, ENTRIES.double()], ids=["float32", "float64"])
def test_function_of_one_precision_gets_its_adjoint_from_autograd(entries):
    A = as_operator(lambda x: entries @ x.flatten(), in_shape=(3, 4))
    assert distance(dense(A.T), entries.T) < 1e-6
    b = np.random.default_rng(0).standard_normal(30)
    assert distance(imsolve.solve(A, b).x.ravel(), np.linalg.lstsq(entries.numpy(), b, rcond=None)[0]) < 1e-3


def test_function_that_works_in_place_spoils_nothing():
    x = torch.ones(5)
    A = as_operator(lambda x: x.mul_(2), in_shape=5)
    assert (A(x) == 2).all() and (A.adjoint(x) == 2).all() and (x == 1).all()


@pytest.mark.parametrize(
    ("forward", "adjoint", "message"),
    [
        (lambda x: x.roll(1, 0), lambda y: y.roll(1, 0), "adjoint does not match"),
        (lambda x: x, lambda y: 1.01 * y, "adjoint does not match"),
        (lambda x: x + 0.01, None, "not linear"),
        (torch.relu, None, "not linear"),
        (torch.sqrt, None, "not linear"),
    ],
)
def test_check_reports(forward, adjoint, message):
    with pytest.warns(UserWarning, match=message):
        A = as_operator(forward, adjoint, in_shape=(64, 64))
    with pytest.raises(ValueError, match=message):
        check_operator(A)


def test_a_wrong_adjoint_ends_as_divergence():
    A = as_operator(lambda x: x, lambda y: -y, in_shape=8, check=False)
    with pytest.warns(RuntimeWarning, match="diverged"):
        assert imsolve.solve(A, np.ones(8)).status == "diverged"


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: as_operator(torch.neg), "in_shape="),
        (lambda: as_operator("blur"), "cannot make an operator of str"),
        (lambda: as_operator(lambda x: ENTRIES @ x, in_shape=5), r"failed on a tensor of in_shape \(5,\)"),
        (lambda: as_operator(lambda x: x.detach().numpy(), in_shape=5), "pass `adjoint`"),
        (lambda: as_operator(torch.neg, lambda y: y[:2], in_shape=5), r"adjoint returned shape \(2,\)"),
        (lambda: random_matrix((3, 3), "uniform", mean=1), "belong to"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()


def test_random_matrices_have_their_moments():
    shape = (4000, 20)
    gaussian = dense(random_matrix(shape, mean=2, correlation=0.6))
    assert gaussian.mean() == pytest.approx(2, abs=0.03)
    assert np.allclose(np.cov(gaussian.T)[5, 5:8], [1, 0.6, 0.36], atol=0.07)
    assert dense(random_matrix(shape, "uniform")).mean() == pytest.approx(0.5, abs=0.01)
    assert set(dense(random_matrix(shape, "rademacher")).ravel()) == {-1, 1}
    assert np.count_nonzero(dense(random_matrix(shape, "sparse", density=0.1))) == 8000
    assert np.array_equal(gaussian, dense(random_matrix(shape, mean=2, correlation=0.6)))
    assert not np.array_equal(gaussian, dense(random_matrix(shape, mean=2, correlation=0.6, seed=1)))
