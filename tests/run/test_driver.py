import collections
import functools
import pickle
import re
import time

import numpy as np
import pytest
import torch
from oracles import disc, distance

import imsolve
from imsolve.operators import Operator, ParallelBeam
from imsolve.priors import TV, NonNegative
from imsolve.run import driver
from imsolve.solvers import FISTA, AccPDSGD, Solver

A = ParallelBeam((12, 12), np.linspace(0, 3, 16), 18)
B = A(disc((12, 12), 4)) + 0.1 * np.random.default_rng(0).standard_normal(A.out_shape, np.float32)
PRIORS = [TV(0.5), NonNegative()]


@pytest.mark.parametrize("solver", ["fista", "pdhg", "spdtcm", "acc-pd-sgd", "spdhg", "sgd", "saga", "auto"])
def test_budget_and_history(solver):
    result = imsolve.solve(A, B, PRIORS, solver, epochs=7, tol=0)
    history = result.history
    assert (result.status, result.passes) == ("budget-spent", 7)
    assert history.passes == sorted(history.passes)
    assert history.seconds == sorted(history.seconds)
    assert (history.passes[-1], history.seconds[0]) == (7, result.setup_seconds)
    assert result.objective == pytest.approx(
        0.5 * np.sum((A(result.x) - B) ** 2) + TV(0.5).value(result.x), rel=1e-5
    )


def test_a_snapshot_costs_a_pass():
    assert imsolve.solve(A, B, PRIORS, AccPDSGD(estimator="svrg"), epochs=7).history.passes == [0, 2, 4, 6]


@pytest.mark.parametrize("solver", ["fista", "pdhg", "acc-pd-sgd", "auto"])
def test_tolerance_is_about_the_distance_left(solver):
    exact = imsolve.solve(A, B, PRIORS, "acc-pd-sgd", tol=1e-6).x
    result = imsolve.solve(A, B, PRIORS, solver, tol=1e-3)
    assert result.status == "converged"
    assert distance(result.x, exact) < 3e-3


def test_callback_stops_the_run_and_cannot_spoil_it():
    def vandal(now):
        now.x[:] = np.nan
        return now.passes >= 3

    result = imsolve.solve(A, B, PRIORS, "fista", callback=vandal)
    assert (result.status, result.passes) == ("stopped", 3)
    assert np.array_equal(result.x, imsolve.solve(A, B, PRIORS, "fista", epochs=3).x)


def test_ctrl_c_keeps_the_image():
    def interrupt(now):
        if now.passes == 3:
            raise KeyboardInterrupt

    result = imsolve.solve(A, B, PRIORS, "fista", callback=interrupt)
    assert result.status == "interrupted"
    assert np.array_equal(result.x, imsolve.solve(A, B, PRIORS, "fista", epochs=3).x)


def test_inputs_are_kept_and_their_kind_returned():
    b, x0 = torch.tensor(B), torch.full((12, 12), -1.0)
    result = imsolve.solve(A, b, PRIORS, x0=x0, epochs=3)
    assert isinstance(result.x, torch.Tensor)
    assert np.array_equal(b, B)
    assert (x0 == -1).all()
    assert np.array_equal(imsolve.solve(A, B.astype(">f8"), PRIORS, x0=x0, epochs=3).x, result.x)


def test_seed_decides_the_run():
    first, same, other = (
        imsolve.solve(A, B, PRIORS, "spdtcm", 4, epochs=3, seed=seed).x for seed in (0, 0, 1)
    )
    assert np.array_equal(first, same)
    assert not np.array_equal(first, other)


def test_zero_data_gives_a_zero_image():
    result = imsolve.solve(A, 0 * B, PRIORS)
    assert result.status == "converged"
    assert not result.x.any()


def test_divergence_keeps_the_best_image():
    with pytest.warns(RuntimeWarning, match="fista diverged"):
        result = imsolve.solve(A, B, TV(0.5), FISTA(step_scale=5))
    assert result.status == "diverged"
    misfit = np.sum((A(result.x) - B) ** 2) / 2
    assert misfit + TV(0.5).value(result.x) == pytest.approx(min(result.history.objective), rel=1e-5)
    assert result.objective == min(result.history.objective) < result.history.objective[-1] / 10


