import numpy as np
import pytest
import scipy.ndimage
import skimage
import torch
from oracles import dense, distance, psnr

import imsolve
from imsolve.operators import SpaceVaryingBlur
from imsolve.priors import BM3D, TV, Denoiser

COLOUR = skimage.data.chelsea()[80:176, 130:226] / np.float32(255)
GREY = skimage.color.rgb2gray(COLOUR)
BLUR = SpaceVaryingBlur.defocus(GREY.shape)


def noisy(image, sigma):
    return image + np.float32(sigma) * np.random.default_rng(0).standard_normal(image.shape, np.float32)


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
