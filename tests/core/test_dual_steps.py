"""The preconditioners that `auto` finds: their steps against dense algebra, and their runs against CVXPY."""

import numpy as np
import pytest
import scipy.optimize
import torch
from oracles import dense, distance, minimiser
from population import draw

import imsolve
from imsolve.core.dual_steps import DeflatedSteps, FilteredSteps
from imsolve.core.preconditioners import MeasuredPreconditioner
from imsolve.core.probing import PROBES, Probe, row_steps
from imsolve.core.problem import Problem
from imsolve.data import mri_scan
from imsolve.losses import Huber
from imsolve.operators import ConeBeam, FanBeam, Matrix, as_operator, large
from imsolve.priors import TV, NonNegative
from imsolve.run.driver import Run
from imsolve.solvers import SPDHG

ANGLES = np.linspace(0, 2 * np.pi, 24, endpoint=False) + 0.01
FAN = FanBeam((12, 12), ANGLES, 19, 2, 24, 48)
CONE = ConeBeam((5, 8, 8), ANGLES, (9, 13), 2, 24, 48)


def loss_of(b, **options):
    return Problem(Matrix(np.ones((b.size, 1))), b, (), **options).data.loss


def matrix_of(steps, size):
    return torch.stack([steps.times(column) for column in torch.eye(size, dtype=torch.float64)]).numpy()


@pytest.mark.parametrize("size", [16, 19])
@pytest.mark.parametrize("spread", [0, 2])
def test_the_filters_step_is_a_proximal_map_in_a_metric_that_its_norm_covers(size, spread):
    """A proximal step in the metric M is (M⁻¹ + W⁻¹)⁻¹ times the residual. Rows of 19 are padded."""
    weights = np.exp(spread * np.random.default_rng(0).standard_normal(size))
    steps = FilteredSteps(loss_of(np.zeros(size), weights=weights), lambda frequencies: 0.1 + frequencies)
    response = torch.stack([steps.change(unit, 0.7) for unit in torch.eye(size, dtype=torch.float64)]).numpy()
    metric = np.linalg.inv(np.linalg.inv(response) - np.diag(1 / weights))
    spare = np.linalg.eigvalsh(0.7 * matrix_of(steps, size) - metric)
    assert np.linalg.eigvalsh(metric).min() > 0 and spare.min() > -1e-9
    assert (spare.max() < 1e-9) == (size == 16 and spread == 0)


@pytest.mark.parametrize("seed", range(3))
def test_the_top_vectors_step_is_exact_for_weighted_least_squares(seed):
    b, y, z, vector, logarithms = np.random.default_rng(seed).standard_normal((5, 16))
    loss = loss_of(b, weights=np.exp(logarithms))
    steps = DeflatedSteps(loss, loss.dual_metric, torch.tensor(vector / np.linalg.norm(vector)), 0.05)
    inverse = np.linalg.inv(0.7 * matrix_of(steps, 16))
    expected = np.linalg.solve(inverse + np.diag(np.exp(-logarithms)), inverse @ y + z - b)
    assert np.allclose(steps.update(torch.tensor(y), torch.tensor(z), 0.7), expected)


@pytest.mark.parametrize("seed", range(3))
def test_the_top_vectors_step_is_exact_for_a_loss_with_bounded_duals(seed):
    b, y, z, vector = np.random.default_rng(seed).standard_normal((4, 16))
    steps = DeflatedSteps(
        loss_of(b, loss=Huber(0.5)), None, torch.tensor(vector / np.linalg.norm(vector)), 0.05
    )
    inverse = np.linalg.inv(0.7 * matrix_of(steps, 16))
    root = np.linalg.cholesky(inverse + np.eye(16))
    target = np.linalg.solve(root, inverse @ y + z - b)
    expected = scipy.optimize.lsq_linear(root.T, target, (-0.5, 0.5), "bvls").x
    assert np.allclose(steps.update(torch.tensor(y), torch.tensor(z), 0.7), expected, atol=1e-5)


def test_probes_find_the_steps_of_ong_uecker_and_lustig():
    """Each of the first rows is there eight times, as the centre of k-space is in a radial scan."""
    basis = np.linalg.qr(np.random.default_rng(0).standard_normal((200, 200)))[0]
    matrix = np.vstack([np.repeat(basis[:8], 8, axis=0), basis[8:]])
    gram = matrix @ matrix.T
    exact = np.diag(gram) / np.square(gram).sum(axis=1)
    probe = Probe(Matrix(matrix), None, None, torch.zeros(1, dtype=torch.float64))
    found = row_steps([probe.energies() for _ in range(60)])
    assert np.median(np.abs(np.log(found / exact))) < 0.15
    assert np.median(found[:64]) == pytest.approx(1 / 8, rel=0.3)


