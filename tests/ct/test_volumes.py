import errno
import os
import random
import signal
import subprocess
import sys
import threading
import time

import h5py
import numpy as np
import pytest
import tifffile
import zarr
from oracles import distance
from processes import finished, wait_for
from simulated import IMAGE, write_exchange

import imsolve
from imsolve.ct.execute import runner
from imsolve.ct.slabs import computing as slab
from imsolve.solving import finish

SLICES = 22
SETTINGS = {"slab": 2, "tv": 0.005, "epochs": 12, "tol": 0, "subsets": 8, "quiet": True}
FLAGS = ["--slab=2", "--tv=0.005", "--epochs=12", "--tol=0", "--subsets=8", "--quiet"]


@pytest.fixture(scope="module")
def scan(tmp_path_factory):
    return write_exchange(tmp_path_factory.mktemp("volume") / "scan.h5", SLICES)


@pytest.fixture(scope="module")
def unbroken(scan):
    imsolve.reconstruct(scan, scan.with_name("unbroken.npy"), **SETTINGS)
    return np.load(scan.with_name("unbroken.npy"))


def test_each_slice_is_in_its_place(unbroken):
    assert distance(unbroken, IMAGE * np.linspace(1, 1.5, SLICES)[:, None, None]) < 0.05


@pytest.mark.parametrize(
    ("name", "read"),
    [
        ("v.tif", tifffile.imread),
        ("v.zarr", lambda path: zarr.open(path)[:]),
        ("v.h5", lambda path: h5py.File(path)["image"][:]),
    ],
)
def test_chosen_slices_in_every_format(scan, unbroken, tmp_path, name, read):
    record = imsolve.reconstruct(scan, tmp_path / name, slices="1:20:3", quiet=True, slab=4)
    assert distance(read(tmp_path / name), unbroken[1:20:3]) < 0.04
    assert len(record["slabs"]) == 2


def test_3d_tv_leaves_no_seam(scan, tmp_path):
    for size in (4, SLICES):
        options = SETTINGS | {"slab": size, "tv": 0.3, "epochs": 60, "tv_3d": True, "slices": ":12"}
        imsolve.reconstruct(scan, tmp_path / f"{size}.npy", **options)
    imsolve.reconstruct(scan, tmp_path / "flat.npy", **options | {"tv_3d": False})
    slabs, whole, flat = (np.load(tmp_path / f"{name}.npy") for name in (4, SLICES, "flat"))
    assert distance(slabs, whole) < distance(flat, whole) / 3


@pytest.mark.slow
def test_kills_at_random_moments_lose_no_slab(scan, unbroken, tmp_path):
    out, moments, kept = tmp_path / "v.npy", random.Random(0), {}
    for _ in range(3):
        with subprocess.Popen(
            [sys.executable, "-m", "imsolve", "ct", scan, "--out", out, "--resume", *FLAGS]
        ) as process:
            wait_for(lambda: len(finished(out)) > len(kept) or process.poll() is not None)  # noqa: B023
            time.sleep(moments.uniform(0, 0.05))
            process.kill()
        if not out.exists():
            assert finished(out).items() > kept.items()
            kept = finished(out)
    assert kept
    imsolve.reconstruct(scan, out, resume=True, **SETTINGS)
    assert np.array_equal(np.load(out), unbroken)
    assert not out.with_name("v.npy.partial").exists()


@pytest.mark.filterwarnings("ignore:cannot write")
def test_a_full_disk_loses_no_slab(scan, unbroken, tmp_path, monkeypatch):
    out, sync = tmp_path / "v.npy", os.fsync

    def full_after_four(descriptor):
        if len(finished(out)) >= 4:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        sync(descriptor)

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full_after_four)
        with pytest.raises(OSError, match=r"cannot write .*v.npy.*No space"):
            imsolve.reconstruct(scan, out, **SETTINGS)
    assert (len(finished(out)), out.exists()) == (4, False)
    with pytest.raises(ValueError, match="unfinished run; go on with --resume"):
        imsolve.reconstruct(scan, out, **SETTINGS)
    with pytest.raises(ValueError, match=r"another job: its tv is 0\.005, not 1"):
        imsolve.reconstruct(scan, out, resume=True, **SETTINGS | {"tv": 1})
    solved = []
    monkeypatch.setattr(
        runner, "reconstruct_slab", lambda *task: solved.append(task) or slab.reconstruct_slab(*task)
    )
    for _ in range(2):  # The second finds nothing left to do.
        imsolve.reconstruct(scan, out, resume=True, **SETTINGS)
    assert len(solved) == SLICES // 2 - 4
    assert np.array_equal(np.load(out), unbroken)


