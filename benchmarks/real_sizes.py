"""Whole commands on scans of real size, beside the last release."""

from __future__ import annotations

import contextlib
import functools
import json
import os
import subprocess
import tempfile
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import tifffile
import torch
from large_scans import ROOT, Scanner, ct
from reference import astra_pair, public_data
from timing import race, table

from imsolve.operators import FanBeam, ParallelBeam
from imsolve.operators.tomography import fbp
from imsolve.operators.tomography.filters import ray_weights
from imsolve.operators.tomography.gridding import Spokes

RELEASE = "c178eb4"
_TIMED_BACK_PROJECTION = """
import time
from imsolve.operators.tomography import fdk
spent, add_views = [], fdk.add_views
def timed(*arguments):
    began = time.perf_counter()
    add_views(*arguments)
    spent.append(time.perf_counter() - began)
fdk.add_views = timed
"""


@contextlib.contextmanager
def _folders() -> Iterator[tuple[Path, Path]]:
    """Yield a scratch folder and the release's checkout, which may be kept in IMSOLVE_RELEASE."""
    with tempfile.TemporaryDirectory() as scratch, tempfile.TemporaryDirectory() as fresh:
        old = Path(os.environ.get("IMSOLVE_RELEASE") or fresh)
        if not (old / "imsolve").exists():
            archive = subprocess.run(["git", "archive", RELEASE], cwd=ROOT, capture_output=True, check=True)
            subprocess.run(["tar", "-x"], cwd=old, input=archive.stdout, check=True)
        yield Path(scratch), old


def _compile(scanner: Scanner, flags: str, folder: Path, *roots: Path) -> None:
    """Run a small scan, so that no timed run compiles."""
    words = scanner.write_hdf5(folder / "small.h5")
    for root in roots:
        ct(f"{words} {flags}", folder / f"small-{root.name}.npy", root)


def _record(out: Path) -> dict[str, Any]:
    return json.loads(out.with_suffix(".json").read_text())


def _finufft_seconds(spokes: Spokes) -> float:
    """Time a planned transform of the same waves at 1e-3, which takes two slices at once."""
    import finufft

    points = 2 * np.pi * spokes.places[:, :2, None] * np.fft.fftfreq(spokes.length)
    plan = finufft.Plan(1, spokes.image_shape, eps=1e-3, dtype="complex64")
    plan.setpts(*(np.ravel(axis).astype(np.float32) for axis in points.swapaxes(0, 1)))
    waves = np.exp(1j * points[:, 0].ravel()).astype(np.complex64)
    return race({"": lambda: plan.execute(waves)}, rounds=3)[""] / 2


def fourier() -> str:
    """Time both forms of FBP and Algotom's on exact chords through discs."""
    from algotom.rec import reconstruction as algotom

    rows: list[tuple[Any, ...]] = []
    for scanner in (
        Scanner(1, 512, 720, offset=0),
        Scanner(1, 2048, 1801, offset=0),
        Scanner(1, 2048, 3000, 4000, 0),
    ):
        side, angles, far = scanner.bins, np.deg2rad(scanner.degrees), scanner.distance
        b = torch.stack([scanner.integrals(degrees) for degrees in scanner.degrees], 1)
        A = ParallelBeam(side, angles, side) if far is None else FanBeam(side, angles, side, 2, far, 2 * far)
        arguments = A.geometry, ray_weights(A.geometry)
        known = {"center": (side - 1) / 2, "angles": angles, "filter_name": None, "apply_log": False}
        forms: dict[str, tuple[Any, int]] = {
            "Fourier form": (functools.partial(fbp.fourier_form, *arguments, b.expand(8, -1, -1), "ramp"), 8),
            "Direct form": (functools.partial(fbp.direct_form, *arguments, b, "ramp"), 1),
        }
        if far is None:
            forms["Algotom's FBP"] = (
                functools.partial(algotom.fbp_reconstruction, b[0].numpy(), gpu=False, **known),
                1,
            )
            forms["Algotom's DFI"] = functools.partial(algotom.dfi_reconstruction, b[0].numpy(), **known), 1
        images = {
            name: np.reshape(np.asarray(run()), (-1, side, side))[0] for name, (run, _) in forms.items()
        }
        seconds = race({name: run for name, (run, _) in forms.items()}, rounds=1, warm_up=False)
        for name, image in images.items():
            # Algotom has a scale of its own, which is fitted.
            scale = np.vdot(image, scanner.truth(0)) / np.vdot(image, image) if "Algotom" in name else 1
            each = seconds[name] / forms[name][1]
            scan = f"{'Parallel' if far is None else 'Fan'}, {side} bins, {scanner.views} views"
            rows.append(
                (scan, name, each, 8 * each / seconds["Fourier form"], scanner.error(scale * image, 0))
            )
        if far is None:
            alone = _finufft_seconds(Spokes.of(A.geometry))
            rows.append((scan, "finufft's transform alone", alone, 8 * alone / seconds["Fourier form"], ""))
    return table(("Scan", "Method", "Seconds a slice", "Over the Fourier form", "Error"), rows)


