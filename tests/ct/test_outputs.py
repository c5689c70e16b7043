"""No run loses data: inputs, other runs' outputs, records, and what a resumed run rests on."""

import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
import zarr
from oracles import distance
from processes import run_python
from simulated import (
    BINS,
    DEGREES,
    IMAGE,
    SINOGRAM,
    counted,
    stack,
    write_exchange,
    write_nested,
    write_series,
)

import imsolve
from imsolve.base import limits
from imsolve.ct.execute import cluster, runner
from imsolve.ct.slabs import computing as slab
from imsolve.ct.slabs import proof as input_hash
from imsolve.files.outputs import owning
from imsolve.scans.source import Source

FBP = {"method": "fbp", "quiet": True, "slab": 2}


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


@pytest.mark.parametrize("target", ["middle.h5", "raw/frames.h5", "log.h5", "alias.h5"])
def test_a_linked_file_is_an_input(cli, tmp_path, target):
    with h5py.File(write_nested(tmp_path), "a") as file, h5py.File("log.h5", "w") as log:
        log["current"], file["unused"] = 1, h5py.ExternalLink("log.h5", "current")
    os.link("middle.h5", "alias.h5")
    before = contents(tmp_path)
    assert "would replace the input" in cli("ct", "s.h5", "--out", target, "--overwrite", fails=True)
    assert contents(tmp_path) == before


@pytest.mark.parametrize("name", ["raw.h5", "raw.zarr", "raw.tif", "raw.npy"])
def test_a_file_that_is_not_ours_needs_overwrite(cli, tmp_path, name):
    {
        ".h5": lambda path, _: write_exchange(path),
        ".zarr": zarr.save,
        ".tif": tifffile.imwrite,
        ".npy": np.save,
    }[Path(name).suffix](name, counted()[0])
    command, before = (
        ("ct", write_exchange(tmp_path / "s.h5"), "--out", name, "--method", "fbp"),
        contents(tmp_path),
    )
    assert "--overwrite" in cli(*command, fails=True)
    assert contents(tmp_path) == before
    assert "wrote" in cli(*command, "--overwrite")
    assert "wrote" in cli(*command)


def test_deblur_spares_a_scan_and_reports_a_full_disk(cli, tmp_path):
    np.save("a.npy", np.random.default_rng(0).random((64, 64)))
    command = "deblur", "a.npy", "--defocus", 1, 1, "--epochs", 2, "--out"
    assert "--overwrite" in cli(*command, write_exchange(tmp_path / "s.h5"), fails=True)
    resource = pytest.importorskip("resource")
    cli(*command, "x.h5")
    most, handler = resource.getrlimit(resource.RLIMIT_FSIZE), signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (9000, most[1]))
    try:
        error = cli(*command, "x.h5", fails=True)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, most)
        signal.signal(signal.SIGXFSZ, handler)
    assert error.startswith("imsolve: error:") and len(error.splitlines()) == 1
    assert h5py.File("x.h5")["image"].shape == (64, 64)


