import json
import os
import signal
import subprocess
import sys
import threading

import h5py
import numpy as np
import pytest
import tifffile
from ellipsoids import BALLS, DETECTOR, PITCH, SOURCE, noisy, projections, truth
from oracles import distance
from processes import finished, run_python, wait_for

import imsolve
from imsolve.ct import request
from imsolve.ct.execute import runner
from imsolve.ct.survey import headers as drafting
from imsolve.scans.corrected_rays import CorrectedRays
from imsolve.scans.formats import plain, tiff
from imsolve.scans.metadata import ScanMetadata
from imsolve.scans.source import open_source
from imsolve.scans.steps.pipeline import Pipeline, Window
from imsolve.scans.steps.resampling import Binning
from imsolve.scans.steps.tilt import Tilt

DEGREES = np.arange(0, 360, 7.5)
GEOMETRY = {"source_origin": SOURCE, "source_detector": DETECTOR, "detector_spacing": PITCH, "quiet": True}
FLAGS = [f"--source-origin={SOURCE}", f"--source-detector={DETECTOR}", f"--detector-spacing={PITCH}"]
LONG = [((0, 0, 0), (16, 15, 1e4), 0.02), *BALLS[1:], ((3, 3, 17), 4, 0.03)]
TV = {"tv": 0.02, "epochs": 40, "tol": 0}


def write(path, integrals, degrees=DEGREES, **options):
    with h5py.File(path, "w") as file:
        file.create_dataset("exchange/data", data=noisy(integrals, 2e4), **options)
        file["exchange/data_white"], file["exchange/theta"] = np.full((1, *integrals.shape[1:]), 2e4), degrees
    return path


@pytest.fixture(scope="module")
def scan(tmp_path_factory):
    """A long object, on a detector that is shifted and tilted, turning against its angles."""
    integrals = projections(LONG, -np.deg2rad(DEGREES), (44, 42), offset=1.7, tilt=-2)
    return write(
        tmp_path_factory.mktemp("cone") / "scan.h5", integrals, chunks=(1, 44, 42), compression="gzip"
    )


def volume(scan, out, **options):
    imsolve.reconstruct(scan, out, **GEOMETRY | options)
    return np.load(out)


def test_one_command_calibrates_and_reconstructs(cli, scan):
    said = cli("ct", scan, "--out", "x.tif", *FLAGS, "--unit", "mm")
    assert all(word in said for word in ("cone beam", "tilted by", "is reversed", "chose the TV weight"))
    with open("x.json") as opened:
        record = json.load(opened)
    found = record["geometry"]
    assert (found["detector_offset"] / PITCH, found["tilt"]) == pytest.approx((1.7, -2), abs=0.1)
    assert (found["sense"], record["image"]["voxel_size"], record["slabs"][0]["status"]) == (
        "reversed",
        [1, 1, 1],
        "converged",
    )
    _, y, x = np.indices((44, 42, 42)) - 20.5
    cylinder = np.clip((1 - np.hypot(x / 16, y / 15)) * 15.5 + 0.5, 0, 1)
    assert distance(tifffile.imread("x.tif"), 0.02 * cylinder + truth((44, 42, 42), LONG[1:])) < 0.07
    cli("ct", "x.json", "--out", "again.tif")
    assert np.array_equal(tifffile.imread("again.tif"), tifffile.imread("x.tif"))


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"slab": 5}, {"slab": 1}, {"memory_limit": 0.0016}])
def test_fdk_in_slabs_equals_the_whole(scan, tmp_path, options):
    known = {"method": "fbp", "tilt": -2, "detector_offset": 3.4, "sense": "reversed"}
    whole = volume(scan, tmp_path / "whole.npy", **known)
    assert distance(volume(scan, tmp_path / "slabs.npy", **known | options), whole) < 1e-5
    assert len(json.loads((tmp_path / "slabs.json").read_text())["slabs"]) > 1
    read = imsolve.read_scan(
        scan, **{key: value for key, value in (GEOMETRY | known).items() if key not in ("quiet", "method")}
    )
    assert distance(read.operator().fdk(read.sinogram), whole) < 1e-5