def beamline() -> str:
    """From HDF5 counts of 1801 views and 2048 bins to a TIFF, by FBP with the default corrections."""
    rows: list[tuple[Any, ...]] = []
    pair = {"pair": astra_pair()}
    with _folders() as (folder, old):
        _compile(Scanner(16, 600, 720), "--method fbp", folder, old, ROOT)
        for name, root, depths in ((RELEASE, old, (8, 32)), ("Now", ROOT, (32, 320))):
            before = None
            for depth in depths:
                scanner, out = Scanner(depth, 2048, 1801), folder / f"{name}.tif"
                words = scanner.write_hdf5(folder / "scan.h5")
                unit = race(pair)["pair"]
                seconds, gigabytes, _ = ct(f"{words} --method fbp", out, root)
                pairs = 2 * seconds / (unit + race(pair)["pair"])
                further = "" if before is None else (pairs - before) / (depths[1] - depths[0])
                error = scanner.error(tifffile.memmap(out, mode="r")[depth // 2], depth // 2)
                rows.append((name, depth, seconds, pairs, further, gigabytes, error))
                before = pairs
    return table(
        ("Version", "Slices", "Seconds", "ASTRA pairs", "For each further slice", "Peak GB", "Error"), rows
    )


def walnut() -> str:
    """The README's command: 256³ from 61 views. PSNR is against FDK of all 241."""
    words, rows = f"{public_data('cone/walnut.npz')} --geometry walnut_cone", []
    with _folders() as (folder, old):
        for method in ("fbp", "tv"):
            _compile(Scanner(40, 40, 60, 150), f"--method {method}", folder, old, ROOT)
        ct(f"{words} --method fbp", out := folder / "x.npy")
        every = np.load(out)
        for name, method, rounds in (("FDK", "fbp", 3), ("TV", "tv", 1)):
            seconds: dict[Path, list[float]] = {old: [], ROOT: []}
            scores = {}
            for root in (old, ROOT) * rounds:
                out = folder / f"{root.name}.npy"
                seconds[root].append(ct(f"{words} --view-step 4 --method {method}", out, root)[0])
                scores[root] = float(10 * np.log10(every.max() ** 2 / np.mean((np.load(out) - every) ** 2)))
            then, now = (float(np.median(times)) for times in seconds.values())
            rows.append((name, then, now, then / now, *(f"{score:.2f}" for score in scores.values())))
    return table(("Method", f"{RELEASE}, s", "Now, s", "Times as fast", "dB then", "dB now"), rows)


def laboratory() -> str:
    """FDK of 1024³ from 720 TIFF files."""
    scanner, rows = Scanner(1024, 1024, 720, 3072), []
    with _folders() as (folder, old):
        _compile(Scanner(40, 40, 60, 150), "--method fbp", folder, old, ROOT)
        words = f"{scanner.write_tiffs(folder / 'views')} --method fbp"
        for name, root in (("Now", ROOT), (RELEASE, old)):
            out = folder / f"{root.name}.npy"
            seconds, gigabytes, printed = ct(words, out, root, _TIMED_BACK_PROJECTION, "print(sum(spent))")
            error = scanner.error(np.load(out, mmap_mode="r")[512], 512)
            rows.append((name, seconds, f"{float(printed) / seconds:.0%}", gigabytes, error))
            out.unlink()
    return table(("Version", "Seconds", "In back projection", "Peak GB", "Error"), rows)


def _watched(words: str, out: Path) -> tuple[float, float, float]:
    """Return a command's seconds, and its peak GB of memory and of disk, with those of its workers."""
    peaks, done = np.zeros(2), threading.Event()

    def watch() -> None:
        while not done.wait(0.5):
            with contextlib.suppress(psutil.Error, OSError):
                # Processes share the libraries' pages, so each counts its part of those.
                memory = sum(one.memory_full_info().pss for one in psutil.Process().children(recursive=True))
                disk = sum(
                    512 * file.stat().st_blocks for file in out.parent.glob(f"{out.name}.partial/**/*")
                )
                np.maximum(peaks, (memory / 1e9, disk / 1e9), out=peaks)

    (watcher := threading.Thread(target=watch)).start()
    try:
        seconds, gigabytes, _ = ct(words, out)
    finally:
        done.set()
        watcher.join()
    return seconds, max(gigabytes, float(peaks[0])), float(peaks[1])


def beyond_memory() -> str:
    """Three passes of TV on 400³ from 360 views, in a cone of 27° half-angle, at a given weight."""
    scanner = Scanner(400, 400, 360, 200 / np.tan(np.deg2rad(27)))
    rows: list[list[Any]] = []
    cases = {
        "In memory": "--memory-limit 16",
        "Under 1.5 GB": "--memory-limit 1.5",
        "On two workers": "--workers 2",
    }
    with _folders() as (folder, _):
        _compile(Scanner(40, 40, 60, 150), "--memory-limit 0.006", folder, ROOT)
        words = f"{scanner.write_hdf5(folder / 'scan.h5')} --tv 0.1 --epochs 3"
        for number, (name, flags) in enumerate(cases.items()):
            seconds, memory, disk = _watched(f"{words} {flags}", out := folder / f"{number}.npy")
            rows.append([name, seconds, seconds / (rows[0][1] if rows else seconds), memory, disk])
            whole, volume = np.load(folder / "0.npy"), np.load(out)
            rows[-1] += [
                float(np.linalg.norm(volume - whole) / np.linalg.norm(whole)),
                scanner.error(volume[200], 200),
            ]
    header = "Run", "Seconds", "Over the first", "Peak GB", "Disk GB", "Off the first by", "Error"
    return table(header, rows)


def largest() -> str:
    """One pass of TV on 1024³ from 60 views under 4 GB, at a given weight."""
    scanner = Scanner(1024, 1024, 60, 6000)
    with tempfile.TemporaryDirectory() as folder:
        words, out = scanner.write_hdf5(Path(folder, "scan.h5")), Path(folder, "x.npy")
        row = _watched(f"{words} --tv 0.1 --epochs 1 --memory-limit 4", out)
        error = scanner.error(np.load(out, mmap_mode="r")[512], 512)
        solving = _record(out)["slabs"][0]["seconds"]
    return table(
        ("Seconds", "Peak GB", "Disk GB", "Seconds in the solver", "Error"), [(*row, solving, error)]
    )
