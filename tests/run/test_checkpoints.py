import json
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
import torch
import zarr
from oracles import distance
from simulated import DEGREES, IMAGE, SINOGRAM

import imsolve
from imsolve.operators import ParallelBeam
from imsolve.priors import BM3D, L1, TV, NonNegative
from imsolve.solvers import SAGA, RestartedAPPROX, RestKatyusha, TwoStageAPCG
from imsolve.solvers.names import SOLVERS

STORED = Path(__file__).parents[1] / "formats"
A = ParallelBeam(IMAGE.shape, np.deg2rad(DEGREES), 32)
CT = {"A": A, "b": SINOGRAM, "priors": [TV(0.05), NonNegative()], "subsets": 4}
MATRIX = np.cos(np.arange(1800.0) ** 2).reshape(30, 60)
LASSO = {"A": MATRIX, "b": np.sin(np.arange(30.0)), "priors": L1(0.05)}
NEEDS_COLUMNS = ("cd", "apcg", "two-stage-apcg", "restarted-approx", "asgcd")
PLAIN = ("cgls", "sirt", "osem")
RESTARTING = [
    TwoStageAPCG(option=2, warm_up=2),
    RestartedAPPROX(period=3),
    RestKatyusha(beta=1.1),
    SAGA(3, order="importance"),
]
RUNS = [
    *[CT | {"solver": name} for name in ("auto", *SOLVERS) if name not in NEEDS_COLUMNS + PLAIN],
    *[CT | {"solver": name, "priors": ()} for name in PLAIN[:2]],
    *[CT | {"solver": name, "priors": NonNegative(), "loss": "emission"} for name in ("osem", "auto")],
    *[
        LASSO | {"solver": solver}
        for solver in ("auto", *SOLVERS, *RESTARTING)
        if solver not in (*PLAIN, "proximal-newton")
    ],
    CT | {"solver": "acc-pd-sgd", "priors": BM3D(0.01, 1.0)},
    CT | {"b": np.stack([SINOGRAM] * 4), "loss": "poisson"},
]


@pytest.mark.parametrize("run", RUNS, ids=lambda run: f"{type(run['A']).__name__}-{run.get('solver')}")
def test_a_resumed_run_equals_an_unbroken_one(tmp_path, run):
    unbroken = imsolve.solve(**run, epochs=50, tol=0)
    imsolve.solve(**run, epochs=7, tol=0, checkpoint=tmp_path / "run")
    imsolve.solve(**run, epochs=50, tol=0, checkpoint=tmp_path / "run", callback=lambda now: now.passes > 25)
    seen = []
    resumed = imsolve.solve(**run, epochs=50, tol=0, checkpoint=tmp_path / "run", callback=seen.append)
    assert all(now.passes > 25 for now in seen)
    assert np.array_equal(resumed.x, unbroken.x)
    for column in ("passes", "objective", "denoiser_calls"):
        assert getattr(resumed.history, column) == getattr(unbroken.history, column)


def test_ctrl_c_within_a_step_and_the_stopping_rule_survive(tmp_path, monkeypatch):
    calls, project = iter(()), type(A).forward

    def interrupted(self, x):
        if not next(calls, 1):
            raise KeyboardInterrupt
        return project(self, x)

    monkeypatch.setattr(type(A), "forward", interrupted)
    unbroken, calls = imsolve.solve(**CT, tol=1e-2), iter(range(60, -1, -1))
    assert imsolve.solve(**CT, tol=1e-2, checkpoint=tmp_path / "run").status == "interrupted"
    for _ in range(2):
        resumed = imsolve.solve(**CT, tol=1e-2, checkpoint=tmp_path / "run")
        assert (resumed.status, resumed.passes) == ("converged", unbroken.passes)
        assert np.array_equal(resumed.x, unbroken.x)


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"b": 2 * SINOGRAM}, "measurements differ"),
        ({"A": ParallelBeam(IMAGE.shape, np.deg2rad(DEGREES), 32, detector_offset=0.01)}, "operator differs"),
        ({"priors": [TV(0.06), NonNegative()]}, r"priors .*0\.05.*0\.06"),
        ({"weights": 2.0}, "weights differ"),
        ({"seed": 1}, "seed 0, not 1"),
        ({"solver": "fista"}, "solver is spdhg"),
        ({"subsets": 5}, "solver is spdhg"),
    ],
)
def test_another_problems_checkpoint_is_refused_and_kept(tmp_path, change, reason):
    imsolve.solve(**CT, epochs=2, checkpoint=tmp_path / "run")
    before = (tmp_path / "run").read_bytes()
    with pytest.raises(ValueError, match=f"run: the checkpoint belongs to another run: .*{reason}"):
        imsolve.solve(**CT | change, checkpoint=tmp_path / "run")
    assert (tmp_path / "run").read_bytes() == before