def test_rows_that_wait_on_disk_give_the_same(scan, tmp_path):
    known = ScanMetadata(source_origin=SOURCE, source_detector=DETECTOR, detector_spacing=PITCH)
    with open_source(scan, known) as source:
        pipeline = Pipeline(source.geometry, [Binning(2), Tilt(2.0)])
        held, spilled = (
            CorrectedRays(source, pipeline, Window(range(3, 9), range(48)), spill=place)
            for place in (None, tmp_path)
        )
    assert np.array_equal(held.for_operator()[0], spilled.for_operator()[0])


@pytest.mark.slow
def test_tv_in_slabs_leaves_no_seam(scan, tmp_path):
    whole, slabs = (volume(scan, tmp_path / f"{slab}.npy", slab=slab, **TV) for slab in (44, 11))
    assert distance(slabs, whole) < 0.02
    assert max(map(distance, slabs[2:-2], whole[2:-2])) < 0.02


def test_slices_binning_and_the_central_row(tmp_path):
    path = write(tmp_path / "scan.h5", projections(BALLS, np.deg2rad(DEGREES), (41, 40), rise=3))
    known = {"method": "fbp", "central_row": 17}
    whole = volume(path, tmp_path / "whole.npy", **known)
    lowered = [((x, y, z - 3), radius, value) for (x, y, z), radius, value in BALLS]
    assert distance(whole, truth((41, 40, 40), lowered)) < 0.13
    assert (
        distance(volume(path, tmp_path / "some.npy", slices="4:30:5", slab=2, **known), whole[4:30:5]) < 1e-5
    )
    assert distance(volume(path, tmp_path / "one.npy", slices=25, **known), whole[25]) < 1e-5
    assert distance(volume(path, tmp_path / "central.npy", slices="central", **known), whole[17]) < 0.03
    binned = volume(path, tmp_path / "binned.npy", binning=2, **known)
    assert distance(binned, whole[:40].reshape(20, 2, 20, 2, 20, 2).mean((1, 3, 5))) < 0.1


def test_a_volume_too_large_for_memory_and_disk_is_binned_with_a_warning_or_refused(
    scan, tmp_path, monkeypatch
):
    monkeypatch.setattr(runner, "_USABLE_DISK", 0)
    with pytest.raises(MemoryError, match="--method fbp"):
        volume(scan, tmp_path / "x.npy", memory_limit=0.002, **TV)
    assert not list(tmp_path.iterdir())
    default = 0.0015
    for module in (drafting, request):
        monkeypatch.setattr(module, "MEMORY_LIMIT", default)
    with pytest.warns(UserWarning, match="binned by 3"):
        assert volume(scan, tmp_path / "x.npy", **TV).shape == (14, 14, 14)
    with pytest.raises(MemoryError, match="--method fbp"):  # The same number from the user is held to.
        volume(scan, tmp_path / "y.npy", memory_limit=float(str(default)), **TV)


def test_fdk_refuses_a_limited_arc(tmp_path):
    path = write(tmp_path / "scan.h5", projections(BALLS, np.deg2rad(DEGREES / 4), (20, 20)), DEGREES / 4)
    with pytest.raises(ValueError, match="under a half turn; --method tv"):
        volume(path, tmp_path / "x.npy", method="fbp")


def test_each_projection_is_decoded_once(tmp_path, monkeypatch):
    import PIL.Image

    (folder := tmp_path / "views").mkdir()
    for number, picture in enumerate(noisy(projections(BALLS, np.deg2rad(DEGREES), (40, 40)), 2e4)):
        PIL.Image.fromarray(picture).save(folder / f"{number}.png")
    decoded, decode = [], plain.decode
    monkeypatch.setattr(plain, "decode", lambda file, limit: decoded.append(file) or decode(file, limit))
    assert (
        distance(
            volume(folder, tmp_path / "x.npy", arc=(0, 352.5), method="fbp", slab=4), truth((40, 40, 40))
        )
        < 0.13
    )
    assert sorted(decoded) == sorted(folder.iterdir())
    assert not (tmp_path / "x.npy.partial").exists()


