"""Whole commands on scans of real size."""

from __future__ import annotations

import contextlib
import functools
import json
import tempfile
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import tifffile
import torch
from large_scans import Scanner, ct
from reference import astra_pair
from timing import race, table

from imsolve.operators import FanBeam, ParallelBeam
from imsolve.operators.tomography import fbp
from imsolve.operators.tomography.filters import ray_weights
from imsolve.operators.tomography.gridding import Spokes


@contextlib.contextmanager
def _scratch() -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        yield Path(folder)


def _compile(scanner: Scanner, flags: str, folder: Path) -> None:
    """Run a small scan, so that no timed run compiles."""
    ct(f"{scanner.write_hdf5(folder / 'small.h5')} {flags}", folder / "small.npy")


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
    with _scratch() as folder:
        _compile(Scanner(16, 600, 720), "--method fbp", folder)
        for depth in (32, 320):
            scanner, out = Scanner(depth, 2048, 1801), folder / "volume.tif"
            words = scanner.write_hdf5(folder / "scan.h5")
            unit = race(pair)["pair"]
            seconds, gigabytes, _ = ct(f"{words} --method fbp", out)
            pairs = 2 * seconds / (unit + race(pair)["pair"])
            further = (pairs - rows[0][2]) / (depth - rows[0][0]) if rows else ""
            error = scanner.error(tifffile.memmap(out, mode="r")[depth // 2], depth // 2)
            rows.append((depth, seconds, pairs, further, gigabytes, error))
    return table(("Slices", "Seconds", "ASTRA pairs", "For each further slice", "Peak GB", "Error"), rows)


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
    with _scratch() as folder:
        _compile(Scanner(40, 40, 60, 150), "--memory-limit 0.006", folder)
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
