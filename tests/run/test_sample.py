"""`imsolve.sample`, against dense Gaussians and an exact chain."""

import numpy as np
import posteriors
import pytest
import scipy.stats
import torch
from exact_chain import exact_draws, gaussian
from oracles import dense, distance
from posteriors import errors_of

import imsolve
from imsolve.data import head_slice
from imsolve.operators import Haar, Mask, ParallelBeam
from imsolve.priors import L1, TGV, TV, Box, Denoiser, HaarL1, L1Ball, NonNegative, Tikhonov, WaveletL1
from imsolve.sampling import moments


def assert_exact(kind, prior, seed, sweeps):
    arguments, *exact = posteriors.with_exact_answer(
        kind, prior, seed, 16 if prior == "tikhonov" else 10, sweeps
    )
    drawn = imsolve.sample(**arguments)
    assert drawn.status == "converged" and drawn.effective_draws >= 2000
    assert max(errors_of(drawn, *exact)) < (0.1 if prior == "tikhonov" else 0.15)


@pytest.mark.parametrize(
    ("kind", "prior"),
    [("mri", "tikhonov"), ("blur", "tv"), ("holes", "l1"), ("holes", "bounded tv"), ("ct", "poisson")],
)
def test_each_pixel_is_near_the_exact_answer(kind, prior):
    assert_exact(kind, prior, 0, 40_000)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["ct", "holes"])
def test_that_holds_for_each_prior(kind):
    for prior in posteriors.PRIORS:
        assert_exact(kind, prior, 1, 100_000)


def test_columns_of_very_different_lengths_need_no_scaling():
    random = np.random.default_rng(0)
    A = random.normal(size=(40, 12)) * np.geomspace(1e-3, 1e3, 12)
    b = random.normal(size=40)
    assert max(errors_of(imsolve.sample(A, b, noise=0.5), *gaussian(A, b, 0.5, 0))) < 0.1


def test_subsets_leave_the_answer_as_it_is():
    A, truth = ParallelBeam((12, 12), np.linspace(0, np.pi, 120, False), 18), head_slice(12)
    b = A(truth) + np.random.default_rng(0).normal(0, 1, A.out_shape).astype(np.float32)
    draws = exact_draws(np.asarray(dense(A)), b, truth.clip(0), 1.0, tv=3, bounds=(0, np.inf), sweeps=12_000)
    drawn = imsolve.sample(A, b, [TV(3.0), NonNegative()], 1.0)
    assert "4 subsets" in drawn.reason
    assert np.sqrt(np.mean(((drawn.mean - draws.mean(0)) / drawn.std) ** 2)) < 0.06
    assert distance(drawn.std, draws.std(0)) < 0.05


def test_wavelets_and_stacks():
    """Under an orthogonal transform, the coefficients' posteriors are apart, and can be integrated."""
    H, b = Haar((8, 8)), np.random.default_rng(0).normal(0, 2, (2, 8, 8)).astype(np.float32)
    grid = np.linspace(-15, 15, 6001)
    density = np.exp(-((grid - H(b)[..., None]) ** 2) / 2 - 1.5 * np.abs(grid))
    mean = H.adjoint(np.float32(density @ grid / density.sum(-1)))
    drawn = imsolve.sample(Mask(np.ones((8, 8))), b, HaarL1(1.5), 1.0)
    assert np.abs((drawn.mean - mean) / drawn.std).max() < 0.1


@pytest.mark.parametrize("priors", [TGV, WaveletL1, lambda weight: [TV(weight), Box(0, 1)], Tikhonov])
def test_the_weight_and_the_noise_are_found(priors):
    A, b, truth, noise = posteriors.case("ct", 3, 24)
    drawn = imsolve.sample(A, b, priors, draws=100)
    lower, upper = drawn.interval()
    assert (
        drawn.noise == pytest.approx(noise, rel=0.2) and np.mean((lower <= truth) & (truth <= upper)) > 0.85
    )


def test_the_weight_is_that_of_the_prior_that_made_the_image():
    random = np.random.default_rng(0)
    A, x = random.normal(size=(900, 400)) / 30, random.laplace(0, 1 / 4, 400)
    drawn = imsolve.sample(A, A @ x + random.normal(0, 0.1, 900), L1, draws=100)
    assert (drawn.noise, drawn.weight / drawn.noise**2) == pytest.approx(
        (0.1, 1 / np.abs(x).mean()), rel=0.08
    )


def test_noise_that_the_data_cannot_show_is_not_taken_as_zero():
    A, b, _, noise = posteriors.case("holes", 4, 32)
    drawn = imsolve.sample(A, b, TV, draws=100)
    assert drawn.noise > 0.7 * noise and "may be too high" in drawn.reason