@pytest.mark.slow
def test_a_killed_run_and_a_killed_worker_lose_no_slab(scan, tmp_path):
    distributed = pytest.importorskip("distributed")
    out, options = tmp_path / "v.npy", {"slab": 3, "tv": 0.02, "epochs": 10, "tol": 0}
    flags = [f"--{key}={value}" for key, value in options.items()]
    with subprocess.Popen(
        [sys.executable, "-m", "imsolve", "ct", scan, "--out", out, "--quiet", *FLAGS, *flags]
    ) as process:
        wait_for(lambda: finished(out) or process.poll() is not None)
        process.kill()
    kept, seen = finished(out), []
    assert 0 < len(kept) < 10
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **loopback) as cluster,
        cluster.get_client() as client,
    ):
        victim = min(client.run(os.getpid).values())

        def kill():
            wait_for(lambda: len(finished(out)) > len(kept))
            os.kill(victim, getattr(signal, "SIGKILL", signal.SIGTERM))
            seen.append(finished(out))

        (killer := threading.Thread(target=kill)).start()
        resumed = volume(scan, out, resume=True, scheduler=cluster.scheduler_address, **options)
        killer.join()
    assert seen[0].items() > kept.items()
    assert distance(resumed, volume(scan, tmp_path / "unbroken.npy", **options)) < 1e-4


def test_a_resumed_run_notices_a_changed_row(scan, tmp_path, monkeypatch):
    path, solve = tmp_path / "scan.h5", runner.reconstruct_slab
    path.write_bytes(scan.read_bytes())

    def three_slabs(plan, workplace, number, *rest):
        if number >= 3:
            raise KeyboardInterrupt
        return solve(plan, workplace, number, *rest)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(runner, "reconstruct_slab", three_slabs)
        volume(path, tmp_path / "x.npy", method="fbp", slab=4)
    with h5py.File(path, "r+") as file:
        file["exchange/data"][3, 13, 5] += 1
    with pytest.raises(ValueError, match="other data"):
        volume(path, tmp_path / "x.npy", method="fbp", slab=4, resume=True)


def test_fdk_without_corners_is_the_same_within_the_field_of_view(scan, tmp_path):
    whole, cylinder = (
        volume(scan, tmp_path / "x.npy", method="fbp", corners=corners, size=48) for corners in (True, False)
    )
    radii = np.hypot(*(np.indices((48, 48)) - 23.5))
    assert distance(cylinder[:, radii < 21], whole[:, radii < 21]) < 1e-5
    assert whole[:, radii > 23].any() and not cylinder[:, radii > 23].any()


def test_the_slabs_of_fdk_open_each_file_once(tmp_path, monkeypatch):
    (folder := tmp_path / "views").mkdir()
    for number, picture in enumerate(noisy(projections(BALLS, np.deg2rad(DEGREES), (40, 40)), 2e4)):
        tifffile.imwrite(folder / f"{number}.tif", picture.astype(np.uint16))
    monkeypatch.setattr("imsolve.scans.source._AT_ONCE", 1)  # The rows are then corrected in five pieces.
    reads, read_rows, solve = [], tiff._rows, runner.reconstruct_slab
    with monkeypatch.context() as patch:

        def counted(*task):
            patch.setattr(tiff, "_rows", lambda file, *rest: reads.append(file) or read_rows(file, *rest))
            slab = solve(*task)
            patch.setattr(tiff, "_rows", read_rows)
            return slab

        patch.setattr(runner, "reconstruct_slab", counted)
        volume(folder, tmp_path / "x.npy", arc=(0, 352.5), flat=2e4, method="fbp")
    assert sorted(reads) == sorted(folder.iterdir())


def test_help_and_info_do_not_load_torch(scan):
    run_python(f"""
        import contextlib, sys
        from imsolve.cli.main import main

        with contextlib.suppress(SystemExit):
            main(["ct", "--help"])
        for more in ([], ["--pitch", "10"], ["--memory-limit", "0.005", "--json"]):
            assert main(["info", {str(scan)!r}, *{FLAGS}, *more]) == 0
        assert not {{"torch", "numba"}} & set(sys.modules)
    """)