def test_progress_bar_shows_on_request_only(capsys):
    imsolve.solve(A, B, PRIORS, "fista", epochs=3)
    assert capsys.readouterr().err == ""
    imsolve.solve(A, B, PRIORS, "fista", epochs=3, progress=True)
    assert re.search(r"100%.*3 passes", capsys.readouterr().err)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"b": B.T}, r"b has shape \(18, 16\), but the operator needs \(16, 18\).*transposed"),
        ({"b": np.where(B[2, 5] == B, np.nan, B)}, r"b has 1 NaN .* \(2, 5\).*weights"),
        ({"subsets": 17}, "subsets is 17, but the operator has only 16 views; use 1 to 16"),
        ({"solver": "fist"}, "solver must be one of .*'fista'"),
        ({"solver": FISTA}, r"call it: FISTA\(\)"),
        ({"solver": AccPDSGD(subsets=2), "subsets": 3}, "in one place"),
        ({"priors": [NonNegative]}, r"call it: NonNegative\(...\)"),
        ({"priors": "tv"}, "priors holds 'tv'"),
        ({"x0": np.zeros(5)}, r"x0 has shape \(5,\)"),
        ({"weights": -np.ones(18)}, "none may be negative"),
        ({"weights": np.ones(5)}, r"weights has shape \(5,\)"),
        ({"epochs": -1}, "epochs must be"),
        ({"tol": np.nan}, "tol must be"),
        ({"A": ParallelBeam((12, 12), np.linspace(0, 3, 16), 18, detector_offset=99)}, "A is zero"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        imsolve.solve(**({"A": A, "b": B, "priors": PRIORS} | change))


class Counting(Operator):
    """Counts its projections, as shares of the whole."""

    def __init__(self, inner, counts):
        super().__init__(inner.in_shape, inner.out_shape, torch.float32)
        self.inner, self.counts = inner, counts

    row_shape = property(lambda self: self.inner.row_shape)

    def forward(self, x):
        self.counts.append(self.row_count / A.row_count)
        return self.inner(x)

    def adjoint(self, y):
        return self.inner.adjoint(y)

    def _select(self, rows):
        return Counting(self.inner.select(rows), self.counts)


@pytest.mark.parametrize(
    ("solver", "record_every", "extra"),
    [
        ("fista", 1, 0),
        ("pdhg", 1, 0),
        ("svrg", 1, 0),
        ("spdhg", 0, 1),
        ("spdhg", 10, 4),
        ("acc-pd-sgd", 1, 40),
    ],
)
def test_a_pass_is_one_projection_beside_those_of_the_history(solver, record_every, extra):
    def projections(epochs):
        imsolve.solve(
            Counting(A, counts := []),
            B,
            PRIORS,
            solver,
            4,
            epochs,
            0,
            callback=lambda now: None,
            record_every=record_every,
        )
        return sum(counts)

    assert projections(40) - projections(0) == pytest.approx(40 + extra)


@pytest.mark.parametrize("solver", ["fista", "spdhg", "svrg"])
def test_record_every_changes_only_the_history(solver, tmp_path):
    run = functools.partial(imsolve.solve, A, B, PRIORS, solver, tol=0)
    steps, every = [], run(epochs=22)
    run(epochs=6, record_every=5, checkpoint=tmp_path / "run")
    sparse = run(epochs=22, record_every=5, callback=steps.append)
    kept = [*range(0, len(every.history), 5), -1]
    assert sparse.history.objective == pytest.approx([every.history.objective[at] for at in kept], rel=1e-5)
    assert [now.objective for now in steps] == pytest.approx(every.history.objective[1:], rel=1e-5)
    assert np.array_equal(sparse.x, every.x)
    assert np.array_equal(run(epochs=22, record_every=0, checkpoint=tmp_path / "run").x, every.x)


def test_the_image_is_copied_only_when_asked_for(monkeypatch):
    copies, copy = [], driver._image
    monkeypatch.setattr(driver, "_image", lambda *given: copies.append(1) or copy(*given))
    steps = list(imsolve.iterate(A, B, PRIORS, "spdhg", epochs=9, tol=0))
    assert not copies
    assert np.array_equal(
        pickle.loads(pickle.dumps(steps[2])).x, imsolve.solve(A, B, PRIORS, "spdhg", epochs=3).x
    )


def test_seconds_are_all_the_time_but_the_callbacks(monkeypatch):
    ticks = []  # A clock that moves by one for each projection, and by 1000 in the callback.
    monkeypatch.setattr(time, "perf_counter", lambda: float(sum(ticks)))
    result = imsolve.solve(
        Counting(A, ticks), B, PRIORS, "spdhg", 4, 5, callback=lambda now: ticks.append(1000), progress=False
    )
    assert result.seconds == pytest.approx(sum(ticks) - 5000)


@pytest.mark.parametrize("way", ["operator", "blocks", "data", "unseen"])
def test_a_users_solver_is_held_to_its_budget(way):
    state = collections.namedtuple("State", "x")

    class ThreeSteps(Solver):
        def init(self, problem, x):
            return state(x)

        def step(self, problem, now, random):
            x, b, operator = now.x, problem.data.loss.b, problem.operator
            for _ in range(3):
                if way == "operator":
                    gradient = operator.T(operator(x) - b)
                elif way == "blocks":
                    parts = operator.partition(4)
                    gradient = sum(
                        part.adjoint(part(x) - y) for part, y in zip(parts, parts.split(b), strict=True)
                    )
                else:
                    gradient = problem.gradient(x) if way == "data" else 0 * x
                x = x - gradient / problem.smoothness()
            return state(x)

    result = imsolve.solve(A, B, solver=ThreeSteps(), epochs=10, tol=0)
    assert result.history.passes == (list(range(11)) if way == "unseen" else [0, 3, 6, 9])
    with pytest.raises(ValueError, match="'ThreeSteps' cannot take complex values"):
        imsolve.solve(A, 1j * B, solver=ThreeSteps())
