"""Inputs that users of other programs have reported, each with its right result or its message."""

import shutil

import h5py
import numpy as np
import pytest
import scipy.ndimage
import tifffile
from oracles import distance
from simulated import BINS, DEGREES, IMAGE, counted, write_exchange

import imsolve
from imsolve.data import photograph
from imsolve.deblurring.pixels import blank_pixels, gain_and_offset
from imsolve.operators import ConeBeam, Convolution
from imsolve.scans.estimators.open_beam import find_air

pytestmark = pytest.mark.usefixtures("no_preview")
PSF = np.outer(*[np.array([1, 4, 6, 4, 1]) / 16] * 2)


@pytest.mark.parametrize("seed", range(20, 32))
def test_the_edge_of_an_interior_scan_is_not_air(seed):
    random = np.random.default_rng(seed)
    angles, bins = np.linspace(0, np.pi, 120, endpoint=False)[:, None], np.linspace(-1, 1, 128)

    def chords(x, y, radius):
        return 2 * np.sqrt(np.maximum(radius**2 - (bins - x * np.cos(angles) - y * np.sin(angles)) ** 2, 0))

    radius, depth = random.uniform(2, 5), random.uniform(0.2, 0.6)
    inner = sum(chords(*random.uniform(-0.5, 0.5, 2), 0.15) for _ in range(4)) * depth / radius
    noise = random.normal(0, 0.005, (1, 120, 128))
    air = find_air(inner + depth * chords(0, 0, radius) / (2 * radius) + noise)
    assert air is None or air.may_be_object(float(np.median(air.levels)))
    dim_beam = find_air(inner + 0.5 * chords(0, 0, 0.7) + 0.1 + noise)
    assert not dim_beam.may_be_object(float(np.median(dim_beam.levels)))


@pytest.mark.parametrize("kind", ["exchange", "nxtomo"])
def test_flats_and_darks_from_another_file(cli, kind):
    _, flats, darks = counted()
    shutil.copy(write_exchange("earlier.h5"), "scan.h5")
    with h5py.File("scan.h5", "r+") as file:
        del file["exchange/data_white"], file["exchange/data_dark"]
    if kind == "nxtomo":
        with h5py.File("earlier.h5", "w") as file:
            file["entry/instrument/detector/data"] = np.concatenate([flats, darks])
            file["entry/instrument/detector/image_key"] = np.repeat([1, 2], 5)
    cli("ct", "scan.h5", "--flat", "earlier.h5", "--dark", "earlier.h5", "--method", "fbp", "--out", "x.npy")
    assert distance(np.load("x.npy")[0], IMAGE) < 0.15


def test_an_offset_detector_on_a_short_scan_is_named(tmp_path):
    sinogram = np.tile(np.sqrt(np.maximum(1 - ((np.arange(BINS) - 4) / 24) ** 2, 0)), (len(DEGREES), 1))
    with pytest.warns(UserWarning, match="needs a full turn"):
        imsolve.reconstruct(
            sinogram,
            tmp_path / "x.npy",
            arc=(0, 200),
            beam="parallel",
            view_axis=0,
            centre=4,
            method="fbp",
            quiet=True,
        )


def test_a_path_that_does_not_see_the_origin_is_named(cli):
    vectors = np.array(ConeBeam((8, 8, 8), np.arange(12) / 2, (8, 8), 2.0, 30, 60).geometry.vectors)
    vectors[:, [2, 5]] += 1e5
    np.save("vectors.npy", vectors), np.save("scan.npy", np.ones((12, 8, 8), "f4"))
    assert "z = 100000" in cli("ct", "scan.npy", "--vectors", "vectors.npy", "--out", "x.npy", fails=True)


def test_a_blank_overhang_carries_no_weight_but_a_black_scene_does():
    truth = 2000 + 400 * photograph(48)
    blurred = scipy.ndimage.convolve(truth, PSF) + np.random.default_rng(0).normal(0, 4, truth.shape)
    is_seen = np.tri(48, k=20, dtype=bool)
    sharp = imsolve.deblur(np.float32(blurred * is_seen), Convolution(truth.shape, PSF))
    assert distance(sharp[is_seen], truth[is_seen]) < distance(blurred[is_seen], truth[is_seen])
    assert not sharp[~is_seen].any()
    for brightness in (0.002, 0.02, 1):
        counts = np.random.default_rng(0).poisson(scipy.ndimage.convolve(brightness * truth * is_seen, PSF))
        assert not blank_pixels(np.float32(counts)).any()


@pytest.mark.parametrize("background", [0, 0.01, 0.1])
def test_the_gain_of_sparse_counts(background):
    random = np.random.default_rng(1)
    stars = 200.0 * (random.random((256, 256)) < 0.003)
    counts = random.poisson(scipy.ndimage.gaussian_filter(stars, 2) + background)
    assert gain_and_offset(np.float32(3 * counts))[0] == pytest.approx(3, rel=0.15)


def test_a_time_series_stays_one(cli):
    frames = np.float32([photograph(24)] * 5)
    tifffile.imwrite("in.tif", frames, imagej=True, metadata={"axes": "TYX", "finterval": 2.0})
    np.save("flat.npy", PSF), np.save("deep.npy", np.stack([PSF] * 3))
    assert "in time" in cli("deblur", "in.tif", "--psfs", "deep.npy", "--out", "x.tif", fails=True)
    cli("deblur", "in.tif", "--psfs", "flat.npy", "--out", "x.tif", "--epochs", 2, "--noise", 0.01)
    with tifffile.TiffFile("x.tif") as tiff:
        assert (tiff.series[0].axes, tiff.imagej_metadata["finterval"]) == ("TYX", 2)
