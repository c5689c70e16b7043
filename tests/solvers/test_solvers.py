import functools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import dense, difference_matrices, disc, distance, minimiser

import imsolve
from imsolve.core.problem import Problem
from imsolve.operators import FanBeam, Matrix
from imsolve.priors import L1, TV, Box, HaarL1, NonNegative
from imsolve.solvers import FISTA, PDHG, SPDHG, SPDTCM, SVRG, AccPDSGD
from imsolve.solvers.orders import herman_meyer

GENERAL = ["fista", "pdhg", "spdtcm", "acc-pd-sgd", "spdhg", "svrg", "saga", "auto"]
PRIORS = {
    "none": [],
    "tv": [TV(0.5), NonNegative()],
    "haar": [HaarL1(0.5)],
    "all": [TV(0.3), HaarL1(0.2), L1(0.1), Box(0, 0.9)],
}


@functools.cache
def small_problem(kind):
    random = np.random.default_rng(0)
    if kind == "ct":
        A = FanBeam((8, 8), np.linspace(0, 6.2, 24), 14, 1.5, 20, 35).double()
    else:
        A = Matrix(random.standard_normal((150, 64)) / 3, in_shape=(8, 8))
    return A, A(disc((8, 8), 3, (0.5, 0))) + 0.1 * random.standard_normal(A.out_shape)


@functools.cache
def expected(kind, priors):
    A, b = small_problem(kind)
    return minimiser(dense(A), b, PRIORS[priors], (8, 8))


@pytest.mark.parametrize("solver", GENERAL)
@pytest.mark.parametrize(
    ("kind", "priors"), [("ct", "tv"), ("ct", "all"), ("gaussian", "haar"), ("gaussian", "none")]
)
def test_every_solver_finds_cvxpys_minimiser(solver, kind, priors):
    result = imsolve.solve(*small_problem(kind), PRIORS[priors], solver, subsets=4, tol=1e-5, epochs=4000)
    assert result.status == "converged"
    assert distance(result.x, expected(kind, priors)) < 3e-4


@pytest.mark.parametrize("solver", GENERAL)
def test_weights_and_masked_data(solver):
    A, b = small_problem("ct")
    weights = np.random.default_rng(1).uniform(0.2, 3, b.shape)
    weights[::5, 3], weights[1::4] = 0, 0  # The second empties a whole subset.
    result = imsolve.solve(
        A, np.where(weights > 0, b, np.nan), PRIORS["tv"], solver, 4, 3000, 1e-5, weights=weights
    )
    assert distance(result.x, minimiser(dense(A), b, PRIORS["tv"], (8, 8), weights)) < 3e-4


@pytest.mark.parametrize("solver", GENERAL)
@pytest.mark.parametrize("scale", [1e-3, 1e3])
def test_units_do_not_change_the_iterates(solver, scale):
    A, b = small_problem("ct")
    plain = imsolve.solve(A, b, [TV(0.5), NonNegative()], solver, epochs=15)
    scaled = imsolve.solve(scale * A, scale * b, [TV(0.5 * scale**2), NonNegative()], solver, epochs=15)
    assert distance(scaled.x, plain.x) < 1e-8


def iterates(solver, priors, epochs=8, **options):
    seen = []
    imsolve.solve(
        *small_problem("ct"),
        priors,
        solver,
        epochs=epochs,
        tol=0,
        callback=lambda now: seen.append(now.x),
        **options,
    )
    return np.array(seen)


def test_spdtcm_with_one_subset_is_pdhg():
    assert (
        distance(iterates(SPDTCM(subsets=1), PRIORS["all"]), iterates(PDHG(step_scale=1), PRIORS["all"]))
        < 1e-10
    )


def test_fista_follows_the_papers_recursion():
    A, b = small_problem("ct")
    matrix, seen = dense(A), iterates(FISTA(restart=False), [L1(0.5)])
    descent = matrix.T @ b.ravel() - 0.5
    tau = seen[0].ravel()[descent.argmax()] / descent.max()
    assert 0.97 < tau * np.linalg.norm(matrix, 2) ** 2 <= 1 + 1e-9
    x = y = np.zeros(64)
    t = 1
    for iterate in seen:
        moved = y - tau * matrix.T @ (matrix @ y - b.ravel())
        previous, x = x, np.sign(moved) * np.maximum(np.abs(moved) - 0.5 * tau, 0)
        t, last_t = (1 + np.sqrt(1 + 4 * t * t)) / 2, t
        y = x + (last_t - 1) / t * (x - previous)
        assert distance(iterate.ravel(), x) < 1e-10


def test_acc_pd_sgd_follows_the_thesis_momentum():
    A, b = small_problem("ct")
    matrix, seen = dense(A), iterates(AccPDSGD(subsets=1, restart=False), [])
    tau = seen[0].sum() / (matrix.T @ b.ravel()).sum()
    x = v = older = np.zeros(64)
    for t, iterate in enumerate(seen, start=1):
        x = ((3 * t - 2) * v + t * x - (2 * t - 4) * older) / (2 * t + 2)
        older, v = v, x - tau * matrix.T @ (matrix @ x - b.ravel())
        assert distance(iterate.ravel(), v) < 1e-10


@pytest.mark.parametrize(
    "solver", [AccPDSGD(estimator="sgd"), SPDTCM(estimator="sgd", decay=10)], ids=["kesten", "decay"]
)
def test_plain_sgd_does_not_stall(solver):
    errors = [distance(x, expected("ct", "tv")) for x in iterates(solver, PRIORS["tv"], 600, subsets=6)]
    assert max(errors[-20:]) < 0.4 * np.median(errors[40:60])


