"""`imsolve deblur` on pictures as cameras and microscopes deliver them."""

import json
from pathlib import Path

import numpy as np
import PIL.Image
import pytest
import scipy.signal
import skimage
import tifffile
from oracles import distance, psnr

import imsolve
from imsolve.deblurring import psf_checks
from imsolve.deblurring.pixels import clipped_pixels, gain_and_offset, hot_pixels
from imsolve.losses import EmissionPoisson
from imsolve.operators import Convolution, Diagonal, ParallelBeam, SpaceVaryingBlur
from imsolve.operators.blur import field
from imsolve.priors import TV, NonNegative

SCENE = 0.7 * skimage.color.rgb2gray(skimage.data.astronaut())[30:222:2, 130:322:2]
FRAME = np.s_[12:-12, 12:-12]
TRUTH, DISC = SCENE[FRAME], field.disc(3, 3) / field.disc(3, 3).sum()
STREAK = np.diag(np.linspace(1, 0.2, 13) ** 2) + 0.3 * np.eye(13)[::-1] * (np.arange(13) < 4)


def seen(psf=DISC, scene=SCENE, noise=0.003):
    blurred = scipy.signal.fftconvolve(scene, psf / psf.sum(), "same")[FRAME]
    return blurred + np.random.default_rng(0).normal(0, noise, blurred.shape)


@pytest.fixture
def deblur(cli):
    """Return the sharp picture, and what was printed."""

    def run(image, psf=DISC, *flags):
        np.save("image.npy", np.float32(image))
        np.save("psf.npy", psf)
        said = cli("deblur", "image.npy", "--psfs", "psf.npy", "--out", "sharp.npy", *flags)
        return np.load("sharp.npy"), said

    return run


def findings():
    return json.loads(Path("sharp.json").read_text())["findings"][0]


def test_the_scene_beyond_the_frame_is_not_its_mirror_image(deblur):
    sharp, said = deblur(seen(STREAK), STREAK)
    assert "centred" not in said
    assert psnr(sharp, TRUTH) > psnr(deblur(seen(STREAK), STREAK, "--boundary", "reflect")[0], TRUTH) + 3


@pytest.mark.parametrize(
    "blur",
    [
        SpaceVaryingBlur.defocus((20, 24), 1, 3),
        SpaceVaryingBlur((20, 24), np.random.default_rng(0).random((2, 3, 4, 5))),
        Convolution((8, 9, 10), np.random.default_rng(0).random((3, 4, 5))),
    ],
)
def test_a_blur_with_a_margin_is_the_same_within_the_frame(blur):
    wide, margins = blur._with_margin()
    inner = [size - 2 * margin for size, margin in zip(blur.in_shape, margins, strict=True)]
    x = np.pad(np.random.default_rng(1).random(inner), [(margin, margin) for margin in margins])
    frame = tuple(slice(margin, -margin) for margin in margins)
    assert distance(wide(np.pad(x, [(margin, margin) for margin in margins]))[frame], blur(x)) < 1e-5


def test_texture_is_not_noise(deblur):
    deblur(seen(scene=skimage.data.page()[40:136, 100:196] / 300, noise=0.004))
    assert findings()["noise"] == pytest.approx(0.004, 0.15)


def test_a_jpeg_that_was_saved_again_still_shows_its_noise(deblur):
    PIL.Image.fromarray(np.uint8(255 * seen(noise=0.02).clip(0, 1))).save("a.jpg", quality=75)
    image = np.asarray(PIL.Image.open("a.jpg")) / 255
    assert imsolve.estimate_noise(image) < 0.005
    assert psnr(deblur(image)[0], TRUTH) > psnr(image, TRUTH) + 1 and findings()["noise"] > 0.01


def test_hot_and_clipped_pixels_carry_no_weight(deblur):
    lit = SCENE.copy()
    lit[60, 30] = 200
    image = seen(scene=lit).clip(0, 1)
    image[10, 50] = image[33, 8] = 0.95
    sharp, said = deblur(image)
    assert "2 values were hot or dead" in said and "were clipped" in said and sharp[48, 18] >= 0.999
    is_far = np.hypot(*(np.indices(TRUTH.shape) - np.reshape([48, 18], (2, 1, 1)))) > 7
    assert distance(sharp[is_far], TRUTH[is_far]) < 1.1 * distance(deblur(seen())[0][is_far], TRUTH[is_far])


@pytest.mark.parametrize("seed", range(8))
def test_stars_and_edges_are_neither_hot_nor_clipped(seed):
    random = np.random.default_rng(seed)
    sky = random.pareto(1.5, (64, 64)) * (random.random((64, 64)) < 0.02) + (np.arange(64) > 40)
    blur = (
        SpaceVaryingBlur.gaussian(sky.shape, random.uniform(0.4, 2))
        if seed % 2
        else SpaceVaryingBlur.defocus(sky.shape)
    )
    image = np.rint(200 * (blur(sky) + random.normal(0, 0.005, sky.shape))) / 200
    assert not hot_pixels(image, blur, 0.005).any() and not clipped_pixels(image).any()


@pytest.mark.parametrize(("gain", "offset"), [(1, 0), (0.003, 0), (4, 100), (0.5, 1600)])
def test_the_gain_and_the_offset_are_found(gain, offset):
    means = 5 + 400 * scipy.signal.fftconvolve(SCENE**3, field.gaussian(3, 9), "same")
    image = gain * np.random.default_rng(0).poisson(np.stack([means] * 6)) + offset
    found = gain_and_offset(image)
    assert found[0] == pytest.approx(gain, 0.1) and found[1] == pytest.approx(offset, abs=2 * gain)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("psf", "words"),
    [
        (np.pad(DISC, [(7, 1), (0, 4)]), "lay (3, -2) pixels off"),
        (np.fft.ifftshift(np.pad(DISC, [(5, 4), (4, 4)])), "FFT"),
    ],
)
def test_a_psf_is_centred(deblur, psf, words):
    sharp, said = deblur(seen(), psf, "--epochs", 30)
    assert words in said and distance(sharp, deblur(seen(), DISC, "--epochs", 30)[0]) < 1e-3
    assert words not in deblur(seen(), psf, "--epochs", 1, "--keep-psf")[1]


