import numpy as np
import pytest
import torch
from oracles import disc, distance

import imsolve
from imsolve.operators import ParallelBeam
from imsolve.priors import TV, NonNegative
from imsolve.solvers import FISTA, AccPDSGD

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


def test_divergence_keeps_the_last_finite_image():
    seen = []
    with pytest.warns(RuntimeWarning, match="fista diverged"):
        result = imsolve.solve(A, B, TV(0.5), FISTA(step_scale=5), callback=lambda now: seen.append(now.x))
    assert result.status == "diverged"
    assert np.isfinite(result.x).all()
    assert np.array_equal(result.x, seen[-1])


def test_progress_bar_shows_on_request_only(capsys):
    imsolve.solve(A, B, PRIORS, "fista", epochs=3)
    assert capsys.readouterr().err == ""
    imsolve.solve(A, B, PRIORS, "fista", epochs=3, progress=True)
    assert "3/3" in capsys.readouterr().err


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
