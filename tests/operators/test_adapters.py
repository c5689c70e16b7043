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
    ],
)
def test_check_reports(forward, adjoint, message):
    with pytest.warns(UserWarning, match=message):
        A = as_operator(forward, adjoint, in_shape=(64, 64))
    with pytest.raises(ValueError, match=message):
        check_operator(A)


@pytest.mark.parametrize("forward", [lambda x: x + 0.01, torch.relu, torch.sqrt, torch.square])
def test_a_nonlinear_function_is_refused(forward):
    with pytest.raises(ValueError, match=r"not linear.*imsolve.losses.Loss"):
        as_operator(forward, in_shape=(64, 64))
    with pytest.raises(ValueError, match="not linear"):
        check_operator(as_operator(forward, in_shape=(64, 64), check=False))


def test_a_linop_of_sigpy_is_solved_as_its_matrix():
    import sigpy

    random = np.random.default_rng(0)
    maps = random.standard_normal((3, 4, 4)) + 1j * random.standard_normal((3, 4, 4))
    linop = sigpy.linop.FFT(maps.shape, axes=(1, 2)) * sigpy.linop.Multiply((4, 4), maps)
    matrix = np.stack([linop(unit.reshape(4, 4)).ravel() for unit in np.eye(16, dtype=complex)], 1)
    b = random.standard_normal((3, 4, 4)) + 1j * random.standard_normal((3, 4, 4))
    assert distance(imsolve.solve(linop, b).x.ravel(), np.linalg.lstsq(matrix, b.ravel())[0]) < 1e-3
    assert as_operator(sigpy.linop.Resize((2, 2), (4, 4))).is_complex == (False, False)


def test_a_physics_for_each_sample_says_how_to_wrap_it():
    import deepinv

    random = torch.Generator().manual_seed(0)
    filters, x = torch.rand(3, 1, 3, 3, generator=random), torch.rand(3, 1, 8, 8, generator=random)
    filters[..., 1, 1] += 6
    blur = deepinv.physics.Blur(filters, padding="circular")
    for physics in (blur, deepinv.physics.Inpainting((1, 8, 8), mask=(x > 0.5).float())):
        with pytest.raises(ValueError, match=r"as_operator\(physics.A, physics.A_adjoint"):
            as_operator(physics, in_shape=(8, 8))
    A = as_operator(blur.A, blur.A_adjoint, (3, 1, 8, 8), spatial_axes=2)
    assert distance(imsolve.solve(A, blur.A(x)).x, x) < 1e-3


def test_a_prior_of_another_library_is_not_taken_for_a_denoiser():
    import deepinv
    import sigpy

    theirs, b = deepinv.optim.L1Prior(), torch.linspace(-3, 3, 7)
    for prior in (theirs, deepinv.optim.PnP(deepinv.models.MedianFilter()), sigpy.prox.L1Reg([7], 1)):
        with pytest.raises(TypeError, match=r"is a prior of (deepinv|sigpy).*ProxPrior"):
            imsolve.solve(np.eye(7), b, prior)

    class Wrapped(imsolve.priors.ProxPrior):
        def _value(self, x):
            return theirs(x[None]).sum()

        def _prox(self, x, step):
            return theirs.prox(x[None], gamma=step)[0]

    assert distance(imsolve.solve(np.eye(7), b, Wrapped()).x, torch.nn.functional.softshrink(b, 1)) < 1e-3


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
