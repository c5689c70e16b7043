import json
import subprocess
import sys

import h5py
import numpy as np
import PIL.Image
import pytest
import tifffile
import zarr
from oracles import distance, matthews
from simulated import DEGREES, IMAGE, SINOGRAM, write_exchange

from imsolve.operators import FanBeam

FLAGS = ("--beam", "parallel", "--angles", "angles.txt", "--detector-spacing", 0.5, "--unit", "mm")


@pytest.fixture
def scan(tmp_path):
    np.save(tmp_path / "scan.npy", SINOGRAM + np.random.default_rng(0).normal(0, 0.01, SINOGRAM.shape))
    np.savetxt(tmp_path / "angles.txt", DEGREES)
    return "scan.npy"


def test_one_command_gives_the_image_in_physical_units(cli, scan, tmp_path):
    printed = cli("ct", scan, "--out", "image.tif", *FLAGS)
    assert "parallel beam, 40 views from 0 to 175.5 degrees, 32 bins of 0.5 mm" in printed
    with tifffile.TiffFile("image.tif") as tiff:
        assert (tiff.pages[0].resolution, tiff.imagej_metadata["unit"]) == ((2, 2), "mm")
        assert distance(tiff.asarray(), 2 * IMAGE) < 0.05
    names = {"scan.npy", "angles.txt", "image.tif", "image.json", "image_preview.png"}
    assert {file.name for file in tmp_path.iterdir()} == names


def test_the_record_repeats_the_run(cli, scan, tmp_path):
    assert cli("ct", scan, "--out", "first.npy", *FLAGS, "--view-step", 2, "--seed", 3, "--quiet") == ""
    (tmp_path / "angles.txt").unlink()
    cli("ct", "first.json", "--out", "again.npy")
    assert np.array_equal(np.load("first.npy"), np.load("again.npy"))
    record = json.loads((tmp_path / "first.json").read_text())
    assert record["settings"]["tv"] > 0
    assert record["versions"]["numpy"] == np.__version__


def test_every_output_format_holds_the_same_image(cli, scan):
    for suffix in (".npy", ".h5", ".zarr", ".zarr", ".png"):
        cli("ct", scan, "--out", f"x{suffix}", *FLAGS, "--method", "fbp")
    image = np.load("x.npy")
    assert distance(image, 2 * IMAGE) < 0.2
    with h5py.File("x.h5") as file:
        for stored in (file["image"], zarr.open("x.zarr")):
            assert np.array_equal(stored[:], image)
            assert (stored.attrs["pixel_size"], stored.attrs["unit"], stored.attrs["version"]) == (
                0.5,
                "mm",
                1,
            )
    assert np.corrcoef(np.ravel(PIL.Image.open("x.png")), image.ravel())[0, 1] > 0.999


@pytest.mark.parametrize(
    "flags", [(), ("--loss", "poisson"), ("--no-weighted", "--no-non-negative"), ("--solver", "fista")]
)
def test_counts_with_dead_rays(cli, tmp_path, flags):
    with h5py.File(write_exchange(tmp_path / "s.h5"), "a") as file:
        file["exchange/data"][5:8, 0, 12] = 0
    assert "3 rays were dead" in cli("ct", "s.h5", "--out", "x.npy", "--slices", 0, "--tv", 0.005, *flags)
    assert distance(np.load("x.npy"), IMAGE) < 0.05


def test_a_fan_beam_by_flags(cli):
    A = FanBeam(IMAGE.shape, np.deg2rad(2 * DEGREES), 44, 1.5, 60, 90, detector_offset=-3.0)
    np.save("s.npy", A(IMAGE).T)
    np.save("angles.npy", 2 * DEGREES)
    distances = "--source-origin", 60, "--source-detector", 90, "--detector-spacing", 1.5
    cli("ct", "s.npy", "--out", "x.npy", "--angles", "angles.npy", *distances, "--size", 32)
    assert distance(np.load("x.npy"), IMAGE) < 0.05
    assert (
        json.loads(cli("sa", "s.npy", "--angles", "angles.npy", *distances, "--subsets", 5, "--json"))[
            "factors"
        ][0]
        > 4
    )


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (("--out", "scan.npy"), "would replace the input"),
        (("--out", "nowhere/x.tif"), "no folder"),
        (("--out", "x.bmp"), "extension must be"),
        (("--out", "notes.tif"), "would replace notes.json"),
        (("--out", "x.tif", "--tv", "lots"), "tv, unless it is auto, must be"),
        (("--out", "x.tif", "--view-step", 0), "view_step must be"),
        (("--out", "x.tif", "--loss", "poisson"), "needs counts"),
        (("--out", "x.tif", "--solver", "cd", "--tv", 1), "would work"),
    ],
)
def test_refusals_leave_everything_as_it_was(cli, scan, tmp_path, flags, message):
    (tmp_path / "notes.json").write_text("{}")
    before = {file: file.read_bytes() for file in tmp_path.iterdir()}
    assert message in cli("ct", scan, *FLAGS, *flags, fails=True)
    assert {file: file.read_bytes() for file in tmp_path.iterdir()} == before


def test_help_needs_no_torch():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "imsolve", "ct", "--help"], capture_output=True, text=True
    )
    assert "examples:" in done.stdout
    assert "imsolve.cli" in done.stderr
    assert "torch" not in done.stderr


@pytest.mark.slow
def test_the_sparse_htc_scan(cli, data):
    scan, spreads = data / "htc2022/htc2022_ta_full.mat", []
    for flags in ((), ("--beam-hardening", 0)):
        cli("ct", scan, "--out", "x.npy", "--view-step", 20, "--size", 512, *flags)
        image = np.load("x.npy")
        assert matthews(image, data / "htc2022/htc2022_ta_full_recon_fbp_seg.png") > 0.99
        spreads.append(np.divide(*np.percentile(image[image > 0.02], (90, 10))))
    assert spreads[0] < 1.2 < spreads[1]  # The disc is of one material, which only the correction shows.
    assert np.median(image[image > 0.02]) == pytest.approx(0.033, abs=0.001)
