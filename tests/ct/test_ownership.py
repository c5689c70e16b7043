"""No command changes a file that is not ours, or that was edited, and stored state is verified."""

import contextlib
import csv
import io
import json
import os
import random
import shutil
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import h5py
import numpy as np
import PIL.Image
import pytest
import zarr
from oracles import distance
from simulated import write_exchange

import imsolve
from imsolve.cli.main import main
from imsolve.ct.store.workspace import Workspace
from imsolve.ct.tools.batch.summary import Summary
from imsolve.files import destination
from imsolve.run.driver import Run

STORED = Path(__file__).parents[1] / "formats"
FBP = "--method", "fbp", "--centre", 15.5, "--tilt", 0
QUICK = "--epochs", 2, "--noise", 0.1
OUTPUTS = [
    *(
        f"v{suffix}"
        for suffix in (".npy", ".tif", ".ome.tif", ".h5", ".zarr", ".ome.zarr", ".nii", ".nii.gz")
    ),
    *("v.nrrd", "v.dcm", "v.raw", "v.vol", "v.vgi", "v_%04d.tif", "v_%d.dcm", "v_0001.tif"),
]
BYSTANDERS = [
    *(name for name in OUTPUTS if "%" not in name),
    *("v.json", "v.tif.json", "v_preview.png", "v.npy_preview.png", "v_0041.tif", "v_1.dcm", "v.png"),
    *("v.zarr/labels", "v.ome.zarr/labels", "v.dcm/other.dcm", "summary.png"),
]


def quietly(*words):
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        return main([str(word) for word in words])