def test_one_run_owns_an_output_until_it_dies(cli, tmp_path):
    command = "ct", write_exchange(tmp_path / "s.h5"), "--out", "x.npy", "--method", "fbp", "--resume"
    code = "import pathlib, imsolve.files.outputs as outputs\n"
    code += "with outputs.owning(pathlib.Path('x.npy')): print(flush=True); input()"
    with subprocess.Popen(
        [sys.executable, "-c", code], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as other:
        other.stdout.readline()
        assert "another run" in cli(*command, fails=True)
        other.kill()
    with owning(Path("x.npy")):
        assert "another run" in cli(*command, fails=True)
    cli(*command)
    assert {path.name for path in tmp_path.iterdir()} == {"s.h5", "x.npy", "x.json", "x_preview.png"}


def test_the_command_keeps_idle_threads_from_spinning_for_long():
    code = """
        import os
        del os.environ["OMP_WAIT_POLICY"]
        from imsolve.cli.main import main
        main(["sa", "missing.npy"])
        print(os.environ["GOMP_SPINCOUNT"])
    """
    assert int(run_python(code, OMP_WAIT_POLICY="active")) <= 10**4


def stopped_after(count, monkeypatch, *arguments, **options):
    left = iter(range(count, -1, -1))

    def solve(*task):
        if not next(left):
            raise KeyboardInterrupt
        return slab.reconstruct_slab(*task)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(runner, "reconstruct_slab", solve)
        imsolve.reconstruct(*arguments, **options)


CHANGES = {
    "data_white": np.s_[:, 3],
    "data_dark": np.s_[:, 1],
    "theta": np.s_[7],
    "data": np.s_[5, 1, 9],
    "/exchange/data": np.s_[5, 8, 9],
}


@pytest.mark.parametrize("size", ["small", "large"])
@pytest.mark.parametrize("name", CHANGES)
def test_resume_refuses_any_changed_input(tmp_path, monkeypatch, name, size):
    monkeypatch.setattr(input_hash, "HASHED_VALUES", 10**9 if size == "small" else 0)
    scan, out = write_exchange(tmp_path / "s.h5", 10), tmp_path / "x.npy"
    stopped_after(2, monkeypatch, scan, out, **FBP)
    before = scan.stat()
    with h5py.File(scan, "a") as file:
        file["exchange"][name][CHANGES[name]] += 1
    with pytest.raises(ValueError, match="belongs to another job"):
        imsolve.reconstruct(scan, out, resume=True, **FBP)
    if name != "/exchange/data":  # Of a large scan, that slice has not been read yet.
        os.utime(scan, ns=(before.st_atime_ns, before.st_mtime_ns))
        with pytest.raises(ValueError, match="belongs to another job"):
            imsolve.reconstruct(scan, out, resume=True, **FBP)


def shift_a_projection(scan, counts):
    with h5py.File(scan, "a") as file:
        file["exchange/data"][5] = file["exchange/data"][5].astype(int) + counts


@pytest.mark.parametrize("size", ["small", "large"])
def test_slabs_of_a_projection_that_changed_and_was_put_back_are_done_again(tmp_path, monkeypatch, size):
    monkeypatch.setattr(input_hash, "HASHED_VALUES", 10**9 if size == "small" else 0)
    scan, out = write_exchange(tmp_path / "s.h5", 10), tmp_path / "x.npy"
    imsolve.reconstruct(scan, tmp_path / "unbroken.npy", **FBP)
    before = scan.stat()

    def solve(plan, workplace, number, *more):
        if number == 2:
            shift_a_projection(scan, 3000)
        return slab.reconstruct_slab(plan, workplace, number, *more)

    with monkeypatch.context() as patch, pytest.raises(ValueError, match="changed during the run"):
        patch.setattr(runner, "reconstruct_slab", solve)
        imsolve.reconstruct(scan, out, **FBP)
    shift_a_projection(scan, -3000)
    if size == "large":  # Its proof is its time, which `cp -p` from a backup restores.
        os.utime(scan, ns=(before.st_atime_ns, before.st_mtime_ns))
    imsolve.reconstruct(scan, out, resume=True, **FBP)
    assert np.array_equal(np.load(out), np.load(tmp_path / "unbroken.npy"))


def test_a_projection_that_changes_during_planning_stops_the_run(tmp_path, monkeypatch):
    scan, make_plan = tmp_path / "s.npy", runner.make_plan
    np.save(scan, stack(3).swapaxes(0, 1))

    def plan_while_it_changes(*arguments):
        np.load(scan, "r+")[5] += 1
        os.utime(scan, (1, 1))
        return make_plan(*arguments)

    monkeypatch.setattr(runner, "make_plan", plan_while_it_changes)
    with pytest.raises(ValueError, match="changed while it was being planned"):
        imsolve.reconstruct(scan, tmp_path / "x.npy", beam="parallel", angles=DEGREES, **FBP)


def test_a_finished_volume_is_not_kept_for_a_changed_scan(tmp_path):
    scan, out = write_exchange(tmp_path / "s.h5", 10), tmp_path / "x.npy"
    imsolve.reconstruct(scan, out, **FBP)
    first = np.load(out)
    with h5py.File(scan, "a") as file:
        file["exchange/data_white"][:, 3] //= 2
    imsolve.reconstruct(scan, out, resume=True, **FBP)
    assert distance(np.load(out)[3], first[3]) > 0.1


def test_a_large_scan_is_read_once_and_a_damaged_slab_again(tmp_path, monkeypatch):
    monkeypatch.setattr(input_hash, "HASHED_VALUES", 0)
    for name in ("tilt", "defects", "stripes"):  # Finding these reads up to 180 whole views.
        monkeypatch.setitem(FBP, name, 0)
    scan, read, counts = write_exchange(tmp_path / "s.h5", 80), [], Source._stored_counts
    imsolve.reconstruct(scan, tmp_path / "whole.npy", **FBP)
    monkeypatch.setattr(
        Source,
        "_stored_counts",
        lambda source, views, rows: (
            read.append(len(range(80)[rows]) * len(range(source.views)[views]) / source.views)
            or counts(source, views, rows)
        ),
    )
    stopped_after(30, monkeypatch, scan, tmp_path / "x.npy", **FBP)
    cut, flipped = (tmp_path / f"x.npy.partial/slab-{number}.npz" for number in (3, 4))
    cut.write_bytes(cut.read_bytes()[:500])
    flipped.write_bytes(flipped.read_bytes()[:3000] + b"!" * 8 + flipped.read_bytes()[3008:])
    imsolve.reconstruct(scan, tmp_path / "x.npy", resume=True, **FBP)
    assert np.array_equal(np.load(tmp_path / "x.npy"), np.load(tmp_path / "whole.npy"))
    # The two slabs; the samples of planning and the preview; and four views for gaps.
    assert sum(read) <= 80 + 4 + 28 + 8


@pytest.mark.parametrize("size", ["small", "large"])
def test_a_project_that_has_moved_resumes_and_repeats(tmp_path, monkeypatch, size):
    monkeypatch.setattr(input_hash, "HASHED_VALUES", 10**9 if size == "small" else 0)
    for folder in ("a/raw/views", "a/out"):
        (tmp_path / folder).mkdir(parents=True)
    data, flats, _ = counted(6)
    write_series(tmp_path / "a/raw/views", p=data)
    np.save(tmp_path / "a/raw/flat.npy", flats)
    options = FBP | {"beam": "parallel", "angles": DEGREES, "dark": 100, "flat": "raw/flat.npy"}
    monkeypatch.chdir(tmp_path / "a")
    stopped_after(1, monkeypatch, "raw/views", "out/x.npy", **options)
    monkeypatch.chdir(shutil.copytree(tmp_path / "a", tmp_path / "b"))
    shutil.rmtree(tmp_path / "a")
    imsolve.reconstruct("raw/views", "out/x.npy", resume=True, **options)
    monkeypatch.chdir(tmp_path)
    (tmp_path / "b").rename(tmp_path / "c")
    imsolve.reconstruct("c/out/x.json", "again.npy", quiet=True)
    assert np.array_equal(np.load("again.npy"), np.load("c/out/x.npy"))
    assert distance(np.load("again.npy")[0], IMAGE) < 0.2


def test_images_with_one_stem_keep_their_own_records(cli, tmp_path):
    for name in ("x.tif", "x.npy", "x.npy", "x.tif"):
        cli("ct", write_exchange(tmp_path / "s.h5"), "--out", name, "--method", "fbp")
    assert {path.name: json.loads(path.read_text())["image"]["file"] for path in tmp_path.glob("*.json")} == {
        "x.json": "x.tif",
        "x.npy.json": "x.npy",
    }
    assert len(list(tmp_path.glob("*_preview.png"))) == 2


def test_a_changed_file_gets_a_new_operator(tmp_path):
    options = FBP | {"beam": "parallel", "angles": DEGREES, "size": BINS, "detector_offset": 0}
    for margin in (0, 3):
        np.save(tmp_path / "s.npy", np.pad(SINOGRAM, ((0, 0), (margin, margin))))
        imsolve.reconstruct(tmp_path / "s.npy", tmp_path / "x.npy", **options)
        assert distance(np.load(tmp_path / "x.npy"), IMAGE) < 0.2


@pytest.mark.parametrize("unit", [r"$\mum$", "mm\nspacing=9", "µ<m>&"])
@pytest.mark.parametrize("name", ["x.tif", "x.ome.tif"])
def test_a_unit_stays_text(cli, tmp_path, unit, name):
    cli(
        "ct",
        write_exchange(tmp_path / "s.h5"),
        "--out",
        name,
        "--method",
        "fbp",
        "--unit",
        unit,
        "--detector-spacing",
        2,
    )
    with tifffile.TiffFile(name) as tiff:
        assert tiff.series[0].shape == (3, BINS, BINS)
        assert tiff.is_ome or (
            tiff.imagej_metadata["spacing"],
            len(tiff.imagej_metadata["unit"].splitlines()),
        ) == (2, 1)


def test_the_voxel_size_is_on_three_axes(tmp_path, monkeypatch):
    scan = write_exchange(tmp_path / "s.h5", 8)
    monkeypatch.chdir(tmp_path)
    options = FBP | {
        "detector_spacing": 2,
        "row_spacing": 3,
        "unit": "microns",
        "binning": 2,
        "slices": "::2",
    }
    for name in ("a.tif", "b.ome.tif", "c.zarr", "d.ome.zarr", "e.h5", "big.tif", "big.tif", "d.ome.zarr"):
        monkeypatch.setattr(
            "imsolve.files.volume_formats.tiff._LARGEST_CLASSIC_TIFF", 0 if name == "big.tif" else 2**32
        )
        imsolve.reconstruct(scan, name, **options)
    with tifffile.TiffFile("a.tif") as tiff:
        assert (tiff.imagej_metadata["spacing"], tiff.pages[0].resolution) == (6, (0.25, 0.25))
        volume = tiff.asarray()
    with tifffile.TiffFile("b.ome.tif") as tiff:
        pixels = tifffile.xml2dict(tiff.ome_metadata)["OME"]["Image"]["Pixels"]
        assert [pixels[f"PhysicalSize{key}"] for key in ("Z", "Y", "X", "ZUnit")] == [6, 4, 4, "µm"]
        assert (tiff.pages[0].resolutionunit, tiff.pages[0].resolution) == (3, (2500, 2500))  # In each cm.
        assert np.array_equal(tiff.asarray(), volume)
    with tifffile.TiffFile("big.tif") as tiff:
        assert (tiff.is_bigtiff, len(tiff.pages), tiff.imagej_metadata["images"]) == (False, 1, len(volume))
        assert tiff.imagej_metadata["spacing"] == 6 and np.array_equal(tiff.asarray(), volume)
    group = zarr.open("d.ome.zarr")
    (image,) = group.attrs["ome"]["multiscales"]
    assert image["datasets"] == [
        {"path": "0", "coordinateTransformations": [{"type": "scale", "scale": [6, 4, 4]}]}
    ]
    assert image["axes"][0] == {"name": "z", "type": "space", "unit": "micrometer"}
    assert np.array_equal(group["0"][:], volume)
    assert zarr.open("c.zarr").attrs["voxel_size"] == [6, 4, 4]
    assert h5py.File("e.h5")["image"].attrs["element_size_um"] == pytest.approx([6, 4, 4])


def test_the_memory_limit_holds_for_all_workers_together(cli, tmp_path, monkeypatch):
    pytest.importorskip("distributed")
    started = []

    def connected(workers, scheduler):
        started.append(workers)
        raise OSError("that is enough")

    monkeypatch.setattr(cluster, "connected", connected)
    command = (
        "ct",
        write_exchange(tmp_path / "s.h5", 16),
        "--out",
        "x.npy",
        "--tv",
        0.01,
        "--size",
        1000,
        "--workers",
        4,
    )
    slabs = []
    for limit in (8, 4, 2):
        cli(*command, "--memory-limit", limit, fails=True)
        slabs.append(json.loads(Path("x.npy.partial/plan.json").read_text())["planned"]["settings"]["slab"])
        assert started[-1] * (0.11 * slabs[-1] + 0.5) < limit
    assert (started, slabs) == ([4, 4, 2], [8, 2, 2])


@pytest.mark.parametrize(
    ("own", "files"),
    [
        (
            "0::/job/step",
            {"job/memory.max": "1500000000", "job/step/memory.max": "max", "cpu.max": "150000 100000"},
        ),
        (
            "4:memory:/gone\n2:cpu,cpuacct:/",
            {
                "memory/memory.limit_in_bytes": "1500000000",
                "cpu,cpuacct/cpu.cfs_quota_us": "100000",
                "cpu,cpuacct/cpu.cfs_period_us": "100000",
            },
        ),
    ],
    ids=["v2", "v1"],
)
def test_a_containers_quotas(cli, tmp_path, monkeypatch, own, files):
    for name, text in (files | {"own": own}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(limits, "CGROUPS", tmp_path)
    monkeypatch.setattr(limits, "OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr(limits, "memory_quota", limits.memory_quota.__wrapped__)
    assert limits.usable_cores() == 1
    error = cli("ct", write_exchange(tmp_path / "s.h5"), "--out", "x.npy", "--size", 4000, fails=True)
    assert "the 1 GB that the container's memory limit leaves" in error
