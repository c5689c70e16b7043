import functools
import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from oracles import distance, minimiser
from sklearn.linear_model import Lasso

import imsolve
from imsolve.data import ill_conditioned, sparse_signal
from imsolve.operators import Matrix, ParallelBeam
from imsolve.priors import L1, TV, Box, GroupL1, L1Ball, NonNegative, NuclearBall
from imsolve.solvers import APCG, ASGCD, CD, GPCS, GPIS, AccGPIS, RestartedAPPROX, RestKatyusha, TwoStageAPCG
from imsolve.solvers.sketching.sketches import SKETCHES

COORDINATE = [
    "auto",
    "cd",
    CD(order="cyclic", block=4),
    "two-stage-apcg",
    TwoStageAPCG(option=2),
    TwoStageAPCG(option=2, mu=0.01, first_stages=3, block=3),
    TwoStageAPCG(mu=0.05, working_set=True),
    "restarted-approx",
    RestartedAPPROX(tau=7, restart="fixed", period=60),
    RestartedAPPROX(tau=2, working_set=True),
]
LINEAR = [*COORDINATE, "rest-katyusha", RestKatyusha(subsets=5), "saga", "svrg", "gpis", "acc-gpis", "fista"]
SUBLINEAR = ["katyusha", "apcg", "asgcd", ASGCD(batch=7), ASGCD(batch=40)]


@functools.cache
def regression(rows, columns, is_sparse):
    random = np.random.default_rng(rows)
    matrix = random.standard_normal((rows, columns)) * (
        random.random((rows, columns)) < (0.3 if is_sparse else 1)
    )
    matrix[:, 2], matrix[:, 5] = 0, matrix[:, 4]
    signal = sparse_signal(columns, 5)
    signal[4] = 1
    b = matrix @ signal + 0.1 * random.standard_normal(rows)
    return scipy.sparse.csr_array(matrix) if is_sparse else matrix, b, 0.1 * np.abs(matrix.T @ b).max()


def objective(matrix, b, weight, x):
    return np.sum((matrix @ x - b) ** 2) / 2 + weight * np.abs(x).sum()


@pytest.mark.parametrize("solver", LINEAR + SUBLINEAR, ids=str)
@pytest.mark.parametrize(
    "shape", [(40, 90, False), (40, 90, True), (120, 20, False), (120, 20, True)], ids=str
)
def test_the_optimum_is_scikit_learns(solver, shape):
    matrix, b, weight = regression(*shape)
    theirs = Lasso(weight / len(b), fit_intercept=False, tol=1e-13, max_iter=10**5).fit(matrix, b).coef_
    least, tolerance = objective(matrix, b, weight, theirs), 1e-9 if solver in LINEAR else 3e-4
    result = imsolve.solve(matrix, b, L1(weight), solver, tol=tolerance, epochs=30000)
    assert result.status == "converged"
    assert -1e-12 < objective(matrix, b, weight, result.x) / least - 1 <= result.gap + 1e-12
    assert result.gap <= tolerance


def solved(cost, constraints, variable):
    cp.Problem(cp.Minimize(cost), constraints).solve(solver=cp.CLARABEL)
    return variable.value


@pytest.mark.parametrize(
    "solver", [*COORDINATE[:5], RestartedAPPROX(tau=3), "rest-katyusha", "saga", "spdhg"], ids=str
)
def test_weighted_logistic_loss_in_a_box(solver):
    matrix, b, _ = regression(120, 20, True)
    matrix, weights = matrix[:, 5:], np.random.default_rng(0).uniform(0, 2, 120)
    labels, priors = np.sign(b + np.random.default_rng(1).normal(size=120)), [L1(0.5), Box(-0.4, 0.8)]
    expected = minimiser(
        matrix, b, priors, (15,), loss=lambda z: weights @ cp.logistic(-cp.multiply(labels, z))
    )
    result = imsolve.solve(matrix, labels > 0, priors, solver, tol=1e-7, weights=weights, loss="logistic")
    assert distance(result.x, expected) < 2e-4