@pytest.fixture(autouse=True)
def _small_drawings(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(
        "imsolve.ct.execute.results.write_preview", lambda path, *_: path.write_bytes(os.urandom(9))
    )
    write_exchange("v.hdf5")
    np.save("in.npy", np.random.default_rng(0).random((4, 8, 8), "f4"))
    PIL.Image.fromarray(np.random.default_rng(0).integers(0, 255, (16, 16), "u1")).save("in.png")


def random_command(rng):
    out = rng.choice(OUTPUTS)
    return rng.choice(
        [
            ("ct", "v.hdf5", "--out", out, *FBP, *rng.choice([(), ("--resume",), ("--slices", "0:2")])),
            ("convert", "in.npy", "--out", out, "--slices", f"0:{rng.randint(1, 4)}"),
            ("convert", "in.npy", "--out", out),
            ("convert", rng.choice(OUTPUTS), "--out", out),
            ("ct", "v.hdf5", "--out", "{name}" + out[1:], *FBP, "--resume")
            if rng.random() < 0.3
            else (
                "deblur",
                "in.png",
                "--out",
                rng.choice(["v.png", "v.tif", "v.npy"]),
                "--defocus",
                1,
                1,
                *QUICK,
            ),
        ]
    )


def meddle(rng, users):
    """Put a file of the user's there, or change one byte of ours, or add one."""
    ours = [one for one in sorted(Path().rglob("*")) if one.is_file() and one not in users]
    ours = [one for one in ours if one.name != "summary.csv"]
    path = rng.choice(ours) if ours and rng.random() < 0.6 else Path(rng.choice(BYSTANDERS))
    if path.is_file():
        contents = bytearray(path.read_bytes())
        contents[rng.randrange(len(contents))] ^= 1
        path.write_bytes(rng.choice([contents, path.read_bytes() + b"\n"]))
    elif path.parent.is_dir() and not path.exists():
        path.write_bytes(rng.randbytes(50))
    if path.is_file():
        users[path] = path.read_bytes()


@pytest.mark.parametrize(
    "seed", [*range(4), *(pytest.param(n, marks=pytest.mark.slow) for n in range(4, 24))]
)
def test_random_commands_change_no_file_of_the_users(seed):
    rng, users = random.Random(seed), {path: path.read_bytes() for path in Path().iterdir()}
    statuses = []
    for step in range(36):
        if step > 8 and rng.random() < 0.5:
            meddle(rng, users)
        statuses.append(quietly(*(command := random_command(rng))))
        assert all(path.is_file() and path.read_bytes() == kept for path, kept in users.items()), command
    assert statuses.count(0) > 5 and statuses.count(1) > 3
    assert not list(Path().glob(".*"))


@pytest.mark.parametrize("out", OUTPUTS)
def test_our_own_output_is_replaced_until_it_is_edited(cli, out):
    cli("convert", "in.npy", "--out", out)
    cli("ct", "v.hdf5", "--out", out, *FBP)
    cli("convert", "in.npy", "--out", out, "--slices", "0:2")
    listed = json.loads(next(Path().glob("v*.json")).read_text())["files"]
    assert {path.name for path in Path().glob("v*") if path.suffix not in (".hdf5", ".json")} == set(listed)
    edited = Path(max(listed))
    with open(max(filter(Path.is_file, [edited, *edited.rglob("*")])), "ab") as opened:
        opened.write(b" ")
    assert edited.name in cli("convert", "in.npy", "--out", out, fails=True)
    cli("convert", "in.npy", "--out", out, "--overwrite")


def test_an_input_is_kept_even_under_overwrite(cli):
    cli("convert", "in.npy", "--out", "data.raw")
    shutil.copy("data.vgi", "head.vgi")
    assert "input" in cli("convert", "head.vgi", "--out", "data.raw", "--overwrite", fails=True)


def test_a_file_that_comes_during_the_run_is_kept_and_so_is_the_work(cli, monkeypatch):
    put = Workspace.put
    with monkeypatch.context() as patch:
        patch.setattr(Workspace, "put", lambda *given: (put(*given), Path("v.npy").write_text("mine")))
        assert "v.npy exists" in cli("ct", "v.hdf5", "--out", "v.npy", *FBP, fails=True)
    assert Path("v.npy").read_text() == "mine"
    Path("v.npy").unlink()
    assert "1 of them finished" in cli("ct", "v.hdf5", "--out", "v.npy", *FBP, "--resume")


@pytest.mark.parametrize("moves", [0, 1, 3])
def test_slices_that_were_stopped_halfway_never_pass_for_a_volume(cli, monkeypatch, moves):
    cli("ct", "v.hdf5", "--out", "v_%d.tif", *FBP)
    move, left = destination.put_in_place, iter(range(moves))

    def stopping(*given):
        if next(left, None) is None:
            raise KeyboardInterrupt
        move(*given)

    with monkeypatch.context() as patch:
        patch.setattr(destination, "put_in_place", stopping)
        assert quietly("convert", "in.npy", "--out", "v_%d.tif") == 130
    assert "was stopped" in cli("convert", "v_%d.tif", "--out", "back.npy", fails=True)
    Path(".v_%d.tif.draft").mkdir()  # As a kill leaves it.
    cli("convert", "in.npy", "--out", "v_%d.tif")
    cli("convert", "v_%d.tif", "--out", "back.npy")
    assert np.array_equal(np.load("back.npy"), np.load("in.npy")) and not list(Path().glob(".*"))


def test_finished_means_verified(cli):
    command = "ct", "v.hdf5", "--out", "v_%d.tif", "--resume", *FBP
    cli(*command)
    Path("v_preview.png").write_text("annotated")
    assert "already finished" in cli(*command)
    Path("v_preview.png").unlink(), Path("v_2.tif").unlink()
    assert "already finished" not in cli(*command) and Path("v_2.tif").exists()


def test_a_batch_keeps_the_volume_of_another_scan_at_the_same_path(cli):
    command = "ct", "v.hdf5", "--out", "out/{name}.npy", *FBP
    cli(*command), cli(*command, "--slices", "0:2")
    with h5py.File("v.hdf5", "r+") as file:
        file["exchange/data"][3] += 9
    assert "another scan" in cli(*command, "--slices", "0:2", "--resume", fails=True)


@pytest.mark.parametrize(("delimiter", "encoding"), [(",", "utf-8-sig"), (";", "cp1252"), ("\t", "ascii")])
def test_a_summary_that_a_spreadsheet_saved_keeps_its_rows_and_notes(cli, tmp_path, delimiter, encoding):
    command = "ct", shutil.copy("v.hdf5", "Zähne.h5"), "--out", "{name}.npy", "--resume", *FBP
    cli(*command)
    header, row = csv.reader(Path("summary.csv").read_text("utf-8-sig").splitlines())
    with open("summary.csv", "w", encoding=encoding, errors="replace", newline="") as opened:
        csv.writer(opened, delimiter=delimiter).writerows([["who", *header], ["Ann", *row, "again"], ["end"]])
    cli(*command)
    assert [(row["name"], row["status"]) for row in Summary(tmp_path).rows()] == [("Zähne", "ok")]
    assert all(note in Path("summary.csv").read_bytes() for note in (b"Ann", b"again", b"end"))


def test_a_flipped_bit_in_a_plan_is_found(cli, monkeypatch):
    command = "ct", "v.hdf5", "--out", "v.npy", "--resume", *FBP
    with monkeypatch.context() as patch:
        patch.setattr(
            "imsolve.ct.execute.runner.write_results", lambda *_: (_ for _ in ()).throw(KeyboardInterrupt)
        )
        assert quietly(*command) == 130
    plan = Path("v.npy.partial/plan.json")
    plan.write_text(plan.read_text().replace("0.078", "0.079", 1))
    assert "checksum" in cli(*command, fails=True)


def test_a_lost_chunk_is_found_though_empty_slices_are_not_lost(cli):
    np.save("zeros.npy", np.zeros((3, 4, 4), "f4"))
    cli("convert", "zeros.npy", "--out", "v.zarr"), cli("convert", "v.zarr", "--out", "x.npy")
    shutil.rmtree("v.zarr/c/1")
    assert "chunks are missing" in cli("convert", "v.zarr", "--out", "x.npy", fails=True)


@pytest.mark.parametrize(
    "command",
    [
        ("ct", "v.hdf5", "--out", "v.npy"),
        ("ct", "v.hdf5", "--out", "v.npy", "--tv", 0.1, "--report"),
        ("sweep", "v.hdf5", "--tv", 0.1, 0.2, "--out", "v.png"),
        ("deblur", "in.png", "--out", "v.png", "--defocus", 1, 1),
    ],
    ids=["planning", "report", "sweep", "deblur"],
)
def test_ctrl_c_in_any_solve_stops_the_command(monkeypatch, command):
    if "--report" in command:  # The run is finished, so the first solve is the report's.
        quietly(*(command := (*command, "--resume"))[:-2])
    step, calls = Run._step, iter([True])
    monkeypatch.setattr(
        Run,
        "_step",
        lambda run: (_ for _ in ()).throw(KeyboardInterrupt) if next(calls, False) else step(run),
    )
    assert quietly(*command) == 130


def test_each_thread_keeps_its_own_warnings():
    def count(number):
        unused = {"tv": 1.0} if number % 2 else {}
        return len(
            imsolve.reconstruct("v.hdf5", f"{number}.npy", quiet=True, method="fbp", **unused)["warnings"]
        )

    with warnings.catch_warnings(action="ignore"), ThreadPoolExecutor(4) as pool:
        assert list(pool.map(count, range(4))) == [0, 1, 0, 1]


@pytest.fixture
def third_release(tmp_path):
    shutil.copytree(STORED / "release-0.3", tmp_path, dirs_exist_ok=True)
    for path in tmp_path.rglob("*"):
        os.utime(path, (1e9, 1e9))


def test_the_outputs_of_the_third_release_can_be_run_again(cli, third_release):
    cli("convert", "ct-2.tif", "--out", "then.npy")
    cli("convert", "ct-2.tif", "--out", "convert-1.nrrd")
    cli("ct", "ct-2.json", "--out", "now.npy")
    assert distance(np.load("now.npy"), np.load("then.npy")) < 0.01
    assert "already finished" in cli("ct", "scan.h5", "--out", "ct-2.tif", "--tv", 0.01, "--resume")
    cli("ct", "scan.h5", "--out", "ct-2.tif", *FBP)
    cli("ct", "scan.h5", "--out", "batch/{name}.ome.zarr", *FBP)
    resumed = cli("ct", "scan.h5", "--out", "partial-3.npy", "--tv", 0.01, "--slab", 2, "--resume")
    assert "0 of them" not in resumed and distance(np.load("partial-3.npy"), np.load("then.npy")) < 0.01


def test_an_edited_output_of_the_third_release_is_kept(cli, third_release):
    os.utime("ct-2.tif")
    assert "ct-2.tif exists" in cli("ct", "scan.h5", "--out", "ct-2.tif", *FBP, fails=True)
    zarr.open_group("batch/scan.ome.zarr", mode="r+").create_group("labels")
    os.utime("batch/scan.ome.json")  # As after copying the folder.
    assert "exists" in cli("convert", "in.npy", "--out", "batch/scan.ome.zarr", fails=True)


def test_a_network_of_the_third_release_follows_the_unit_unless_it_is_damaged(cli, third_release):
    record = json.loads(Path("network-1.json").read_text())
    command = "ct", "sinogram.npy", "--arc", 0, 177.5, "--beam", "parallel", "--view-axis", 0
    command += "--centre", 15.5 - record["geometry"]["detector_offset"], "--out", "x.npy"
    command += "--method", "noise2inverse", "--network", "network-1.json"
    cli(*command, "--unit", "um", "--detector-spacing", 50)
    assert distance(50 * np.load("x.npy"), np.load("network-1.npy")) < 1e-3
    weights = record["settings"]["network"]["weights"]
    weights[0] = "////" + weights[0][4:]
    Path("network-1.json").write_text(json.dumps(record))
    assert "NaN" in cli(*command, fails=True)
