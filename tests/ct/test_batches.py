"""Many scans in one command: each has its own results, and none is lost to another's failure."""

import csv
import json
import shutil
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import PIL.Image
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from processes import finished, wait_for
from simulated import write_exchange

import imsolve
from imsolve.cli.main import main
from imsolve.ct.execute import runner
from imsolve.ct.quality.drawing import grey_scale
from imsolve.ct.tools.batch import member_run
from imsolve.ct.tools.batch.names import members_of

pytestmark = pytest.mark.usefixtures("no_preview")
FBP = "--method", "fbp", "--out", "out/{name}.npy"


def write_scans(*names, slices=3):
    """Each scan's axis lies one bin further to the right than the last one's, and its object is denser."""
    for number, name in enumerate(names):
        Path(name).parent.mkdir(exist_ok=True)
        with h5py.File(write_exchange(name, slices), "a") as file:
            data, flats = file["exchange/data"], file["exchange/data_white"]
            beam = flats[0].astype(float) - 100
            passed = np.roll((data[:] - 100.0) / beam, number, -1) ** (1 + number / 2)
            data[:] = np.random.default_rng(number).poisson(beam * passed) + 100
    return names


def summary():
    with open("out/summary.csv", encoding="utf-8-sig", newline="") as opened:
        return list(csv.DictReader(opened))


def statuses():
    return {row["name"]: row["status"] for row in summary()}


def record(name):
    return json.loads(Path(f"out/{name}.json").read_text())


def test_a_bad_scan_stops_no_other_and_resume_does_only_that(cli):
    scans = write_scans("a.h5", "b.h5", "c.h5")
    whole = Path("b.h5").read_bytes()
    Path("b.h5").write_bytes(whole[:3000])
    assert "1 of 3 scan(s) failed" in cli("ct", *scans, *FBP, fails=True)
    first, bad, last = summary()
    assert (first["status"], bad["status"], last["status"]) == ("ok", "failed", "ok")
    assert "b.h5" in bad["error"] and float(last["seconds"]) >= 0 and "axis" in last["findings"]
    assert abs(float(last["detector_offset"]) - float(first["detector_offset"])) == pytest.approx(2, abs=0.2)
    imsolve.reconstruct("c.h5", "alone.npy", method="fbp", quiet=True)
    assert np.array_equal(np.load("out/c.npy"), np.load("alone.npy"))
    sheet = np.asarray(PIL.Image.open("out/summary.png"), float)
    is_red = (sheet[..., 0] - sheet[..., 1] > 100).any(0)
    assert [part.any() for part in np.array_split(is_red, 3)] == [False, True, False]
    Path("b.h5").write_bytes(whole)
    assert cli("ct", *scans, *FBP, "--resume").count("already finished") == 2
    assert statuses() == dict.fromkeys("abc", "ok") and summary()[2] == last


def test_any_error_is_one_scans_alone(cli, monkeypatch):
    def run(request, out):
        if out.stem == "a":
            raise KeyError("odd")
        return runner.run_request(request, out)

    monkeypatch.setattr(member_run, "run_request", run)
    cli("ct", *write_scans("a.h5", "b.h5"), "gone.json", *FBP, fails=True)
    assert statuses() == {"a": "failed", "b": "ok", "gone": "failed"}


def test_a_strict_batch_ends_with_3_and_names_each_scan_that_warned(cli, capsys):
    assert main(["ct", *write_scans("a.h5", "b.h5"), *FBP, "--strict", "--epochs", "3"]) == 3
    warned = capsys.readouterr().err
    assert all(f"warning: {name}: --epochs has no effect" in warned for name in "ab")
    assert all(row["status"] == "warning" and "--epochs" in row["warnings"] for row in summary())


def test_a_series_keeps_its_weight_and_window_when_its_first_scan_comes_late(cli):
    scans = write_scans("c.h5", "b.h5", "a.h5", slices=1)[::-1]
    Path("a.h5").rename("late.h5")
    command = "ct", *scans, "--out", "out/{name}.tif", "--dtype", "uint16", "--series", "--resume"
    cli(*command, fails=True)
    Path("late.h5").rename("a.h5")
    assert cli(*command).count("already finished") == 2
    assert cli(*command).count("already finished") == 3
    shared = {(record(name)["settings"]["tv"], record(name)["image"]["scale"]) for name in "abc"}
    assert len(shared) == 1 and record("b")["findings"]["tv"]["origin"] == "data"
    assert len({record(name)["geometry"]["detector_offset"] for name in "abc"}) == 3


def test_another_nights_scan_of_the_same_name_replaces_nothing(cli):
    write_scans("monday/a.h5", "tuesday/a.h5")
    cli("ct", "monday/*", *FBP)
    before = Path("out/a.npy").read_bytes()
    assert "made from another scan" in cli("ct", "tuesday/*", *FBP, "--resume", fails=True)
    assert Path("out/a.npy").read_bytes() == before
    assert [row["status"] for row in summary()] == ["ok", "failed"]