def test_the_logistic_gap_bounds_the_error():
    matrix, b, _ = regression(40, 90, False)
    runs = [
        imsolve.solve(matrix, np.sign(b), L1(2), "cd", epochs=n, tol=0, loss="logistic")
        for n in (1, 5, 20, 900)
    ]
    assert all(0 < 1 - runs[-1].objective / run.objective < run.gap for run in runs[:-1])
    assert runs[-1].gap < 1e-10


@pytest.mark.parametrize("solver", [*COORDINATE[:4], RestartedAPPROX(tau=2), "fista", "acc-gpis"], ids=str)
def test_group_lasso(solver):
    matrix, b, weight = regression(40, 90, False)
    labels, x = np.random.default_rng(0).integers(12, size=90), cp.Variable(90)
    cost = cp.sum_squares(matrix @ x - b) / 2 + weight * sum(
        cp.norm(x[labels == group]) for group in range(12)
    )
    result = imsolve.solve(matrix, b, GroupL1(weight, labels), solver, tol=1e-9, epochs=30000)
    assert distance(result.x, solved(cost, [], x)) < 2e-4


def test_groups_may_be_a_size_labels_or_lists():
    x = np.array([3.0, 4, 0, 1, 2])
    for groups in (2, [7, 7, 1, 1, 0], [[1, 0], [4], [2, 3]]):
        assert GroupL1(2, groups).value(x) == pytest.approx(16)
    with pytest.raises(ValueError, match="exactly once"):
        GroupL1(1, [[0, 1], [1, 2, 3, 4]]).value(x)


SKETCHING = [kind(sketch) for kind in (GPIS, AccGPIS) for sketch in (*SKETCHES, "subset")]


@pytest.mark.parametrize("solver", [*SKETCHING, "saga", "rest-katyusha", "auto"], ids=str)
def test_l1_ball(solver):
    matrix, x = ill_conditioned(1500, 20, 100), cp.Variable(20)
    b = matrix @ sparse_signal(20, 4) + np.random.default_rng(0).normal(size=1500)
    expected = solved(cp.sum_squares(matrix @ x - b), [cp.norm1(x) <= 1.5], x)
    result = imsolve.solve(matrix, b, L1Ball(1.5), solver, tol=1e-7)
    assert distance(result.x, expected) < 1e-4
    assert np.abs(result.x).sum() <= 1.5 + 1e-12


@pytest.mark.parametrize("solver", ["acc-gpis", "saga", "auto"])
def test_nuclear_ball_on_several_responses(solver):
    random, x = np.random.default_rng(0), cp.Variable((4, 6))
    matrix, b = random.standard_normal((200, 6)), random.standard_normal((4, 200))
    expected = solved(cp.sum_squares(x @ matrix.T - b), [cp.normNuc(x) <= 0.3], x)
    assert distance(imsolve.solve(matrix, b, NuclearBall(0.3), solver, tol=1e-7).x, expected) < 1e-3


def test_a_ball_and_a_box_together():
    matrix, b, _ = regression(120, 20, False)
    x = cp.Variable(20)
    expected = solved(cp.sum_squares(matrix @ x - b), [cp.norm1(x) <= 1, x >= 0], x)
    result = imsolve.solve(matrix, b, [L1Ball(1), NonNegative()], tol=1e-7)
    assert distance(matrix @ result.x, matrix @ expected) < 1e-3


@pytest.mark.parametrize("name", SKETCHES)
def test_sketches_are_unbiased(name):
    random = np.random.default_rng(0)
    sketches = [SKETCHES[name](6, random, np.ones(12), [np.eye(12)])[0] for _ in range(2000)]
    assert distance(np.mean([sketch.T @ sketch for sketch in sketches], axis=0), np.eye(12)) < 0.06


