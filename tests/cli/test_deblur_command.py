from pathlib import Path

import imagecodecs
import numpy as np
import PIL.Image
import PIL.ImageOps
import pytest
import skimage
import tifffile
from oracles import psnr

from imsolve.files.images import read_photograph
from imsolve.operators import SpaceVaryingBlur

SHARP = skimage.data.chelsea()[90:154, 130:210] / 255
DEFOCUS = ("--defocus", 1, 3)


def blurred(A=None):
    A = A or SpaceVaryingBlur.defocus(SHARP.shape[:2], 1, 3)
    return np.moveaxis(A(np.moveaxis(SHARP, 2, 0)), 0, 2) + np.random.default_rng(0).normal(
        0, 0.004, SHARP.shape
    )


@pytest.mark.parametrize(
    ("name", "dtype", "white", "prior"),
    [
        ("a.png", np.uint8, 255, "tv"),
        ("a.png", np.uint16, 65535, "tv"),
        ("a.tif", np.uint16, 65535, "tv"),
        ("a.tif", np.float32, 1000, "tv"),
        ("a.npy", np.float32, 1, "bm3d"),
    ],
)
def test_depth_colour_and_alpha_are_kept(cli, name, dtype, white, prior):
    alpha = np.linspace(0, 1, SHARP[..., 0].size).reshape(*SHARP.shape[:2], 1)
    stored = (np.dstack([blurred(), alpha]).clip(0, 1) * white).astype(dtype)
    write, read = {
        ".png": (imagecodecs.imwrite, imagecodecs.imread),
        ".tif": (lambda *given: tifffile.imwrite(*given, photometric="rgb"), tifffile.imread),
        ".npy": (np.save, np.load),
    }[Path(name).suffix]
    write(name, stored)
    cli("deblur", name, "--out", "sharp_" + name, *DEFOCUS, "--prior", prior, "--epochs", 30)
    result = read("sharp_" + name)
    assert (result.dtype, result.shape) == (stored.dtype, stored.shape)
    assert np.array_equal(result[..., 3], stored[..., 3])
    assert psnr(result[..., :3] / white, SHARP) > psnr(blurred(), SHARP) + 2


def test_measured_psfs_need_no_normalising(cli):
    psfs = np.random.default_rng(0).random((2, 2, 5, 3)) ** 4
    image = blurred(SpaceVaryingBlur(SHARP.shape[:2], psfs / psfs.sum((2, 3), keepdims=True)))
    np.save("image.npy", image[..., 1])
    np.save("psfs.npy", 900 * psfs)
    cli("deblur", "image.npy", "--out", "sharp.npy", "--psfs", "psfs.npy")
    assert psnr(np.load("sharp.npy"), SHARP[..., 1]) > psnr(image, SHARP) + 4


@pytest.mark.parametrize("orientation", range(1, 9))
def test_exif_rotation_is_pillows(tmp_path, orientation):
    exif = PIL.Image.Exif()
    exif[274] = orientation
    PIL.Image.fromarray((255 * SHARP).astype(np.uint8)).save(tmp_path / "a.jpg", exif=exif)
    with PIL.Image.open(tmp_path / "a.jpg") as picture:
        expected = np.asarray(PIL.ImageOps.exif_transpose(picture))
    assert np.array_equal(
        np.rint(255 * np.moveaxis(read_photograph(tmp_path / "a.jpg").pixels, 0, 2)), expected
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("cut.png", "--out", "x.png", *DEFOCUS), "cut.png: cannot be read"),
        (("none.png", "--out", "x.png", *DEFOCUS), "none.png: there is no such file"),
        (("a.png", "--out", "a.png", *DEFOCUS), "would replace the input"),
        (("a.png", "--out", "x.gif", *DEFOCUS), "extension must be one of"),
        (("a.png", "--out", "x.png", "--psfs", "nan.npy"), "nan.npy: psfs has 9 NaN"),
        (("a.png", "--out", "x.png", "--defocus", 1, 90), "larger than the image"),
        (("pickle.npy", "--out", "x.png", *DEFOCUS), "never loaded"),
    ],
)
def test_bad_input_writes_nothing(cli, arguments, message):
    imagecodecs.imwrite("a.png", (255 * SHARP).astype(np.uint8))
    Path("cut.png").write_bytes(Path("a.png").read_bytes()[:900])
    np.save("nan.npy", np.full((3, 3), np.nan))
    np.save("pickle.npy", np.array([{}]))
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert message in cli("deblur", *arguments, fails=True)
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def blurred_photograph(noise):
    truth = skimage.img_as_float32(skimage.data.camera())[80:208, 150:278]
    blur = SpaceVaryingBlur.gaussian(truth.shape, 2.0)
    return truth, blur(truth) + np.random.default_rng(0).normal(0, noise / 255, truth.shape).astype(
        np.float32
    )


def gaussian(side, sigma):
    return np.exp(-np.sum((np.indices((side, side)) - side // 2) ** 2, 0) / (2 * sigma**2))


@pytest.mark.slow
def test_a_measured_psf_loses_its_floor_and_no_other_does(cli):
    truth, blurred = blurred_photograph(1)
    np.save("blurred.npy", blurred)
    np.save("bead.npy", np.random.default_rng(0).poisson(100 + 3000 * gaussian(31, 2)))
    assert "floor of 100" in cli(
        "deblur", "blurred.npy", "--out", "x.npy", "--psfs", "bead.npy", "--epochs", 40
    )
    assert psnr(np.load("x.npy"), truth) > psnr(blurred, truth) + 2
    for psf in (gaussian(9, 2), gaussian(7, 4), np.ones((7, 7)), gaussian(31, 2), gaussian(11, 5) > 0.6):
        np.save("psf.npy", psf)
        assert "floor" not in cli(
            "deblur", "blurred.npy", "--out", "x.npy", "--psfs", "psf.npy", "--epochs", 1
        )


@pytest.mark.slow
@pytest.mark.parametrize(("noise", "quality"), [(2, 85), (5, 85), (0.5, 60), (10, 75)])
def test_a_jpeg_is_never_made_worse(cli, noise, quality):
    truth, blurred = blurred_photograph(noise)
    PIL.Image.fromarray(skimage.img_as_ubyte(blurred.clip(0, 1))).save("photo.jpg", quality=quality)
    np.save("psf.npy", gaussian(17, 2))
    cli("deblur", "photo.jpg", "--out", "x.npy", "--psfs", "psf.npy", "--epochs", 60)
    assert psnr(np.load("x.npy"), truth) > psnr(np.asarray(PIL.Image.open("photo.jpg")) / 255, truth) + 1


@pytest.mark.slow
def test_pixels_that_are_nan_carry_no_weight(cli):
    truth, blurred = blurred_photograph(1)
    np.save("psf.npy", gaussian(17, 2))
    np.save("whole.npy", blurred)
    blurred[40, 10:90], blurred[::17, ::13] = np.nan, np.inf
    np.save("gaps.npy", blurred)
    said = [
        cli("deblur", f"{name}.npy", "--out", f"{name}_x.npy", "--psfs", "psf.npy", "--epochs", 60)
        for name in ("whole", "gaps")
    ]
    assert "160 values were NaN" in said[1]
    assert psnr(np.load("gaps_x.npy"), truth) > psnr(np.load("whole_x.npy"), truth) - 0.5