def test_names_stay_text(cli):
    names = "=1+1", "-a", "@b", "'c", "Größe, $x^$ {name}", "5%d"
    write_scans("first.h5")
    Path("in").mkdir()
    for name in names:
        shutil.copy("first.h5", f"in/{name}.h5")
    for _ in range(2):
        cli(
            "ct",
            *(f"in/{name}.h5" for name in names),
            "--method",
            "fbp",
            "--out",
            "out/{name}.tif",
            "--resume",
        )
        assert [row["name"] for row in summary()] == ["'=1+1", "'-a", "'@b", "''c", names[4], "5_d"]
    assert len(list(Path("out").glob("*.tif"))) == 6


@pytest.mark.parametrize(
    ("scans", "names"),
    [
        ("x/a.h5 y/a.h5 y/b.h5 y/../y/b.h5", "x_a y_a b"),
        ("a.h5 a.npy", "a_h5 a_npy"),
        ("1/s/Scan.h5 2/s/scan.h5", "1_s_Scan 2_s_scan"),
    ],
)
def test_scans_that_share_a_stem_get_longer_names(scans, names):
    members = members_of([Path(scan) for scan in scans.split()], Path("out/{name}.tif"))
    assert [member.name for member in members] == names.split()


@settings(max_examples=200, derandomize=True, deadline=None)
@given(st.lists(st.from_regex(r"([aA_]{1,3}/){0,2}[aA_%]{1,3}(\.h5|\.npy|_h5)?", fullmatch=True), min_size=2))
def test_two_scans_never_get_one_output(scans):
    try:
        members = members_of([Path(scan) for scan in scans], Path("out/{name}.tif"))
    except ValueError as error:
        assert "rename one" in str(error)
    else:
        assert len({str(member.out).lower() for member in members}) == len(set(scans))


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("a.h5 b.h5 --out out/x.tif", "must hold {name}"),
        ("a.h5 b.h5 --out {name}.h5", "belongs to the scan"),
        ("a.h5 summary.h5 --out out/{name}.png", "belongs to the summary"),
        ("a.h5 b.h5 --out out/{name}.tif --settings gone.toml", "no such file"),
        ("a.h5 b.h5 --out out/{name}.tif --window 0 1", "--dtype"),
        ("a.h5 b.h5 --out {name}.tif", "no summary as imsolve wrote it"),
        ("a.h5 --out x.tif --series", "several scans"),
    ],
)
def test_a_slip_is_refused_before_any_work(cli, flags, cause):
    write_scans("a.h5", "b.h5")
    Path("summary.csv").write_text("sample,mass\na,1\n")
    assert cause in cli("ct", *flags.split(), fails=True)
    assert {path.name for path in Path().iterdir()} == {"a.h5", "b.h5", "summary.csv"}


@pytest.mark.slow
def test_a_killed_batch_says_where_it_was_and_goes_on(cli):
    scans = write_scans("a.h5") + write_scans("b.h5", slices=200) + write_scans("c.h5")
    command = "ct", *scans, "--method", "fbp", "--slab", "1", "--out", "out/{name}/slice_%03d.tif", "--quiet"
    with subprocess.Popen([sys.executable, "-m", "imsolve", *command]) as process:
        wait_for(lambda: len(finished(Path("out/b/slice_%03d.tif"))) > 3)
        process.kill()
    assert statuses() == {"a": "ok", "b": "unfinished", "c": "waiting"}
    cli(*command, "--resume")
    assert statuses() == dict.fromkeys("abc", "ok")
    cli("convert", "out/b/slice_%03d.tif", "--out", "resumed.npy")
    imsolve.reconstruct("b.h5", "alone.npy", method="fbp", slab=1, quiet=True)
    assert np.array_equal(np.load("resumed.npy"), np.load("alone.npy"))


@pytest.mark.slow
def test_scans_run_side_by_side_and_outlive_a_worker(cli, tmp_path):
    pytest.importorskip("distributed")
    scans = write_scans("a.h5", "b.h5", "c.h5")
    Path("deadly.py").write_text(
        f"""
import os, pathlib, imsolve.scans
class KillsOnce(imsolve.scans.Step):
    def apply(self, block):
        mark = pathlib.Path({str(tmp_path)!r}, "killed")
        if not mark.exists() and list(mark.parent.glob("out/b*.partial/slab-0.npz")):
            mark.touch()
            os._exit(1)
        return block
"""
    )
    Path("d.h5").write_text("no scan")
    flags = "--slab", 1, "--workers", 2, "--step", "deadly.py:KillsOnce"
    assert "1 of 4" in cli("ct", *scans, "d.h5", *FBP, *flags, fails=True)
    assert Path("killed").exists() and statuses() == dict.fromkeys("abc", "ok") | {"d": "failed"}
    imsolve.reconstruct("b.h5", "alone.npy", method="fbp", quiet=True)
    assert np.allclose(np.load("out/b.npy"), np.load("alone.npy"), atol=1e-6)


@pytest.mark.parametrize("noise", [0, 0.1])
@pytest.mark.parametrize("metal", [1, 2, 10, 60])
def test_metal_does_not_blacken_the_grey_scale(metal, noise):
    image = np.random.default_rng(0).normal(0, noise, (100, 100))
    image[20:80, 20:80] += 1
    image[40:50, 40:50] *= metal
    greys = grey_scale([image])
    air, tissue, dense = greys.shades(np.array([0, 1, metal]))
    assert tissue - air > 0.29 and dense > 0.75
    assert (len(greys.values) == 2) == (metal <= 2)