def test_the_classical_sketch_is_exact_only_without_noise():
    matrix, signal = ill_conditioned(2000, 15, 10), sparse_signal(15, 3)
    b = matrix @ signal + np.random.default_rng(0).normal(size=2000)
    assert distance(imsolve.solve(matrix, matrix @ signal, (), GPCS(), tol=1e-8).x, signal) < 1e-6
    assert 0.02 < distance(imsolve.solve(matrix, b, (), "gpcs").x, np.linalg.lstsq(matrix, b)[0]) < 1


def test_a_path_matches_single_solves_in_fewer_passes():
    matrix, b, weight = regression(40, 90, False)
    priors = [L1(weight * 0.9**step) for step in range(6)]
    path = imsolve.solve_path(matrix, b, priors, "cd", tol=1e-4)
    alone = [imsolve.solve(matrix, b, prior, "cd", tol=1e-4) for prior in priors]
    assert [run.objective for run in path] == pytest.approx([run.objective for run in alone], rel=1e-4)
    assert sum(run.passes for run in path) < sum(run.passes for run in alone)


@given(
    st.integers(1, 30),
    st.integers(1, 30),
    st.integers(0, 10**6),
    st.sampled_from([*COORDINATE, APCG(mu=1.0)]),
)
def test_any_shape_descends_within_its_budget(rows, columns, seed, solver):
    random = np.random.default_rng(seed)
    matrix, b = random.standard_normal((rows, columns)).astype(np.float32), random.standard_normal(rows)
    weight = np.abs(matrix.T @ b).max() * 10 ** random.uniform(
        -1.5, -0.3
    )  # So that zero is not the minimiser.
    result = imsolve.solve(matrix, b, L1(weight), solver, epochs=40, tol=0)
    least = objective(matrix, b, weight, minimiser(matrix, b, [L1(weight)], (columns,)))
    assert result.passes <= 40 + 1e-9
    assert result.x.dtype == np.float32
    assert result.objective - least <= 0.1 * (np.sum(b**2) / 2 - least)


@pytest.mark.parametrize(
    "solver",
    [
        "auto",
        "cd",
        "two-stage-apcg",
        RestartedAPPROX(tau=80, block=50),
        "rest-katyusha",
        "acc-gpis",
        ASGCD(2000),
    ],
    ids=str,
)
def test_a_large_sparse_matrix_stays_sparse(solver):
    random = np.random.default_rng(0)
    places = random.integers(20_000, size=200_000), random.integers(47_000, size=200_000)
    matrix = scipy.sparse.csr_array((random.standard_normal(200_000), places), (20_000, 47_000))
    b = matrix @ sparse_signal(47_000, 50)
    tracemalloc.start()
    result = imsolve.solve(matrix, b, L1(0.3), solver, epochs=15)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2e8  # Dense, it is 7.5e9.
    assert result.objective < result.history.objective[0]


@pytest.mark.parametrize(
    ("A", "priors", "solver", "message"),
    [
        (
            ParallelBeam((4, 4), [0, 1], 4),
            L1(1),
            "cd",
            "needs the columns of a matrix.*would work: fista.*acc-gpis",
        ),
        (Matrix(np.eye(8), (2, 4)), TV(1), "apcg", r"separate.*TV.*would work: fista, pdhg"),
        (Matrix(np.eye(8)), L1Ball(1), "restarted-approx", "separate.*L1Ball.*saga"),
        (Matrix(np.eye(8)), NonNegative(), "asgcd", "no prior but L1.*cd"),
        (Matrix(np.eye(8)), L1(1), ASGCD(9), "batch is 9"),
        (ParallelBeam((4, 4), [0, 1], 4), (), GPIS("count"), "needs a real matrix"),
    ],
)
def test_a_mismatch_is_refused(A, priors, solver, message):
    with pytest.raises(ValueError, match=message):
        imsolve.solve(A, np.ones(A.out_shape), priors, solver)