def test_reference_problem(reference):
    A, arrays = reference

    def errors(solver, epochs):
        seen = []
        priors = [TV(arrays["tv_weight"]), NonNegative()]
        record = lambda now: seen.append(distance(now.x, arrays["minimiser"]))  # noqa: E731
        imsolve.solve(A, arrays["sinogram"], priors, solver, 10, epochs, tol=0, callback=record)
        return seen

    accelerated, fista = errors("acc-pd-sgd", 80), errors("fista", 65)
    assert accelerated[-1] < 1e-3
    assert fista[-1] < 1e-2


@pytest.mark.parametrize("order", ["shuffled", "replacement", "importance", "herman-meyer"])
@pytest.mark.parametrize("solver", [SPDHG, SVRG, functools.partial(AccPDSGD, estimator="svrg"), SPDTCM])
def test_every_order_converges(solver, order):
    A, b = small_problem("gaussian")
    weights = np.linspace(0.2, 3, 150)  # So that contiguous blocks differ in importance.
    result = imsolve.solve(A, b, HaarL1(0.5), solver(6, "contiguous", order), tol=1e-5, weights=weights)
    assert distance(result.x, minimiser(dense(A), b, [HaarL1(0.5)], (8, 8), weights)) < 3e-4


def test_herman_meyer_order():
    assert herman_meyer(8) == [0, 4, 2, 6, 1, 5, 3, 7]
    assert herman_meyer(12) == [0, 6, 3, 9, 1, 7, 4, 10, 2, 8, 5, 11]
    assert all(sorted(herman_meyer(count)) == list(range(count)) for count in range(1, 61))


@pytest.mark.slow
def test_sgd_approaches_the_minimiser():
    result = imsolve.solve(*small_problem("ct"), PRIORS["tv"], "sgd", subsets=4, epochs=1500)
    assert distance(result.x, expected("ct", "tv")) < 2e-3


@settings(max_examples=30)
@given(st.integers(0, 10**6), st.sampled_from(["auto", "spdhg", "acc-pd-sgd", "saga"]), st.integers(1, 12))
def test_random_problems_reach_cvxpys_minimum(seed, solver, subsets):
    random = np.random.default_rng(seed)
    rows = random.integers(12, 80)
    entries = [np.eye(rows, 36), random.standard_normal((rows, 36)), random.random((rows, 36))][seed % 3]
    entries = entries * np.exp(random.normal(0, seed % 2, (rows, 1)))
    b = entries @ disc((6, 6), 2, (-0.5, 1)).ravel() + 0.1 * random.standard_normal(rows)
    priors = [TV(10 ** random.uniform(-2, -0.7)), *[NonNegative()] * (seed % 5 < 2)]
    best = minimiser(entries, b, priors, (6, 6))
    least = np.sum((entries @ best.ravel() - b) ** 2) / 2 + priors[0].value(best)
    enough = least + 0.01 * (np.sum(b**2) / 2 - least)  # 99% of the way down from the start.
    A, subsets = Matrix(entries, in_shape=(6, 6)), None if solver == "auto" else subsets
    result = imsolve.solve(A, b, priors, solver, subsets, callback=lambda now: now.objective <= enough)
    assert least * (1 - 1e-6) <= result.objective <= enough


@pytest.mark.parametrize("weighted", [False, True])
def test_spdhg_follows_the_papers_recursion(weighted):
    """Algorithm 1 of Chambolle, Ehrhardt, Richtárik and Schönlieb, with TV's block in every sample."""
    A, b = small_problem("ct")
    weights = np.random.default_rng(1).uniform(0.5, 2, b.shape) if weighted else np.ones(b.shape)
    solver, K, sigma = SPDHG(3, order="herman-meyer", balance=0.3), 3, 0.3
    seen = iterates(solver, PRIORS["tv"], weights=weights if weighted else None)
    blocks = [dense(A).reshape(*b.shape, 64)[k::K].reshape(-1, 64) for k in range(K)]
    data, w = ([values[k::K].ravel() for k in range(K)] for values in (b, weights))
    steps = [sigma * np.sqrt(np.exp(np.log(weights).mean()) * part) for part in w]
    D = np.vstack([along.toarray() for along in difference_matrices((8, 8))])

    def run(tau):
        alpha = 0.35 / tau / np.linalg.norm(D, 2) ** 2
        x, y, p, z = np.zeros(64), [0 * part for part in data], np.zeros(128), np.zeros(64)
        for _ in seen:
            for k in range(K):
                new_y = (y[k] + steps[k] * (blocks[k] @ x - data[k])) / (1 + steps[k] / w[k])
                new_p = (p + alpha * D @ x).reshape(2, 64)
                new_p = (new_p / np.maximum(np.hypot(*new_p) / 0.5, 1)).ravel()
                from_data, from_tv = blocks[k].T @ (new_y - y[k]), D.T @ (new_p - p)
                y[k], p, z = new_y, new_p, z + from_data + from_tv
                x = np.maximum(x - tau * (z + K * from_data + from_tv), 0)
            yield x

    # The step rests on a bound, so it is the solver's own, but held to the step condition.
    longest = 0.97 / max(
        K * np.linalg.norm(np.sqrt(s)[:, None] * block, 2) ** 2
        for s, block in zip(steps, blocks, strict=True)
    )
    problem = Problem(A, b, PRIORS["tv"], weights if weighted else None)
    tau = 0.97 / sigma / solver.init(problem, problem.zeros()).smoothness
    assert 0.85 * longest < tau <= longest
    for ours, theirs in zip(seen, run(tau), strict=True):
        assert distance(ours.ravel(), theirs) < 1e-9