@pytest.mark.parametrize("case", [("limited angle", 1006, 32), ("holes", 1003, 24)], ids=["flat", "no noise"])
def test_the_weight_settles_from_a_poor_guess(case):
    A, b, truth, noise = posteriors.case(*case)
    drawn = imsolve.sample(A, b, TV, noise, draws=100, epochs=4000)
    assert drawn.status == "converged" and np.mean(np.abs(drawn.mean - truth) < 1.645 * drawn.std) > 0.8


def test_a_denoiser_is_a_score():
    """Wiener's denoiser for a prior of unit variance has the score of the variance 1 + σ²."""
    b = np.linspace(-2, 2, 64, dtype=np.float32).reshape(8, 8)
    drawn = imsolve.sample(
        Mask(np.ones((8, 8))), b, Denoiser(lambda x, sigma: x / (1 + sigma**2), sigma=0.5), 2.0
    )
    variance = 1 / (1 / 4 + 1 / 1.25)
    assert max(errors_of(drawn, b * variance / 4, variance**0.5)) < 0.1 and "no exact density" in drawn.reason


def test_intervals_of_pixels_of_functions_and_at_a_bound():
    b = torch.tensor([[5.0, 7.0], [-3.0, 9.0]])
    upper = torch.tensor([[np.inf, np.inf], [np.inf, 0.0]])
    drawn = imsolve.sample(Mask(np.ones((2, 2))), b, Box(0, upper), 1.0)
    low, high = drawn.interval(0.8)
    at_bound = scipy.stats.truncnorm(3, np.inf, loc=-3).ppf(0.8)
    assert low.flatten().tolist() == pytest.approx([3.72, 5.72, 0, 0], abs=0.2) and low[1, 0] == 0
    assert high.flatten().tolist() == pytest.approx([6.28, 8.28, at_bound, 0], abs=0.2)
    ends = drawn.interval(0.8, lambda x: x[0].mean())
    assert [float(end) for end in ends] == pytest.approx([6 - 0.91, 6 + 0.91], abs=0.15)
    assert len(drawn.plot().axes) == 4


def test_a_pixel_that_nothing_holds_is_no_success():
    keep = np.ones((12, 12))
    keep[3, 4] = 0
    with pytest.warns(UserWarning, match="had not mixed"):
        drawn = imsolve.sample(Mask(keep), keep, noise=1.0, epochs=2500)
    assert drawn.status == "budget-spent" and drawn.r_hat > 1.2


def test_a_run_repeats_and_goes_on_from_its_checkpoint(tmp_path):
    A, b, *_ = posteriors.case("blur", 0, 12)
    whole = imsolve.sample(A, b, TV, draws=3000)
    with pytest.raises(ValueError, match="still warming up"):
        imsolve.sample(A, b, TV, epochs=60, checkpoint=tmp_path / "run.npz")
    for draws in (100, 3000):
        resumed = imsolve.sample(A, b, TV, draws=draws, checkpoint=tmp_path / "run.npz")
    assert np.array_equal(resumed.std, whole.std) and np.array_equal(resumed.draws, whole.draws)
    assert not np.array_equal(imsolve.sample(A, b, TV, draws=100, seed=1).draws[0], whole.draws[0])
    with pytest.raises(ValueError, match="another run"):
        imsolve.sample(A, b, TV, noise=0.1, checkpoint=tmp_path / "run.npz")


def test_effective_draws_are_those_of_a_known_process_and_memory_is_bounded():
    random, kept, x = torch.Generator().manual_seed(0), moments.Moments(), torch.zeros(8, 500)
    for _ in range(512):
        steps = [x := 0.8 * x + 0.6 * torch.randn(8, 500, generator=random) for _ in range(8)]
        kept = kept.with_observations(steps, torch.zeros(500))
        assert len(kept.sums) <= 4 and 8 * len(kept.draws) <= 1024
    assert moments.mixing_of(kept).effective_draws == pytest.approx(8 * 4096 * 0.2 / 1.8, rel=0.15)


def test_one_slow_pixel_among_thousands_lowers_the_effective_draws():
    random, kept = torch.Generator().manual_seed(0), moments.Moments()
    for block in range(64):
        steps = torch.randn(8, 8, 3000, generator=random)
        steps[..., 7] *= 1 + 3 * (block < 16)  # It is still cooling from the warm-up.
        kept = kept.with_observations(list(steps), torch.zeros(3000))
    assert moments.mixing_of(kept).effective_draws < 1000


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"priors": L1Ball(1.0)}, "cannot keep to"),
        ({"loss": "emission"}, "needs NonNegative"),
        ({"loss": "poisson"}, "needs the counts"),
        ({"priors": lambda weight: NonNegative()}, "no prior with a weight"),
        ({"priors": Denoiser(lambda x: x / 2, 1.0)}, "takes its level"),
        ({"noise": 0}, "noise"),
        ({"draws": 0}, "draws"),
    ],
)
def test_what_cannot_be_sampled_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        imsolve.sample(np.eye(3), np.array([0.1, 0.2, 0.4]), **options)
