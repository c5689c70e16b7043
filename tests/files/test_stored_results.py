"""Stored results still open. The files in formats/outputs-2 are never written anew."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from oracles import distance

import imsolve
from imsolve.ct.tools.batch.summary import Summary
from imsolve.run.slabwise.solver import SlabwiseSolver

STORED = Path(__file__).parents[1] / "formats"
#: These solve the scan with the solver's state on disk.
BY_SLABS = {"source_origin": 150, "source_detector": 300, "detector_spacing": 2, "unit": "mm", "quiet": True}
BY_SLABS |= {"tv": 0.2, "tilt": 0, "epochs": 6, "tol": 0, "memory_limit": 0.0007}


@pytest.fixture(autouse=True)
def _copies(tmp_path):
    shutil.copytree(STORED / "outputs-2", tmp_path, dirs_exist_ok=True)
    shutil.copy(STORED / "release-0.2/cone.h5", tmp_path)


@pytest.mark.parametrize("suffix", ["npy", "tif", "ome.tif", "h5", "zarr", "nii", "nrrd", "dcm", "raw"])
def test_integers_give_their_values_back(cli, suffix):
    cli("convert", f"volume-2.{suffix}", "--out", "x.npy", "--dtype", "float32")
    assert np.allclose(np.load("x.npy"), np.arange(24).reshape(2, 3, 4) / 10 - 1, atol=1e-4)
    assert json.loads(Path("x.json").read_text())["image"]["voxel_size"] == pytest.approx([0.3, 0.2, 0.2])


def test_a_record_of_a_deblurring_repeats(cli):
    np.save("blurred.npy", np.random.default_rng(0).random((24, 24)))
    cli("deblur", "deblur-1.json", "--out", "x.npy")
    cli("deblur", "blurred.npy", "--out", "y.npy", "--defocus", 1, 2, "--strength", 3, "--epochs", 5)
    assert np.array_equal(np.load("x.npy"), np.load("y.npy"))


def test_a_summary_is_read(tmp_path):
    assert [(row["name"], row["status"]) for row in Summary(tmp_path).rows()] == [("=gone", "failed")]


@pytest.mark.filterwarnings("ignore:the memory limit")
def test_an_unfinished_run_by_slabs_goes_on(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    imsolve.reconstruct("cone.h5", "unbroken.npy", **BY_SLABS)
    monkeypatch.setattr(SlabwiseSolver, "start", None)  # The run must not begin again.
    record = imsolve.reconstruct("cone.h5", "by-slabs.npy", resume=True, **BY_SLABS)
    assert record["slabs"][0]["passes"] == 6
    assert distance(np.load("by-slabs.npy"), np.load("unbroken.npy")) < 0.01
