import runpy
from pathlib import Path

import numpy as np
import pytest
import scipy.ndimage
import skimage
import torch
from oracles import dense, distance, psnr

import imsolve
from imsolve.operators import Downsample, Mask, ParallelBeam, Sense, SpaceVaryingBlur
from imsolve.priors import BM3D, TV, Denoiser
from imsolve.solvers import Problem

COLOUR = skimage.data.chelsea()[80:176, 130:226] / np.float32(255)
GREY = skimage.color.rgb2gray(COLOUR)
BLUR = SpaceVaryingBlur.defocus(GREY.shape)


def noisy(image, sigma):
    return image + np.float32(sigma) * np.random.default_rng(0).standard_normal(image.shape, np.float32)


@pytest.mark.slow
@pytest.mark.parametrize(("image", "level"), [(GREY, 10), (GREY, 25), (GREY, 50), (COLOUR, 25)])
def test_builtin_bm3d_is_as_good_as_the_package(image, level):
    pytest.importorskip("bm3d")
    builtin, package = (
        psnr(BM3D(level / 255, backend=backend).denoise(noisy(image, level / 255)), image)
        for backend in ("builtin", "package")
    )
    assert builtin > package - 0.3


@pytest.mark.parametrize("shape", [(8, 8), (9, 31), (20, 20, 1), (20, 20, 2), (3, 20, 20), (20, 20, 4)])
def test_bm3d_takes_any_channels(shape):
    flat = np.full(shape, 0.5, np.float32)
    assert psnr(BM3D(0.1).denoise(noisy(flat, 0.1)), flat) > 27


def test_bm3d_follows_the_images_unit():
    x = noisy(GREY, 0.05)
    assert psnr(BM3D(12.75).denoise(255 * x) / 255, BM3D(0.05).denoise(x)) > 55


@pytest.mark.parametrize("backend", ["builtin", "package"])
def test_bm3d_refuses_a_tiny_image(backend):
    pytest.importorskip("bm3d")
    with pytest.raises(ValueError, match="at least 8 x 8"):
        BM3D(0.1, backend=backend).denoise(np.zeros((7, 7)))


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["acc-pd-sgd", "spdtcm"])
def test_a_linear_denoiser_leads_to_its_known_fixed_point(solver):
    A = SpaceVaryingBlur.defocus((12, 12), 0.5, 2.0)
    b = A(GREY[:12, :12])
    smooth = SpaceVaryingBlur.gaussian((12, 12), 1.0)
    matrix = dense(A)
    expected = np.linalg.solve(matrix.T @ matrix + 0.05 * (np.eye(144) - dense(smooth)), matrix.T @ b.ravel())
    result = imsolve.solve(A, b, Denoiser(smooth, weight=0.05), solver, subsets=5, epochs=300, tol=0)
    assert distance(result.x.ravel(), expected) < 2e-3
    assert result.history.denoiser_calls == list(range(301))


@pytest.mark.parametrize(
    "denoiser",
    [
        lambda x: scipy.ndimage.gaussian_filter(x.astype(float), 0.7),
        torch.nn.AvgPool2d(3, 1, 1, count_include_pad=False),
    ],
    ids=["numpy function", "module"],
)
def test_any_denoiser_is_a_prior_and_the_run_stops_by_itself(denoiser):
    b = noisy(BLUR(GREY), 0.01)
    result = imsolve.solve(BLUR, b, [denoiser, TV(1e-4)], epochs=400)
    assert result.status == "converged"
    assert psnr(result.x, GREY) > psnr(b, GREY) + 1


def test_lazy_bm3d_sharpens_and_does_not_decay():
    b, seen = noisy(BLUR(GREY), 5**0.5 / 255), []
    imsolve.solve(BLUR, b, BM3D(), epochs=120, tol=0, callback=lambda now: seen.append(psnr(now.x, GREY)))
    assert seen[39] > psnr(b, GREY) + 3
    assert seen[-1] > seen[39] - 0.1


def test_auto_runs_its_choice_as_if_it_had_been_named():
    b, prior = noisy(BLUR(GREY), 0.01), Denoiser(torch.nn.AvgPool2d(3, 1, 1), weight=0.05)
    chosen = imsolve.solve(BLUR, b, prior, epochs=30, tol=0, x0=b)
    named = imsolve.solve(BLUR, b, prior, chosen.solver.name, chosen.solver.subsets, 30, 0, b)
    assert chosen.solver == named.solver
    assert np.array_equal(chosen.x, named.x)


