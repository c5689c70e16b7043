"""Every loss, kind of prior and solver, in each number type, against CVXPY."""

import functools
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import pytest
import torch
from oracles import dense, difference_matrices, distance, haar_matrix

import imsolve
from imsolve.core.misfit import Misfit
from imsolve.losses import LeastSquares, Logistic, Loss, TransmissionPoisson
from imsolve.operators import FiniteDifferences, Matrix, Operator
from imsolve.priors import (
    L1,
    TV,
    Box,
    Composite,
    GroupL1,
    HaarL1,
    L1Ball,
    LowRank,
    NonNegative,
    NuclearBall,
    SmoothPrior,
)
from imsolve.solvers import Preconditioner
from imsolve.solvers.names import SOLVERS

SHAPE, ROWS = (4, 4), 40
TYPES = ["float32", "float64", "complex64", "complex128"]
GENERAL = [
    "fista",
    "pdhg",
    "spdtcm",
    "acc-pd-sgd",
    "spdhg",
    "sgd",
    "svrg",
    "saga",
    "katyusha",
    "rest-katyusha",
]
SCALE = np.linspace(0, 2, 16).reshape(SHAPE)
GRADIENT = FiniteDifferences(SHAPE)
ALONG = [matrix.toarray() for matrix in difference_matrices(SHAPE)]


@dataclass(frozen=True)
class Roughness(SmoothPrior):
    weight: float

    def _value(self, x):
        return self.weight / 2 * GRADIENT(x).abs().square().sum()

    def lipschitz(self, shape):
        return 8 * self.weight


class Split(Operator):
    """(∇(x − w), 0.3 w): an infimal convolution, which lets spikes pass."""

    batched = True

    def forward(self, u):
        return torch.cat([GRADIENT(u[:, 0] - u[:, 1]), 0.3 * u[:, 1:]], 1)

    def adjoint(self, y):
        back = GRADIENT.adjoint(y[:, :2])
        return torch.stack([back, 0.3 * y[:, 2] - back], 1)


def length(*parts):
    """The sum, over pixels, of the length of these complex or real vectors."""
    reals = [
        half for part in parts for half in ((cp.real(part), cp.imag(part)) if part.is_complex() else (part,))
    ]
    return cp.sum(cp.norm(cp.vstack(reals), 2, axis=0))


def as_real_matrix(x):
    """With the singular values of x, each twice."""
    square = cp.reshape(x, SHAPE, order="C")
    return (
        cp.bmat([[cp.real(square), -cp.imag(square)], [cp.imag(square), cp.real(square)]])
        if x.is_complex()
        else cp.bmat([[square, 0 * square], [0 * square, square]])
    )


# The priors, and their cost and constraints in the image x and an auxiliary field w.
PRIORS = {
    "none": ([], lambda x, w: (0, [])),
    "l1": ([L1(2)], lambda x, w: (2 * length(x), [])),
    "haar": ([HaarL1(2)], lambda x, w: (2 * length(haar_matrix(4) @ x), [])),
    "groups": ([GroupL1(4, 2)], lambda x, w: (4 * length(x[::2], x[1::2]), [])),
    "tv": ([TV(2)], lambda x, w: (2 * length(*(D @ x for D in ALONG)), [])),
    "tv along": ([TV(2, along=(1,))], lambda x, w: (2 * length(ALONG[1] @ x), [])),
    "tv with a scale": (
        [TV(2, scale=SCALE)],
        lambda x, w: (2 * length(*((SCALE.reshape(-1, 1) * D) @ x for D in ALONG)), []),
    ),
    "low rank": ([LowRank(8)], lambda x, w: (4 * cp.normNuc(as_real_matrix(x)), [])),
    "l1 ball": ([L1Ball(5)], lambda x, w: (0, [length(x) <= 5])),
    "nuclear ball": ([NuclearBall(2)], lambda x, w: (0, [cp.normNuc(as_real_matrix(x)) <= 4])),
    "box": ([Box(-0.3, 0.5)], lambda x, w: (0, [x >= -0.3, x <= 0.5])),
    "composite": (
        [Composite(L1(2), FiniteDifferences(SHAPE))],
        lambda x, w: (2 * sum(length(D @ x) for D in ALONG), []),
    ),
    "composite constraint": (
        [Composite(L1Ball(9), FiniteDifferences(SHAPE))],
        lambda x, w: (0, [sum(length(D @ x) for D in ALONG) <= 9]),
    ),
    "smooth": ([Roughness(3)], lambda x, w: (1.5 * sum(cp.sum_squares(D @ x) for D in ALONG), [])),
    "auxiliary": (
        [
            Composite(L1(4), Split((2, *SHAPE), (3, *SHAPE), torch.float32), auxiliary=1),
            L1(0.5),
            Roughness(1),
        ],
        lambda x, w: (
            4 * sum(length(D @ (x - w)) for D in ALONG)
            + 1.2 * length(w)
            + 0.5 * length(x)
            + 0.5 * sum(cp.sum_squares(D @ x) for D in ALONG),
            [],
        ),
    ),
    "all kinds": (
        [TV(1), L1(1), Roughness(1)],
        lambda x, w: (
            length(*(D @ x for D in ALONG)) + length(x) + 0.5 * sum(cp.sum_squares(D @ x) for D in ALONG),
            [],
        ),
    ),
}


