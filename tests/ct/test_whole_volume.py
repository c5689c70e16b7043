"""TV with the solver's state by slabs, on disk or on workers, against the same run in memory."""

import contextlib
import json
import os
import shutil
import signal
from types import SimpleNamespace

import numpy as np
import paths
import pytest
from ellipsoids import BALLS, DETECTOR, PITCH, SOURCE, noisy, projections
from oracles import distance
from simulated_device import SimulatedDevice

import imsolve
from imsolve.ct.survey import axis as estimate_axis
from imsolve.operators import large
from imsolve.run.slabwise import saving
from imsolve.run.slabwise.solver import SlabwiseSolver

pytestmark = pytest.mark.filterwarnings("ignore:the memory limit", "ignore:the object is wider")
DEGREES = np.arange(0, 360, 10.0)
KNOWN = {"source_origin": SOURCE, "source_detector": DETECTOR, "detector_spacing": PITCH, "quiet": True}
KNOWN |= {"angles": DEGREES, "flat": 2e4, "centre": 19.5, "tilt": 0, "sense": "stated", "view_axis": 0}
KNOWN |= {"tv": 0.02}
SMALL = 0.0033  # GB, in which a volume of 32 x 40 x 40 takes several slabs.


@pytest.fixture(scope="module")
def scan(tmp_path_factory):
    """A long object, with a dead pixel."""
    counts = noisy(
        projections([((0, 0, 0), (16, 15, 1e4), 0.02), *BALLS[1:]], np.deg2rad(DEGREES), (32, 40)), 2e4
    )
    counts[:, 9, 14] = 0
    np.save(path := tmp_path_factory.mktemp("cone") / "scan.npy", counts)
    return path


def run(scan, out, **options):
    record = imsolve.reconstruct(scan, out, **KNOWN | options)
    return np.load(out), record


@pytest.fixture(scope="module")
def in_memory(scan, tmp_path_factory):
    return run(scan, tmp_path_factory.mktemp("whole") / "x.npy", epochs=6, tol=0)[0]