def test_noise_is_estimated():
    for level in (0.004, 0.05):
        assert imsolve.estimate_noise(noisy(BLUR(GREY), level)) == pytest.approx(level, rel=0.1)


@pytest.mark.parametrize(
    ("priors", "solver", "message"),
    [
        (lambda x: x[1:], "auto", r"returned shape \(95, 96\) for an image of shape \(96, 96\)"),
        (BM3D(0.1), "spdhg", "cannot take a denoiser.*would work: fista, spdtcm, acc-pd-sgd"),
        ([BM3D(0.1), BM3D(0.2)], "auto", "2 denoisers"),
    ],
)
def test_bad_denoisers(priors, solver, message):
    with pytest.raises(ValueError, match=message):
        imsolve.solve(BLUR, GREY, priors, solver)


OPERATORS = {
    "ct": (ParallelBeam((64, 64), np.arange(40) * np.pi / 40, 92), 0.5),
    "inpainting": (Mask(np.random.default_rng(1).random((64, 64)) < 0.5), 0.01),
    "super-resolution": (Downsample((64, 64), 2), 0.01),
}


def gain_on_tv(name, prior):
    (A, level), truth = OPERATORS[name], GREY[:64, :64]
    b = noisy(A(truth), level) * (A(1 + truth) != 0 if name == "inpainting" else 1)
    path = [TV(imsolve.choose_weight(A, b, TV) * factor) for factor in (2, 1, 0.5)]
    result = imsolve.solve(A, b, prior, epochs=40)
    assert "of the denoiser, its level falls to" in result.reason
    return psnr(result.x, truth) - max(psnr(run.x, truth) for run in imsolve.solve_path(A, b, path, tol=1e-3))


@pytest.mark.parametrize("name", OPERATORS)
def test_bm3d_at_its_defaults_keeps_up_with_tv(name):
    assert gain_on_tv(name, BM3D()) > -0.5


def test_bm3d_does_not_take_noise_for_the_contrast_of_a_faint_scene():
    truth = np.float32(skimage.color.rgb2gray(skimage.data.retina()[400:528:2, 700:828:2]))
    A = Downsample((64, 64), 2) @ SpaceVaryingBlur.gaussian((64, 64), 0.8)
    b = noisy(A(truth), 2 * truth.std())
    path = imsolve.solve_path(A, b, [TV(truth.std() * factor) for factor in (2, 1, 0.5, 0.25)], tol=1e-3)
    best_tv = max(psnr(run.x, truth) for run in path)
    assert psnr(imsolve.solve(A, b, BM3D(), epochs=40).x, truth) > best_tv - 0.5


@pytest.mark.slow
@pytest.mark.parametrize(("name", "takes_sigma"), [("ct", True), ("inpainting", True), ("ct", False)])
def test_a_network_of_one_level_keeps_up_with_tv(name, takes_sigma, data):
    network = runpy.run_path(str(Path(__file__).parents[2] / "recipes/dncnn.py"))["DnCNN"]

    class Blind(network):
        def forward(self, x):
            noise = x
            for number, (weight, bias) in enumerate(zip(self.weights, self.biases, strict=True)):
                noise = torch.nn.functional.conv2d(noise.relu() if number else noise, weight, bias, padding=1)
            return x - noise

    assert gain_on_tv(name, (network if takes_sigma else Blind)(data / "networks/dncnn_25.npz")) > -0.5


@pytest.mark.parametrize("level", [0.01, 0.1])
def test_the_noise_of_undersampled_k_space_is_estimated(level):
    random = np.random.default_rng(0)
    maps = scipy.ndimage.gaussian_filter(random.normal(0, 20, (4, 96, 96, 2)) @ [1, 1j], (0, 9, 9))
    sampled = random.random((96, 1)) < 0.5
    A = Sense(np.complex64(maps), sampled)
    b = A(GREY) + sampled * (random.normal(0, level, (*A.out_shape, 2)) @ [1, 1j])
    assert Problem(A, b).noise_survey().noise == pytest.approx(level, rel=0.15)


def test_the_noise_under_a_random_mask_is_never_far_underestimated():
    for seed in range(8):
        A = Mask(np.random.default_rng(seed).random(GREY.shape) < 0.72)
        assert Problem(A, A(noisy(GREY, 0.05))).noise_survey().noise > 0.8 * 0.05