@functools.cache
def data(is_complex):
    random = np.random.default_rng(0)

    def normal(*shape):
        return random.standard_normal(shape) + (1j * random.standard_normal(shape) if is_complex else 0)

    matrix = normal(ROWS, 16)
    return matrix, matrix @ normal(16) + normal(ROWS), random.uniform(0.5, 2, ROWS)


@functools.cache
def expected(priors, is_complex):
    (matrix, b, weights), (x, w) = data(is_complex), (cp.Variable(16, complex=is_complex) for _ in range(2))
    cost, constraints = PRIORS[priors][1](x, w)
    misfit = cp.sum_squares(cp.multiply(np.sqrt(weights), matrix @ x - b)) / 2
    cp.Problem(cp.Minimize(misfit + cost), constraints).solve(solver=cp.CLARABEL)
    return x.value.reshape(SHAPE)


def check(priors, dtype, solver, error=2e-3, **options):
    matrix, b, weights = data("complex" in dtype)
    result = imsolve.solve(
        Matrix(matrix.astype(dtype), SHAPE), b, PRIORS[priors][0], solver, weights=weights, **options
    )
    assert result.x.dtype == dtype
    assert distance(result.x, expected(priors, "complex" in dtype)) < error
    return result


@pytest.mark.parametrize(
    ("priors", "dtype"),
    [(priors, dtype) for priors in PRIORS for dtype in TYPES if priors != "box" or "float" in dtype],
)
def test_every_prior(priors, dtype):
    assert check(priors, dtype, "auto", subsets=4).status == "converged"


@pytest.mark.parametrize("dtype", TYPES)
@pytest.mark.parametrize("solver", SOLVERS)
def test_every_solver(solver, dtype):
    priors = "all kinds" if solver in GENERAL else "none" if solver in ("gpcs", "cgls") else "l1"
    # The first two minimise other misfits, and are held to their recursions. The third takes only CT.
    if solver in ("sirt", "osem", "proximal-newton"):
        with pytest.raises(ValueError, match="these would work"):
            check(priors, dtype, solver)
    elif "complex" in dtype and solver not in (*GENERAL, "cgls", "admm") and "gp" not in solver:
        with pytest.raises(ValueError, match="cannot take complex values"):
            check(priors, dtype, solver)
    elif solver == "gpcs":  # It minimises one sketch, so that sketch is all rows.
        check(priors, dtype, type(SOLVERS[solver])("subset", ROWS))
    else:
        check(
            priors,
            dtype,
            solver,
            2e-2 if solver == "sgd" else 3e-3,
            subsets=4 if solver in GENERAL else None,
            epochs=600,
        )


@pytest.mark.parametrize("solver", ["fista", "pdhg", "acc-pd-sgd", "svrg"])
def test_other_solvers_take_auxiliary_variables(solver):
    check("auxiliary", "float64", solver, subsets=4)


class Columns(Preconditioner):
    def primal_step(self, problem):
        return 1 / np.square(np.abs(dense(problem.operator))).sum(0).reshape(SHAPE)


class Uneven(Preconditioner):
    def primal_step(self, problem):
        return np.linspace(0.3, 1, 4)

    def dual_step(self, block):
        return torch.linspace(0.5, 2, len(block.rows))


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float32", "complex128"])
@pytest.mark.parametrize("solver", [name for name in GENERAL if name != "sgd"])
def test_tensor_steps_reach_the_same_minimiser(solver, dtype):
    check("all kinds", dtype, type(SOLVERS[solver])(preconditioner=Uneven()), 3e-3, subsets=4, epochs=600)


@pytest.mark.parametrize("solver", ["fista", "pdhg", "spdhg", "saga"])
def test_tensor_steps_undo_a_bad_scaling(solver, tmp_path):
    matrix, b, _ = data(False)
    matrix = matrix * np.geomspace(1, 1e3, 16)
    exact, kind = np.linalg.lstsq(matrix, b, rcond=None)[0].reshape(SHAPE), type(SOLVERS[solver])
    run = functools.partial(imsolve.solve, Matrix(matrix, SHAPE), b, subsets=2, tol=0)
    whole = run(solver=kind(preconditioner=Columns()), epochs=300)
    assert distance(whole.x, exact) < 1e-3 < 0.1 < distance(run(solver=kind(), epochs=300).x, exact)
    for epochs in (9, 300):
        resumed = run(solver=kind(preconditioner=Columns()), epochs=epochs, checkpoint=tmp_path / "run")
    assert np.array_equal(resumed.x, whole.x)
    with pytest.raises(ValueError, match="wrap it in Composite"):
        run(priors=HaarL1(1), solver=kind(preconditioner=Columns()))