def test_other_files_are_refused(tmp_path):
    torch.save({"x": 1}, tmp_path / "pickle")
    np.savez(
        tmp_path / "future",
        header=np.frombuffer(b'{"format": "imsolve-checkpoint", "version": 99}', np.uint8),
    )
    (tmp_path / "cut").write_bytes((STORED / "checkpoint-1-spdhg.npz").read_bytes()[:900])
    for name, message in (
        ("pickle", "not of the format"),
        ("future.npz", "version 99"),
        ("cut", "cut short"),
    ):
        with pytest.raises(ValueError, match=message):
            imsolve.solve(**CT, checkpoint=tmp_path / name)


# The files in formats/ were written by the release of their version. They are never written anew.
SMALL = {
    "A": np.arange(48.0).reshape(8, 6) ** 2 % 7 - 2,
    "b": np.arange(8.0),
    "priors": L1(0.5),
    "tol": 0,
    "subsets": 2,
}


@pytest.mark.parametrize("path", sorted(STORED.glob("checkpoint-*")), ids=lambda path: path.stem)
def test_stored_checkpoints_go_on(tmp_path, path):
    shutil.copy(path, tmp_path / "run")
    solver = path.stem[13:]
    held = imsolve.solve(**SMALL, solver=solver, epochs=0, checkpoint=tmp_path / "run")
    later = imsolve.solve(**SMALL, solver=solver, epochs=60, checkpoint=tmp_path / "run")
    assert 0 < held.passes < later.passes
    assert later.history.objective[: len(held.history)] == held.history.objective
    assert later.objective == pytest.approx(
        imsolve.solve(**SMALL, solver=solver, epochs=60).objective, rel=0.02
    )


@pytest.mark.filterwarnings("ignore:.*first release")
def test_scans_records_and_volumes_of_version_1_open(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(STORED, tmp_path / "formats"))
    volume = tifffile.imread("volume-1.tif")
    assert np.array_equal(zarr.open("volume-1.zarr")[:], volume)
    assert np.array_equal(h5py.File("volume-1.h5")["image"], volume)
    imsolve.reconstruct("volume-1.json", "repeated.npy", quiet=True)
    imsolve.reconstruct(
        "scan.npy", "unfinished-1.npy", "geometry-1.toml", resume=True, slab=1, tv=0.01, quiet=True
    )
    for name in ("repeated.npy", "unfinished-1.npy"):
        assert distance(np.load(name), volume) < 0.01
    assert json.loads(Path("repeated.json").read_text())["image"]["pixel_size"] == 0.5


CONE = {"source_origin": 150, "source_detector": 300, "detector_spacing": 2, "unit": "mm", "quiet": True}


@pytest.fixture
def second_release(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(STORED / "release-0.2", tmp_path / "moved"))


@pytest.mark.parametrize(("name", "allowed"), [("cone-2", 0.01), ("corrected-2", 1e-5)])
def test_cone_records_of_the_second_release_repeat_their_volumes(second_release, name, allowed):
    imsolve.reconstruct(f"{name}.json", "repeated.npy", quiet=True)
    assert distance(np.load("repeated.npy"), np.load(f"{name}.npy")) < allowed


def test_an_unfinished_cone_run_of_the_second_release_goes_on(second_release):
    """Its first slab is finished, and its second has a checkpoint after five passes."""
    finished = np.load("unfinished-2.npy.partial/slab-0.npz")["images"]
    record = imsolve.reconstruct("cone.h5", "unfinished-2.npy", resume=True, slab=10, **CONE)
    assert "filter" not in record["slabs"][1]["reason"]  # A new run of that slab would take the filter.
    assert np.array_equal(np.load("unfinished-2.npy")[:10], finished)
    assert distance(np.load("unfinished-2.npy"), np.load("cone-2.npy")) < 0.01


def test_a_preconditioned_run_of_the_second_release_goes_on(second_release):
    b = np.load("emission-counts.npy")
    run = {"A": A, "b": b, "priors": [TV(0.02), NonNegative()], "loss": "emission"}
    assert imsolve.solve(**run, epochs=0, checkpoint="emission-checkpoint-2.npz").passes == 5
    later = imsolve.solve(**run, checkpoint="emission-checkpoint-2.npz")
    assert later.status == "converged"
    assert distance(later.x, imsolve.solve(**run).x) < 2e-3
