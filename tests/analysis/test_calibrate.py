"""`calibrate` on small problems whose parameters are known. The benchmarks measure its errors' coverage."""

import numpy as np
import pytest
import torch
from oracles import distance

import imsolve
from imsolve.operators import Diagonal, Matrix, ParallelBeam
from imsolve.priors import TV
from imsolve.tuning.held_out_search import least_on_line

ANGLES = np.arange(15) * 2 * np.pi / 15


def discs(side=16):
    y, x = (np.indices((3 * side, 3 * side)) + 0.5) / (1.5 * side) - 1
    fine = 0.5 * (np.hypot(x, y) < 0.8) + (np.hypot(x - 0.4, y) < 0.25) + (np.hypot(x + 0.3, y - 0.4) < 0.2)
    return fine.reshape(side, 3, side, 3).mean((1, 3)).astype(np.float32)


def noisy(clean, level, seed=0):
    return (clean + np.random.default_rng(seed).normal(0, level, clean.shape)).astype(clean.dtype)


def shifted(offset):
    return ParallelBeam((16, 16), ANGLES, 24, detector_offset=offset)


def test_an_offset_is_found_with_the_weight_in_the_form_that_it_was_given():
    b = torch.from_numpy(noisy(shifted(-1.2)(discs()), 0.05))
    found = imsolve.calibrate(shifted, {"offset": torch.tensor(0.0)}, b, TV)
    assert found.parameters["offset"].dtype == found.x.dtype == torch.float32
    assert abs(found.parameters["offset"] + 1.2) < 3 * found.errors["offset"] < 0.3
    assert distance(found.x.numpy(), discs()) < 0.1
    assert "offset is -1." in found.reason and "weight" in found.reason


def test_many_angles_are_found_within_their_errors():
    turns = np.random.default_rng(1).normal(0, 0.05, 14)

    def make(turns):
        return ParallelBeam((16, 16), ANGLES + 0.1 + np.append(0, np.asarray(turns)), 24)

    found = imsolve.calibrate(make, {"turns": 0 * turns}, noisy(make(turns)(discs()), 0.03), TV(0.05))
    misses = found.parameters["turns"] - turns
    assert np.std(misses) < np.std(turns) / 3 and np.all(np.abs(misses) < 3 * found.errors["turns"])


def test_the_errors_are_those_of_regression_where_the_model_is_linear():
    """With b = (M + Σ θ_k u_k e_0ᵀ) x and no prior, the θ_k x_0 are coefficients beside x."""
    random = np.random.default_rng(2)
    fixed, changes, x = random.normal(size=(400, 6)), random.normal(size=(400, 5)), np.arange(2.0, 8)

    def make(theta):
        return Matrix(fixed + np.outer(changes @ np.asarray(theta), np.eye(6)[0]))

    b = noisy(make(np.full(5, 0.2))(x), 0.1)
    found = imsolve.calibrate(make, {"theta": np.zeros(5)}, b)
    design = np.hstack([fixed, changes])
    coefficients = np.linalg.lstsq(design, b)[0]
    errors = 0.1 * np.sqrt(np.diag(np.linalg.inv(design.T @ design)))[6:] / x[0]
    assert found.parameters["theta"] == pytest.approx(
        coefficients[6:] / coefficients[0], abs=errors.min() / 2
    )
    assert found.errors["theta"] == pytest.approx(errors, rel=0.25)


def test_a_gain_of_the_whole_operator_cannot_be_told():
    matrix = np.random.default_rng(3).normal(size=(60, 5))
    with pytest.warns(UserWarning, match="the data cannot tell gain"):
        found = imsolve.calibrate(
            lambda gain: Matrix(float(gain) * matrix), {"gain": 1.0}, noisy(2 * matrix.sum(1), 0.1)
        )
    assert found.parameters == {"gain": 1.0} and found.errors == {"gain": np.inf}


def test_measurements_without_weight_play_no_part():
    b, weights = noisy(shifted(0.8)(discs()), 0.05), np.ones((15, 24), np.float32)
    b[4], weights[4] = np.roll(b[4], 6), 0
    found = imsolve.calibrate(shifted, {"offset": 0.0}, b, TV(0.1), weights)
    assert found.parameters["offset"] == pytest.approx(0.8, abs=0.05)


@pytest.mark.parametrize("seed", range(5))
def test_the_line_search_finds_a_far_mean_and_keeps_out_of_refused_values(seed):
    samples = np.random.default_rng(seed).normal(7, 1, 400)
    found = least_on_line(lambda value: None if value < -0.5 else (samples - value) ** 2, 0.0, 1.0)
    assert found.is_settled and found.value == pytest.approx(samples.mean()) and 0.05 < found.error < 0.2


@pytest.mark.parametrize(
    ("make", "parameters", "message"),
    [
        (Diagonal(np.ones(3)), {"gain": 1.0}, "make must be a function"),
        (shifted, [0.0], "by their names"),
        (shifted, {}, "by their names"),
        (shifted, {"offset": np.nan}, "the parameter offset"),
        (shifted, {"offset": np.zeros(5000)}, "from 1 to 2000"),
    ],
)
def test_bad_arguments_are_named(make, parameters, message):
    with pytest.raises((TypeError, ValueError), match=message):
        imsolve.calibrate(make, parameters, np.zeros((15, 24)))