class Absolute(Loss):
    """Only a proximal map, and an array with a value for each row."""

    def __init__(self, offsets):
        self.offsets = offsets

    def value(self, z, b):
        return (z + self.offsets - b).abs()

    def prox_conjugate(self, v, step, b):
        return (v - step * (b - self.offsets)).clamp(-1, 1)


class Softplus(LeastSquares):
    """Only a value and a curvature; nothing of its parent's may be used."""

    def value(self, z, b):
        return torch.nn.functional.softplus(z) - b * z + 1

    def curvature(self, b):
        return 0.25


OFFSETS = np.linspace(0, 0.2, ROWS)
LOSSES = {
    "squares": (LeastSquares(), lambda z, b: cp.square(z - b) / 2, GENERAL),
    "transmission": (
        TransmissionPoisson(),
        lambda z, b: cp.exp(b - z) + z,
        ["pdhg", "spdtcm", "svrg", "spdhg", "acc-pd-sgd"],
    ),
    "logistic": (Logistic(), lambda z, b: cp.logistic(-cp.multiply(b, z)), GENERAL),
    "prox only": (Absolute(OFFSETS), lambda z, b: cp.abs(z + OFFSETS - b), ["spdhg"]),
    "value only": (
        Softplus(),
        lambda z, b: cp.logistic(z) - cp.multiply(b, z),
        [name for name in GENERAL if name != "spdhg"],
    ),
}


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("name", LOSSES)
def test_every_loss(name, dtype):
    (loss, formula, takers), random = LOSSES[name], np.random.default_rng(0)
    matrix, weights = random.random((ROWS, 6)) ** 4, random.uniform(0.5, 2, ROWS) * (np.arange(ROWS) % 9 > 0)
    b = (matrix @ random.random(6) + 0.1 * random.standard_normal(ROWS)).clip(0.05, 0.95)
    b, x = np.sign(b - 0.4) if name == "logistic" else b, cp.Variable(6, nonneg=True)
    least = cp.Problem(cp.Minimize(weights @ formula(matrix @ x, b) + 0.1 * cp.sum(x))).solve(
        solver=cp.CLARABEL
    )
    run = functools.partial(
        imsolve.solve, matrix.astype(dtype), b, [L1(0.1), NonNegative()], weights=weights, loss=loss
    )
    for solver, subsets in [
        ("auto", None),
        ("auto", 1),
        ("auto", 4),
        *((solver, 4) for solver in takers[:4]),
    ]:
        if name == "prox only":  # A linear programme, round whose minimiser SPDHG circles for long.
            assert run(solver, subsets, epochs=300).objective == pytest.approx(least, rel=0.03)
            continue
        result = run(solver, subsets, tol=3e-5, epochs=4000)
        assert result.status == "converged", solver
        assert distance(result.x, x.value) < 3e-3, solver
    for solver in set(GENERAL) - set(takers):
        with pytest.raises(ValueError, match=f"cannot take the {loss.name} loss"):
            run(solver)


@pytest.mark.parametrize("loss", [LeastSquares(), TransmissionPoisson(), Logistic()], ids=repr)
def test_a_losss_methods_agree_with_its_value(loss):
    z, v, b, step = torch.rand(4, 50, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    b = (b - 0.5).sign() if loss.form == "logistic" else b
    gradient = loss.gradient(z, b)
    assert torch.allclose(gradient, Loss.gradient(loss, z, b))
    assert torch.allclose(loss.value(z, b) + loss.conjugate(gradient, b), z * gradient)
    assert torch.allclose(loss.prox_conjugate(gradient + step * z, step, b), gradient)
    assert ((loss.gradient(z + 1e-4, b) - gradient) / 1e-4 <= loss.curvature(b) + 1e-9).all()
    misfit = Misfit(loss, b, v + 0.1)
    assert torch.allclose(misfit.dual_update(misfit.gradient(z), z, step), misfit.gradient(z))


def test_a_checkpoint_knows_a_losss_settings(tmp_path):
    matrix, b, _ = data(False)
    imsolve.solve(matrix, b, loss=Absolute(OFFSETS), epochs=2, checkpoint=tmp_path / "run")
    with pytest.raises(ValueError, match="loss Absolute"):
        imsolve.solve(matrix, b, loss=Absolute(2 * OFFSETS), checkpoint=tmp_path / "run")