@pytest.mark.parametrize("radius", np.arange(0.5, 8, 0.25))
def test_a_centred_disc_is_left_alone(radius):
    psf = field.disc(radius, 5)
    assert not psf_checks.in_centred_order(psf, 2)[1] and not psf_checks.centred(psf, 2)[1]


@pytest.mark.parametrize("ratio", [0.4, 1.7])
def test_a_psf_is_resampled(ratio):
    def bead(step):
        edges = step * (np.arange(-30, 32) - 0.5)
        return np.diff(scipy.special.ndtr(edges / 3))

    found = psf_checks.resampled(bead(1), [1.0], [ratio])[0]
    half = min(len(found) // 2, 30)
    assert (
        distance(found[len(found) // 2 - half :][: 2 * half + 1], bead(ratio)[30 - half : 31 + half]) < 0.02
    )


def test_both_files_steps_are_read(cli):
    stack = np.random.default_rng(0).random((6, 16, 16), np.float32)
    tifffile.imwrite(
        "a.tif",
        stack,
        imagej=True,
        resolution=(10, 10),
        metadata={"axes": "ZYX", "spacing": 0.4, "unit": "micron"},
    )
    sizes = {
        "axes": "ZYX",
        "PhysicalSizeZ": 200,
        "PhysicalSizeZUnit": "nm",
        "PhysicalSizeX": 0.1,
        "PhysicalSizeY": 0.1,
    }
    tifffile.imwrite("psf.ome.tif", np.ones((5, 5, 5), np.float32), metadata=sizes)
    said = cli("deblur", "a.tif", "--psfs", "psf.ome.tif", "--out", "x.tif", "--epochs", 1, "--noise", 1)
    assert said.count("resampled") == 1 and "z step of 0.2 um was resampled to the image's 0.4 um" in said


def test_a_lensless_cameras_psf_spans_the_frame(deblur):
    psf = np.zeros(TRUTH.shape)
    psf[6:-6, 6:-6] = np.random.default_rng(0).random((60, 60)) < 0.02
    image = scipy.signal.fftconvolve(TRUTH, psf / psf.sum())[36:108, 36:108]
    sharp, said = deblur(image + np.random.default_rng(1).normal(0, 5e-4, image.shape), psf)
    assert "taken as black" in said and distance(sharp, TRUTH) < 0.1


def test_a_record_repeats_its_run_and_a_foreign_json_is_kept(cli, deblur):
    sharp = deblur(seen(), DISC, "--strength", 2, "--epochs", 20)[0]
    Path("again.json").write_text("{}")
    cli("deblur", "sharp.json", "--out", "again.npy")
    assert np.array_equal(np.load("again.npy"), sharp) and Path("again.json").read_text() == "{}"


def test_counts_in_dead_bins_are_left_out():
    works = np.float32(np.indices((20, 16)).sum(0) % 5 > 0)
    A = Diagonal(works) @ ParallelBeam((16, 16), np.arange(20) * np.pi / 20, 16)
    counts = np.float32(np.random.default_rng(0).poisson(A(5 * np.ones((16, 16))) + works))
    run = {"priors": [TV(0.5), NonNegative()], "loss": EmissionPoisson(works)}
    clean = imsolve.solve(A, counts, **run)
    counts[0, 0], counts[0, 5] = 2, 1
    with pytest.warns(UserWarning, match="3 counts lie in 2 bins"):
        result = imsolve.solve(A, counts, **run)
    assert result.status == "converged" and distance(result.x, clean.x) < 5e-3


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["defocus", "convolution"])
def test_a_part_of_a_large_picture_finds_about_the_wholes_weight(kind, monkeypatch):
    truth = np.float32(skimage.data.camera()[100:260, 150:330] / 255)
    blur = (
        SpaceVaryingBlur.defocus(truth.shape, 1.5, 3)
        if kind == "defocus"
        else Convolution(truth.shape, np.ones((4, 4)) / 16)
    )
    b = blur(truth) + np.random.default_rng(0).normal(0, 0.01, truth.shape).astype(np.float32)
    whole = imsolve.deblur(b, blur)
    for module in ("imsolve.deblurring.picture", "imsolve.deblurring.weight"):
        monkeypatch.setattr(f"{module}.WINDOW", 80)
    by_part = imsolve.deblur(b, blur)
    assert not np.array_equal(by_part, whole)
    assert psnr(by_part, truth) > psnr(whole, truth) - 0.3


@pytest.mark.slow
def test_a_measured_bead_becomes_a_thinner_shell(cli, data):
    """The bead is hollow, and the microscope's blur fills it and draws it out along z."""
    files = data / "blur/bead_data.tif", "--psfs", data / "blur/bead_kernel.tif", "--out", "x.tif"
    cli("deblur", *files, "--noise", "poisson", "--epochs", 300)
    seen, sharp = (tifffile.imread(path).astype(float) for path in (data / "blur/bead_data.tif", "x.tif"))
    lit = [np.sum(one > one.max() / 2) for one in (seen, sharp)]
    assert lit[1] < 0.7 * lit[0]
    centre = tuple(np.argwhere(seen > seen.max() / 2).mean(0).round().astype(int))
    assert seen[centre] > 0.7 * seen.max() and sharp[centre] < 0.2 * sharp.max()
