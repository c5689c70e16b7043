"""Each compiled loop against its paper's listing, written out plainly, iterate by iterate."""

import math

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from oracles import distance

import imsolve
from imsolve.operators import as_operator
from imsolve.priors import L1
from imsolve.solvers import APCG, ASGCD, CD, SAGA, SVRG, Katyusha, RestartedAPPROX, RestKatyusha, TwoStageAPCG
from imsolve.solvers.matrix.greedy.steps import sotopo
from imsolve.solvers.matrix.row_storage import distinct_draws

N, D, WEIGHT = 14, 12, 0.4
RANDOM = np.random.default_rng(0)
A = RANDOM.standard_normal((N, D)) * (RANDOM.random((N, D)) < 0.6)
B = RANDOM.standard_normal(N)
L = np.sum(A**2, axis=0)


@pytest.fixture(params=["dense", "sparse"])
def iterates(request):
    def run(solver, steps):
        matrix = A if request.param == "dense" else scipy.sparse.csr_array(A)
        run = imsolve.iterate(matrix, B, L1(WEIGHT), solver, tol=0)
        return np.array([next(run).x for _ in range(steps)])

    return run


def soft(x, threshold):
    return np.sign(x) * np.maximum(np.abs(x) - threshold, 0)


def gradient(x):
    return A.T @ (A @ x - B)


def draws(step, count, size=1):
    return distinct_draws(count, np.random.default_rng([0, step]).random((math.ceil(count / size), size)))


def shrunk_theta(theta):
    return (math.sqrt(theta**4 + 4 * theta**2) - theta**2) / 2


def test_coordinate_descent(iterates):
    x = np.zeros(D)
    for iterate in iterates(CD(order="cyclic"), 5):
        for i in range(D):
            x[i] = soft(x[i] - gradient(x)[i] / L[i], WEIGHT / L[i])
        assert distance(iterate, x) < 1e-12


def plain_apcg(stages, sweeps):
    """`stages` yields each stage's iterations and μ."""
    x, left = np.zeros(D), 0
    for sweep in range(sweeps):
        for (i,) in draws(sweep, D):
            if left == 0:
                (left, mu), z, alpha = next(stages), x, 1 / D
            alpha = math.sqrt(mu) / D if mu else shrunk_theta(alpha)
            y = (x + alpha * z) / (1 + alpha) if mu else (1 - alpha) * x + alpha * z
            new = (1 - alpha) * z + alpha * y if mu else z.copy()
            new[i] = soft(new[i] - gradient(y)[i] / (alpha * D * L[i]), WEIGHT / (alpha * D * L[i]))
            x, z, left = y + D * alpha * (new - z) + (D * alpha**2 * (z - y) if mu else 0), new, left - 1
        yield x


@pytest.mark.parametrize(
    ("solver", "stages"),
    [
        (APCG(), [(10**6, 0)]),
        (APCG(mu=0.05), [(10**6, 0.05)]),
        (TwoStageAPCG(mu=0.5, beta=2, warm_up=2.5), [(30, 0)] + [(72, 0)] * 9),
        (TwoStageAPCG(mu=0.25, option=2, warm_up=2.5), [(30, 0)] + [(66, 0.25)] * 9),
        (TwoStageAPCG(mu=0.25, option=2, first_stages=3, first_mu=1), [(25, 0)] * 3 + [(66, 0.25)] * 9),
    ],
)
def test_apcg(iterates, solver, stages):
    assert distance(iterates(solver, 20), list(plain_apcg(iter(stages), 20))) < 1e-11


def test_apcg_outlasts_its_scale_factor(iterates):
    assert distance(iterates(APCG(mu=0.3), 1000)[-1], iterates(CD(), 300)[-1]) < 1e-9


@pytest.mark.parametrize("tau", [1, 3, D])
def test_approx_with_variable_restart(iterates, tau):
    beta = 1 + (np.count_nonzero(A, axis=1) - 1) * (tau - 1) / (D - 1)
    v, periods, x, left = beta @ A**2, iter([1, 2, 1, 4, 1, 2, 1, 8]), np.zeros(D), 0
    for sweep, iterate in enumerate(iterates(RestartedAPPROX(tau=tau, period=2, decrease=False), 25)):
        for chosen in draws(sweep, D, tau):
            if left == 0:
                left, z, theta = next(periods) * 2 * D // tau, x, tau / D
            y, new, step = (1 - theta) * x + theta * z, z.copy(), tau / (D * theta * v)
            new[chosen] = soft(z - step * gradient(y), step * WEIGHT)[chosen]
            x, z, theta, left = y + D * theta / tau * (new - z), new, shrunk_theta(theta), left - 1
        assert distance(iterate, x) < 1e-11