@pytest.mark.parametrize("seed", range(5))
def test_a_few_probes_even_out_rows_of_very_different_lengths(seed):
    random = np.random.default_rng(seed)
    matrix = np.exp(random.standard_normal((80, 1))) * random.standard_normal((80, 250))
    probe = Probe(Matrix(matrix), None, None, torch.zeros(1, dtype=torch.float64))
    scaled = np.sqrt(row_steps([probe.energies() for _ in range(PROBES)]))[:, None] * matrix
    spreads = [np.linalg.norm(one, 2) ** 2 / np.median(np.square(one).sum(1)) for one in (scaled, matrix)]
    assert spreads[0] < 8 and spreads[1] > 20


@pytest.mark.slow
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(("A", "in_place"), [(FAN, False), (CONE, False), (CONE, True)])
def test_the_filter_leaves_the_minimiser_where_it_is(A, in_place, weighted, monkeypatch):
    random = np.random.default_rng(0)
    b = A(random.random(A.in_shape).round()) + random.normal(0, 0.1, A.out_shape)
    weights = np.exp(random.standard_normal(b.shape)) * (random.random(b.shape) > 0.05) if weighted else None
    priors = [TV(0.3), NonNegative()]
    best = minimiser(dense(A), b, priors, A.in_shape, weights if weighted else 1.0)
    if in_place:
        monkeypatch.setattr(large, "LARGE", 100)
    solver = SPDHG(6, preconditioner=MeasuredPreconditioner(filter=True))
    problem = Problem(A, b, priors, weights=weights, crop=(slice(None),))
    assert solver.works_in_place(problem, problem.zeros()) == in_place
    run = Run(problem, 0.0, solver, epochs=150, tol=0, record_every=0)
    assert len(list(run)) == 150 and distance(run.x, best) < 1e-3


def test_the_filter_saves_passes_with_few_subsets():
    A, b, _ = imsolve.data.head_scan(64, 180)
    priors = [TV(3.0), NonNegative()]
    best = imsolve.solve(A, b, priors, SPDHG(30), epochs=200, tol=0).x
    start = imsolve.solve(A, b, priors, epochs=0).x
    filtered = imsolve.solve(A, b, priors, subsets=6, epochs=10, tol=0)
    plain = imsolve.solve(A, b, priors, SPDHG(6), epochs=10, tol=0, x0=start)
    assert "filter" in filtered.reason and distance(filtered.x, best) < 0.01 < distance(plain.x, best)


def test_an_outstanding_singular_vector_is_found_and_paid_for():
    random = np.random.default_rng(0)
    patterns = (random.random((80, 144)) < 0.5).astype(float)
    b = patterns @ np.pad(np.ones((6, 6)), 3).ravel()
    A = as_operator(lambda x: torch.tensor(patterns).to(x) @ x.ravel(), in_shape=(12, 12))
    result = imsolve.solve(A, b, TV(0.1))
    assert "top singular vector" in result.reason and result.history.passes[0] == 5
    assert distance(result.x, minimiser(patterns, b, [TV(0.1)], (12, 12))) < 2e-3


def test_an_operator_may_offer_its_own_steps():
    scales = np.geomspace(1, 100, 60)
    matrix = scales[:, None] * np.random.default_rng(0).standard_normal((60, 20))

    class Offering(Matrix):
        def dual_steps(self):
            return torch.tensor(1 / scales)

    result = imsolve.solve(Offering(matrix), matrix @ np.arange(20.0))
    assert "each row" in result.reason and "probing" not in result.reason
    assert distance(result.x, np.arange(20.0)) < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(1000, 1010))
def test_sa_factor_advises_what_auto_takes(seed):
    A = draw(seed, side=16).arguments["A"]
    taken = imsolve.solve(A, A(np.eye(16, dtype=np.float32)), TV(1.0), tol=1e9).solver.subsets
    assert imsolve.sa_factor(A).recommended_subsets == taken


def test_the_curve_of_four_coils_reaches_four_subsets():
    assert imsolve.sa_factor(mri_scan(32, 4)[0]).subsets == [1, 2, 4]


def test_the_report_shows_the_curve_under_the_filter():
    report = imsolve.sa_factor(FAN, [1, 6], preconditioner="auto")
    curve = report.curves[0]

    def norm(A):
        steps = FilteredSteps(
            Problem(A, np.zeros(A.out_shape), (), crop=(slice(None),)).data.loss, A.dual_filter
        )
        matrix = torch.tensor(dense(A))
        filtered = torch.stack([steps.times(column.reshape(A.out_shape)).ravel() for column in matrix.T])
        return np.linalg.eigvalsh(filtered @ matrix).max()

    exact = norm(FAN) / max(norm(block) for block in FAN.partition(6))
    assert report.factors[1] == curve.preconditioned[1] == pytest.approx(max(exact, 1), rel=0.1)
    assert curve.plain[1] > 5 and "filter" in report.recommendation and "pass gain" in str(report)
