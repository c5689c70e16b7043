"""A facility's night: a batch of scans, and the conversion of a large volume."""

from __future__ import annotations

import csv
import shlex
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from large_scans import Scanner
from timing import in_new_process, table

import imsolve
from imsolve.files.volume_formats.registry import open_volume, write_volume
from imsolve.files.volumes import Grid, Layout

_CONVERSIONS = (
    "big.tif",
    "big.nii --dtype uint16",
    "big.nrrd",
    "big.dcm",
    "big.raw --dtype uint8",
    "big.ome.zarr --dtype uint16",
    "slice_%04d.tif",
)


def conversion() -> str:
    """Convert 1024³ of float32, and read the last slice back."""
    image = Scanner(1024, 1024, 1).truth(512).astype(np.float32)
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        source = Path(folder, "volume.h5")
        slices = (image * np.float32(1 - level / 4096) for level in range(1024))
        write_volume(source, Layout(Grid((1024,) * 3, 0.02, 0.02, "mm")), slices)
        for words in _CONVERSIONS:
            name, *flags = words.split()
            (out := Path(folder, "out", name)).parent.mkdir()
            arguments = ["convert", str(source), "--out", str(out), "--quiet", *flags]
            code = f"from imsolve.cli.main import main\nassert main({arguments!r}) == 0"
            seconds, gigabytes, _ = in_new_process(code)
            with open_volume(out) as volume:
                error = np.abs(volume.values(1023) - image * (1 - 1023 / 4096)).max() / image.max()
            rows.append((f"`{words}`", seconds, gigabytes, float(error)))
            shutil.rmtree(out.parent)
    return table(("Output", "Seconds", "Peak GB", "Largest error, over the largest value"), rows)


def batch() -> str:
    """Run 20 scans by TV. One is damaged, and the command is killed during another and then resumed."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        scans = [folder / f"scan{number:02d}.h5" for number in range(20)]
        for number, scan in enumerate(scans):
            Scanner(16, 192, 180, offset=number / 4 - 2).write_hdf5(scan)
        scans[4].write_bytes(scans[4].read_bytes()[:100_000])
        sound = [scan for scan in scans if scan != scans[4]]
        imsolve.reconstruct(scans[0], folder / "warm.npy", quiet=True)
        began = time.perf_counter()
        for scan in sound:
            imsolve.reconstruct(scan, scan.with_suffix(".npy"), quiet=True)
        warm = time.perf_counter() - began

        words = shlex.split(f"--quiet --resume --out {shlex.quote(name)}/out/{{name}}.npy")
        command = [sys.executable, "-m", "imsolve", "ct", *map(str, scans), *words]
        began = time.perf_counter()
        with subprocess.Popen(command) as first:
            while first.poll() is None and not (folder / "out/scan10.npy.partial/slab-0.npz").exists():
                time.sleep(0.02)
            first.kill()
        status = subprocess.run(command).returncode
        seconds = time.perf_counter() - began
        with open(folder / "out/summary.csv", newline="") as opened:
            failed = [row["name"] for row in csv.DictReader(opened) if row["status"] == "failed"]
        alone = [np.load(scan.with_suffix(".npy")) for scan in sound]
        same = sum(
            np.array_equal(one, np.load(folder / f"out/{scan.stem}.npy"))
            for one, scan in zip(alone, sound, strict=True)
        )
    header = (
        "Warm runs, s",
        "Both commands, s",
        "Ratio",
        "Volumes equal to the warm runs'",
        "Failed",
        "Exit status",
    )
    return table(
        header, [(warm, seconds, seconds / warm, f"{same} of {len(sound)}", " ".join(failed), status)]
    )