def test_a_stage_that_ends_higher_is_thrown_away():
    from imsolve.core.problem import Problem

    problem = Problem(A, B, L1(WEIGHT))
    for decrease in (True, False):
        solver = RestartedAPPROX(decrease=decrease)
        blocks = solver.blocks(problem)
        vector, predictions = blocks.start(problem.start(np.full(D, 9.0)))
        worse = solver.init(problem, problem.zeros())._replace(vector=vector, predictions=predictions)
        assert solver.next_stage(blocks, worse).vector.any() != decrease


def test_katyusha(iterates):
    smoothness, snapshot = N * np.sum(A**2, axis=1).max(), np.zeros(D)
    y = z = snapshot
    for s, iterate in enumerate(iterates(Katyusha(), 6)):
        random, theta, ys = np.random.default_rng([0, s]), 2 / (s + 4), []
        for i in random.choice(N, 2 * N, p=np.full(N, 1 / N)):
            x = theta * z + snapshot / 2 + (0.5 - theta) * y
            estimate = gradient(snapshot) + N * A[i] * (A[i] @ (x - snapshot))
            z = soft(z - estimate / (3 * theta * smoothness), WEIGHT / (3 * theta * smoothness))
            y = soft(x - estimate / (3 * smoothness), WEIGHT / (3 * smoothness))
            ys.append(y)
        snapshot = np.mean(ys, axis=0)
        assert distance(iterate, snapshot) < 1e-11


@pytest.mark.parametrize("solver", [SAGA(N), SVRG(N), RestKatyusha(N, beta=1.1)], ids=str)
def test_single_rows_match_the_general_form(iterates, solver):
    import torch

    opaque = as_operator(lambda x: torch.tensor(A) @ x, lambda y: torch.tensor(A).T @ y, in_shape=D)
    general = imsolve.iterate(opaque, B, L1(WEIGHT), solver, tol=0)
    assert distance(iterates(solver, 22), [next(general).x for _ in range(22)]) < 1e-6


def convex_sotopo(gradients, x, weight, eta):
    h = cp.Variable(len(x))
    cost = gradients @ h + cp.square(cp.norm1(h)) / (2 * eta) + weight * cp.norm1(x + h)
    return cp.Problem(cp.Minimize(cost)).solve(solver=cp.CLARABEL)


@given(
    st.integers(0, 10**6), st.integers(1, 9), st.sampled_from([0, 0.5, 1, 3]), st.sampled_from([0.1, 1, 4])
)
def test_sotopo_with_ties_and_zeros(seed, size, weight, eta):
    gradients, x = np.random.default_rng(seed).integers(-3, 4, (2, size)) / [[1], [4]]
    new = x.copy()
    sotopo(gradients, new, float(weight), float(eta))
    cost = gradients @ (new - x) + np.abs(new - x).sum() ** 2 / (2 * eta) + weight * np.abs(new).sum()
    assert cost == pytest.approx(convex_sotopo(gradients, x, weight, eta), abs=1e-6)


@pytest.mark.parametrize("batch", [1, 4, N])
def test_asgcd(iterates, batch):
    delta = math.log(D) - 1 - math.sqrt((math.log(D) - 1) ** 2 - 1)
    q, c = (1 + delta) / delta, D ** (2 * delta / (1 + delta)) / delta
    eta = 1 / L.max() if batch == N else 1 / (N * np.max(A**2) * (1 + 2 * (N - batch) / (batch * (N - 1))))
    snapshot = y = z = dual = np.zeros(D)
    for s, iterate in enumerate(iterates(ASGCD(batch), 8)):
        tau, ys = 2 / (s + 4), []
        for rows in draws(s, N, batch):
            y = tau * z + snapshot / 2 + (0.5 - tau) * y
            estimate = gradient(snapshot) + N / batch * A[rows].T @ (A[rows] @ (y - snapshot))
            sotopo(estimate, y, WEIGHT, eta)
            dual = soft(dual - eta / (tau * c) * estimate, eta / (tau * c) * WEIGHT)
            z = np.sign(dual) * np.abs(dual) ** (q - 1) / np.linalg.norm(dual, q) ** (q - 2)
            ys.append(y)
        snapshot = np.mean(ys, axis=0)
        assert distance(iterate, snapshot) < 1e-10
