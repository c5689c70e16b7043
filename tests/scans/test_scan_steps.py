from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
import skimage
from oracles import dense, disc, distance, minimiser, psnr
from simulated import DEGREES, SINOGRAM

import imsolve
from imsolve.data import head_scan, head_slice
from imsolve.operators import ParallelBeam
from imsolve.priors import TV, NonNegative
from imsolve.scans import Scan, choose_tv_weight, find_offset, line_integrals

HEAD = np.roll(np.pad(head_slice(72), 12), (5, -6), (0, 1))


def scan_of(image, arc, views, bins, is_fan, offset=0.0):
    angles = 1 + np.deg2rad(np.linspace(0, arc, views, endpoint=False))
    scan = Scan(np.zeros((views, bins)), angles, *((2.0, 200.0, 400.0) if is_fan else (1.0, None, None)))
    scan = replace(scan, detector_offset=offset * scan.detector_spacing)
    return replace(scan, sinogram=scan.operator(len(image))(image))


def test_bad_rays_are_masked_counted_and_filled():
    counts, flat = np.rint(10 + 1000 * np.exp(-SINOGRAM)), np.full(32, 1010.0)
    counts[0, 9], counts[1, 9], counts[2, 9], counts[3, 9], counts[4] = 0, -3, np.nan, 4095, np.inf
    flat[20], counts[:, 15] = 10, 500
    b, weights = line_integrals(counts, flat, 10, saturation=4095)
    assert Scan(b, DEGREES, weights=weights).masked == 4 + 32 + 2 * 39
    assert np.abs(b - SINOGRAM).max() < 0.2
    assert distance(weights[weights > 0], np.exp(-SINOGRAM)[weights > 0]) < 1e-3


@pytest.mark.parametrize("offset", [3.5, -3.5])
@pytest.mark.parametrize("is_fan", [False, True])
@pytest.mark.parametrize(
    ("arc", "views"), [(360, 120), (360, 21), (-360, 60), (220, 90), (180, 90), (180, 20)]
)
def test_the_centre_is_found_with_its_sign(arc, views, is_fan, offset):
    scan = scan_of(HEAD, arc, views, 140, is_fan, offset)
    noisy = scan.sinogram + np.random.default_rng(0).normal(0, 0.5, scan.sinogram.shape)
    found = find_offset(replace(scan, sinogram=noisy, detector_offset=None))
    assert found / scan.detector_spacing == pytest.approx(offset, abs=0.2)


@pytest.mark.parametrize(("arc", "bins", "offset"), [(360, 90, 32), (180, 60, -3.5)])
def test_the_centre_of_an_object_that_leaves_the_detector(arc, bins, offset):
    assert find_offset(scan_of(HEAD, arc, 180, bins, False, offset)) == pytest.approx(offset, abs=0.5)


def test_a_limited_angle_cannot_tell_its_centre():
    assert find_offset(scan_of(HEAD, 90, 90, 140, True, 2)) is None


def test_the_centres_of_the_public_scans(data):
    assert find_offset(imsolve.read_scan(data / "walnut/walnut_sinogram.png", "walnut")) == pytest.approx(
        0.27, abs=0.1
    )
    tooth = imsolve.read_scan(data / "beamline/tooth.h5")
    assert replace(tooth, detector_offset=find_offset(tooth)).centre == pytest.approx(295, abs=1)


@pytest.mark.parametrize("factor", [2, 3])
def test_binning_keeps_the_geometry(factor):
    binned = scan_of(HEAD, 360, 30, 140, True, 2.5).binned(factor)
    assert distance(binned.operator(96, 1.0)(HEAD), binned.sinogram) < 0.025
    assert find_offset(binned) == pytest.approx(binned.detector_offset, abs=0.3)


def test_stripes_are_suppressed():
    clean = scan_of(0.02 * HEAD, 360, 200, 200, False)
    noisy = clean.sinogram + np.random.default_rng(0).normal(0, 0.003, clean.sinogram.shape)
    striped = replace(clean, sinogram=noisy + 0.2 * np.isin(np.arange(200), [70, 95, 121]))
    error = striped.without_stripes().sinogram - clean.sinogram
    assert np.abs(error.mean(axis=0)).max() < 0.06
    assert np.sqrt(np.mean(error**2)) < 0.02


@pytest.mark.parametrize(("views", "dose"), [(20, 10), (120, 0.1)])
def test_the_chosen_weight_is_nearly_the_best(views, dose):
    A, b, truth = head_scan(64, views, dose)
    weight = choose_tv_weight(A, b)
    path = imsolve.solve_path(
        A, b, [[TV(weight * factor), NonNegative()] for factor in (8, 3, 1, 1 / 3, 1 / 8)], tol=2e-3
    )
    scores = [psnr(run.x, truth) for run in path]
    assert scores[2] > max(scores) - 0.7 > min(scores)


def test_the_chosen_weight_allows_for_an_error_that_views_share():
    fine, angles = (
        skimage.transform.resize(skimage.data.shepp_logan_phantom(), (128, 128)),
        np.arange(240) / 76.4,
    )
    b = ParallelBeam((128, 128), angles, 80, pixel_size=0.5)(fine)
    b += np.random.default_rng(0).normal(0, 0.02, b.shape)
    A, truth = ParallelBeam((64, 64), angles, 80), skimage.transform.downscale_local_mean(fine, 2)
    weight = choose_tv_weight(A, b)
    path = [[TV(weight * factor), NonNegative()] for factor in (4, 2, 1, 1 / 2, 1 / 4)]
    scores = [psnr(run.x, truth) for run in imsolve.solve_path(A, b, path, tol=2e-3)]
    assert scores[2] > max(scores) - 0.7 > scores[-1]


def test_the_chosen_weight_follows_the_units():
    A, b, _ = head_scan(32, 40)
    assert choose_tv_weight(A / 64, 256 * b) == pytest.approx(4 * choose_tv_weight(A, b), rel=1e-3)


@pytest.mark.parametrize("solver", ["auto", "pdhg", "spdtcm", "acc-pd-sgd"])
def test_the_poisson_likelihood(solver):
    A, priors = ParallelBeam((6, 6), np.linspace(0, 3, 12), 9).double(), [TV(0.02), NonNegative()]
    counts = np.random.default_rng(0).poisson(30 * np.exp(-A(0.3 * disc((6, 6), 2.5)))).astype(float)
    counts[2, 4] = 0
    b, weights = line_integrals(counts, 30)
    seen = (counts > 0).ravel()
    likelihood = lambda z: cp.sum((cp.exp(-z) + cp.multiply(counts.ravel() / 30, z))[seen])  # noqa: E731
    result = imsolve.solve(A, b, priors, solver, 4, 9000, 1e-5, weights=weights, loss="poisson")
    assert distance(result.x, minimiser(dense(A), b, priors, (6, 6), loss=likelihood)) < 1e-3
    with pytest.raises(ValueError, match=r"poisson loss.*would work: pdhg, spdtcm, acc-pd-sgd, spdhg, svrg$"):
        imsolve.solve(A, b, priors, "fista", loss="poisson")