def check_same(whole, by_slabs):
    (expected, one), (found, other) = whole, by_slabs
    assert not one["settings"]["slabwise"] and "on disk" in other["slabs"][0]["reason"]
    assert distance(found, expected) < 1e-4
    for key in ("status", "passes", "masked_rays", "zingers"):
        assert one["slabs"][0][key] == other["slabs"][0][key]


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"tv": 1.0, "epochs": 10},  # The prior takes more steps than a halo allows.
        pytest.param({"tv": 0, "epochs": 5, "weighted": False}, marks=pytest.mark.slow),
        pytest.param({"non_negative": False, "upper": 0.03, "subsets": 4, "seed": 3}, marks=pytest.mark.slow),
        pytest.param({"roi": "5:30,8:20", "slices": "3:29", "tilt": 1.5, "size": 36}, marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_the_volume_and_its_passes_are_those_in_memory(scan, tmp_path, options):
    check_same(*(run(scan, tmp_path / "x.npy", memory_limit=limit, **options) for limit in (8, SMALL)))
    assert sorted(path.name for path in tmp_path.iterdir()) == ["x.json", "x.npy", "x_preview.png"]


def test_so_they_are_where_the_steps_are_tuned_on_samples(scan, tmp_path, monkeypatch):
    monkeypatch.setattr(large, "LARGE", 2**15)
    check_same(*(run(scan, tmp_path / "x.npy", memory_limit=limit, epochs=9) for limit in (8, SMALL)))


@pytest.mark.slow
def test_so_they_are_on_a_helix(tmp_path):
    degrees = np.arange(0, 3 * 360, 12.0)
    body = [((0, 0, 0), (16, 15, 40), 0.02), ((4, -3, 2), (5, 4, 4), 0.02)]
    scan = paths.write_scan(tmp_path / "s.h5", body, paths.helix(degrees, 12), degrees, (14, 40))
    known = paths.LENGTHS | {"pitch": 12, "tv": 0.02, "epochs": 8, "quiet": True}
    records = [
        imsolve.reconstruct(scan, tmp_path / f"{limit}.npy", memory_limit=limit, **known)
        for limit in (8, SMALL)
    ]
    check_same(*zip((np.load(tmp_path / f"{limit}.npy") for limit in (8, SMALL)), records, strict=True))


@pytest.mark.slow
def test_slabs_stream_through_a_device(scan, in_memory, tmp_path):
    with SimulatedDevice(copies=True) as device:
        found, record = run(
            scan, tmp_path / "x.npy", memory_limit=SMALL, epochs=6, tol=0, device="meta", subsets=3
        )
    assert record["settings"]["slabwise"] and device.waits > 100
    assert distance(found, run(scan, tmp_path / "y.npy", epochs=6, tol=0, subsets=3)[0]) < 1e-3


@contextlib.contextmanager
def at_each_block(monkeypatch, action):
    """Save after every pass, and call `action` with the passes that are done, after every block."""
    advance = SlabwiseSolver.advance
    with monkeypatch.context() as patch:
        patch.setattr(saving, "_PATIENCE", 0)
        patch.setattr(
            SlabwiseSolver,
            "advance",
            lambda self, _: advance(self, lambda share: action(self.numbers.epoch + share)),
        )
        yield


def stop_in_the_fourth_pass(passes):
    if passes > 3.5:
        raise KeyboardInterrupt


@pytest.mark.parametrize("is_damaged", [False, True])
def test_a_run_goes_on_from_its_checkpoint_under_another_limit(
    scan, in_memory, tmp_path, monkeypatch, is_damaged
):
    out, options, seen = tmp_path / "x.npy", {"epochs": 6, "tol": 0}, []
    with (
        at_each_block(monkeypatch, stop_in_the_fourth_pass),
        pytest.raises(KeyboardInterrupt, match="resume"),
    ):
        run(scan, out, memory_limit=SMALL, **options)
    with pytest.raises(ValueError, match="unfinished run"):
        run(scan, out, **options)
    (saved,) = tmp_path.glob("x.npy.partial/state/saved-*")
    if is_damaged:
        os.truncate(saved / "variables", 1000)
    with at_each_block(monkeypatch, seen.append):
        assert distance(run(scan, out, resume=True, **options)[0], in_memory) < 1e-4
    assert int(seen[0]) == (0 if is_damaged else 3)


def test_with_no_room_on_the_disk_the_refusal_says_how_much_is_needed(scan, tmp_path, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda folder: SimpleNamespace(free=1e6))
    with pytest.raises(MemoryError, match=r"a disk with 0\.00\d+ GB to spare"):
        run(scan, tmp_path / "x.npy", memory_limit=0.002)


def test_info_gives_the_disk_and_the_time(cli, scan):
    flags = "--source-origin", SOURCE, "--source-detector", DETECTOR, "--detector-spacing", PITCH
    command = "info", scan, *flags, "--arc", 0, 350, "--view-axis", 0, "--memory-limit", SMALL
    facts = json.loads(cli(*command, "--json"))["runs"]["tv"]
    assert facts["fits"] and 48 * 32 * 40 * 40 < 1e9 * facts["state_on_disk_gb"] < 100 * 32 * 40 * 40
    assert "GB of disk for the solver's state, and roughly" in cli(*command)


@pytest.mark.slow
def test_workers_hold_the_volume_and_one_may_be_killed(scan, in_memory, tmp_path, monkeypatch):
    distributed = pytest.importorskip("distributed")
    loopback, seen = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}, []
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **loopback) as cluster,
        cluster.get_client() as client,
    ):
        victims = [min(client.run(os.getpid).values())]

        def kill_once(passes):
            seen.append(passes)
            if passes > 3.2 and victims:
                os.kill(victims.pop(), getattr(signal, "SIGKILL", signal.SIGTERM))

        with at_each_block(monkeypatch, kill_once):
            found, record = run(
                scan, tmp_path / "x.npy", scheduler=cluster.scheduler_address, epochs=6, tol=0
            )
    assert not victims and "in memory" in record["slabs"][0]["reason"]
    assert distance(found, in_memory) < 1e-4
    assert sum(passes <= 3 for passes in seen) == len({passes for passes in seen if passes <= 3})


def test_the_search_for_the_axis_is_binned_alike_under_any_usual_limit():
    sources = (SimpleNamespace(bins=400, spare_bytes=spare) for spare in (0.62e9, 7e9, 100e9))
    assert len({estimate_axis._binning_for(source, 400, 180) for source in sources}) == 1
