"""The chosen weight against the one that the truth picks."""

import logging
import pickle

import numpy as np
import pytest
import skimage
from oracles import psnr

import imsolve
from imsolve.losses import EmissionPoisson
from imsolve.operators import FFT, Convolution, FiniteDifferences, Mask, ParallelBeam, random_matrix
from imsolve.priors import L1, TV, HaarL1, NonNegative, Tikhonov

SHAPE = (48, 48)
PHOTOGRAPH = np.float32(skimage.transform.resize(skimage.data.camera()[60:260, 160:360], SHAPE))
BLUR = Convolution(SHAPE, np.full((3, 3), 1 / 9, np.float32))


def noisy(A, level, truth=PHOTOGRAPH):
    clean, random = A(truth), np.random.default_rng(0)
    noise = random.normal(0, level, (*clean.shape, 2))
    return (clean + (noise @ [1, 1j] if np.iscomplexobj(clean) else noise[..., 0])).astype(clean.dtype)


def loss_in_db(A, b, priors, truth=PHOTOGRAPH, loss="least-squares", **options):
    weight = imsolve.choose_weight(A, b, priors, loss=loss, **options)
    path = [priors(weight * factor) for factor in (16, 4, 2, 1, 1 / 2, 1 / 4)]
    runs = imsolve.solve_path(A, b, path, tol=1e-3, epochs=300, loss=loss)
    scores = [psnr(np.abs(run.x - truth), 0) for run in runs]
    assert min(scores) < max(scores) - 1.5, "any weight would pass"
    return max(scores) - scores[3], weight.method


@pytest.mark.parametrize(
    ("A", "level", "priors"),
    [
        (BLUR, 0.02, TV),
        (BLUR, 0.02, lambda weight: Tikhonov(1e6 * weight, FiniteDifferences(SHAPE))),
        (Mask(np.ones(SHAPE)), 0.1, HaarL1),
        (Mask(np.random.default_rng(1).random(SHAPE) < 0.6), 0.1, TV),
        (FFT(SHAPE), 0.05, TV),
    ],
    ids=["blur", "another unit", "denoising", "inpainting", "complex"],
)
def test_sure_is_near_the_best(A, level, priors):
    lost, method = loss_in_db(A, noisy(A, level), priors)
    assert (lost < 0.5, method) == (True, "sure")


def test_a_sparse_signal_under_a_random_matrix():
    A, truth = random_matrix((200, 400), seed=0), np.float32(np.arange(400) % 25 == 0)
    assert loss_in_db(A, noisy(A, 0.05 * A(truth).std(), truth), L1, truth)[0] < 0.5


@pytest.mark.slow
@pytest.mark.parametrize(("asked", "used"), [("held-out", "held-out"), ("auto", "held-out")])
def test_ct_with_white_noise(asked, used):
    A = ParallelBeam(SHAPE, np.arange(40) * np.pi / 40, 70)
    lost, method = loss_in_db(A, noisy(A, 0.7), HaarL1, method=asked)
    assert (lost < 0.5, method) == (True, used)


def test_ct_with_an_error_that_views_share_keeps_to_held_out_views():
    fine, angles = (
        skimage.transform.resize(skimage.data.shepp_logan_phantom(), (96, 96)),
        np.arange(180) / 57.3,
    )
    b = noisy(ParallelBeam((96, 96), angles, 60, pixel_size=0.5), 0.02, fine)
    lost, method = loss_in_db(
        ParallelBeam(SHAPE, angles, 60), b, TV, skimage.transform.downscale_local_mean(fine, 2)
    )
    assert (lost < 0.7, method) == (True, "held-out")


def test_counts():
    counts = np.float32(np.random.default_rng(0).poisson(50 * BLUR(PHOTOGRAPH) + 2))
    priors = lambda weight: [TV(weight), NonNegative()]  # noqa: E731
    assert loss_in_db(BLUR, counts, priors, 50 * PHOTOGRAPH, EmissionPoisson(2))[0] < 0.5


@pytest.mark.slow
def test_a_robust_loss_holds_out_measurements():
    b = np.where(np.random.default_rng(1).random(SHAPE) < 0.2, np.float32(1), noisy(BLUR, 0.02))
    lost, method = loss_in_db(BLUR, b, TV, loss="absolute")
    assert (lost < 0.5, method) == (True, "held-out")


def test_a_given_noise_is_what_the_residual_has():
    b = noisy(BLUR, 0.02)
    weight = imsolve.choose_weight(BLUR, b, TV, noise=0.02)
    assert weight.method == "discrepancy"
    assert np.std(BLUR(imsolve.solve(BLUR, b, TV(weight)).x) - b) == pytest.approx(0.02, rel=0.03)
    assert loss_in_db(BLUR, b, TV, noise=0.02, method="sure")[0] < 0.5
    with pytest.warns(RuntimeWarning, match="`noise` may be wrong"):
        imsolve.choose_weight(BLUR, b, TV, noise=5.0)


def test_it_is_a_float_that_says_how_it_was_found(caplog):
    b = noisy(BLUR, 0.02)
    with caplog.at_level(logging.INFO, "imsolve"):
        weight = imsolve.choose_weight(BLUR, b, TV)
    assert "SURE" in caplog.text
    assert isinstance(weight, float)
    assert pickle.loads(pickle.dumps(weight)).reason == weight.reason
    assert np.array_equal(weight.plot().axes[0].lines[0].get_xydata(), weight.curve)
    assert weight.passes < 5 * imsolve.solve(BLUR, b, TV(weight)).passes
    assert imsolve.choose_weight(BLUR / 4, 64 * b, TV) == pytest.approx(16 * weight, rel=0.05)
    assert imsolve.choose_weight(BLUR, 0 * b, TV) == 0


@pytest.mark.parametrize(
    ("priors", "options", "message"),
    [
        (TV(1.0), {}, "a function from a weight to priors"),
        (TV, {"method": "discrepancy"}, "needs the `noise`"),
        (TV, {"method": "sure", "loss": "absolute"}, 'needs method="held-out"'),
    ],
)
def test_bad_arguments(priors, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        imsolve.choose_weight(BLUR, PHOTOGRAPH, priors, **options)


def test_a_path_to_very_weak_weights_does_not_run_away():
    A = Convolution(SHAPE, np.full((7, 7), 1 / 49, np.float32))
    path = [HaarL1(0.004 / 2**power) for power in range(8)]
    runs = imsolve.solve_path(A, noisy(A, 0.01), path, tol=2e-3, epochs=150, record_every=0)
    assert (np.diff([run.objective for run in runs]) < 0).all()