@pytest.mark.skipif(sys.platform == "win32", reason="limits the size of files")
@pytest.mark.parametrize("name", ["v.h5", "v.tif", "v.npy"])
def test_no_room_for_the_volume_itself(scan, tmp_path, name):
    import resource

    limits, handler = resource.getrlimit(resource.RLIMIT_FSIZE), signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, limits[1]))
    try:
        with pytest.raises(OSError, match=f"cannot write .*{name}"):
            imsolve.reconstruct(scan, tmp_path / name, **SETTINGS | {"method": "fbp"})
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
    # The volume gets its length before any slab is computed, so no work is wasted.
    assert (len(finished(tmp_path / name)), (tmp_path / name).exists()) == (0, False)


def test_ctrl_c_keeps_the_image_and_resume_finishes_it(cli, scan, monkeypatch):
    def interrupt(now):
        if now.passes == 5:
            raise KeyboardInterrupt

    command = "ct", scan, "--slices", 0, *FLAGS
    cli(*command, "--out", "whole.npy")
    with monkeypatch.context() as patch:
        patch.setattr(
            "imsolve.solving.finish", lambda run, _, bar, **more: finish(run, interrupt, bar, **more)
        )
        assert "x.npy holds the image so far" in cli(*command, "--out", "x.npy", fails=True)
    assert 0 < distance(np.load("x.npy"), np.load("whole.npy")) < 0.1
    cli(*command, "--out", "x.npy", "--resume")
    assert np.array_equal(np.load("x.npy"), np.load("whole.npy"))


@pytest.mark.slow
def test_a_local_cluster(cli, scan, unbroken):
    pytest.importorskip("distributed")
    cli("ct", scan, "--out", "v.npy", "--workers", 2, *FLAGS)
    assert distance(np.load("v.npy"), unbroken) < 1e-5


@pytest.mark.slow
def test_the_run_waits_for_workers_and_keeps_within_their_memory(cli, scan, unbroken):
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "memory_limit": "2GB"}
    with distributed.LocalCluster(n_workers=0, threads_per_worker=1, **options) as cluster:
        threading.Timer(2, cluster.scale, [1]).start()
        printed = cli(
            "ct",
            scan,
            "--out",
            "v.npy",
            "--scheduler",
            cluster.scheduler_address,
            *(flag for flag in FLAGS if flag != "--quiet"),
        )
    assert "waiting for workers" in printed and "allow 1.5 GB" in printed
    assert distance(np.load("v.npy"), unbroken) < 1e-5


@pytest.mark.slow
def test_a_worker_killed_mid_run(scan, unbroken, tmp_path):
    distributed = pytest.importorskip("distributed")
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **loopback) as cluster,
        cluster.get_client() as client,
    ):
        out, victim, killed_at = tmp_path / "v.npy", min(client.run(os.getpid).values()), []

        def kill():
            wait_for(lambda: finished(out))
            os.kill(victim, getattr(signal, "SIGKILL", signal.SIGTERM))
            killed_at.append(len(finished(out)))

        killer = threading.Thread(target=kill)
        killer.start()
        imsolve.reconstruct(scan, out, scheduler=cluster.scheduler_address, **SETTINGS)
        killer.join()
        built = client.run(
            lambda: sys.modules["imsolve.scans.geometry.stack"].shared_operator.cache_info().misses,
            on_error="ignore",
        )
    assert 0 < killed_at[0] < SLICES // 2
    assert max(built.values()) == 1
    assert distance(np.load(out), unbroken) < 1e-5


@pytest.mark.parametrize("name", ["v.npy", "v.ome.tif", "v.h5", "v.zarr"])
@pytest.mark.slow
def test_a_run_that_is_cut_off_at_its_record_loses_only_the_damaged_slab(
    scan, unbroken, tmp_path, monkeypatch, name
):
    out, solved = tmp_path / name, []

    def cut_off(*arguments):
        raise OSError("cut off")

    with monkeypatch.context() as patch, pytest.raises(OSError, match="cut off"):
        patch.setattr("imsolve.files.destination.record_text", cut_off)
        imsolve.reconstruct(scan, out, **SETTINGS)
    if out.is_dir():
        (out / "c/3/0/0").write_bytes(b"damaged")
    else:
        out.write_bytes(out.read_bytes().replace(unbroken[3].tobytes(), bytes(unbroken[3].nbytes)))
    monkeypatch.setattr(
        runner, "reconstruct_slab", lambda *task: solved.append(task[2]) or slab.reconstruct_slab(*task)
    )
    with pytest.raises(ValueError, match="has been changed"):
        imsolve.reconstruct(scan, out, resume=True, **SETTINGS)
    imsolve.reconstruct(scan, out, resume=True, overwrite=True, **SETTINGS)
    readers = {
        ".npy": np.load,
        ".tif": tifffile.imread,
        ".zarr": zarr.load,
        ".h5": lambda path: h5py.File(path)["image"][:],
    }
    assert solved == [1] and np.array_equal(readers[out.suffix](out), unbroken)
