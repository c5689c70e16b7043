"""`imsolve ct` on cone-beam scans: the measured walnut, a volume beyond the memory limit, and calibration."""

from __future__ import annotations

import json
import sys
import tempfile
import time

import numpy as np
import PIL.Image
from real_scans import ROOT, command
from reference import distance, public_data
from timing import table

from imsolve.scans import find_axis

sys.path.insert(0, str(ROOT / "tests"))  # The exact projections are the tests'.


def walnut() -> str:
    """Also draws the README's picture."""
    rows, strips = [], []
    with tempfile.TemporaryDirectory() as folder:
        flags = public_data("cone/walnut.npz"), folder, "--geometry", "walnut_cone"
        whole = every = np.load(command(*flags, "--method", "fbp")[2])
        for name, more in {"FDK": ("--method", "fbp"), "TV": (), "TV in 4 slabs": ("--slab", 64)}.items():
            seconds, gigabytes, out = command(*flags, "--view-step", 4, *more)
            volume, slabs = np.load(out), json.loads(out.with_suffix(".json").read_text())["slabs"]
            whole = volume if name != "TV in 4 slabs" else whole
            psnr = 10 * np.log10(every.max() ** 2 / np.mean((volume - every) ** 2))
            apart = "" if whole is volume else f"{distance(volume, whole):.2%}"
            rows.append(
                (
                    name,
                    seconds,
                    gigabytes,
                    int(max(slab.get("passes", 0) for slab in slabs)) or "",
                    float(psnr),
                    apart,
                )
            )
            strips.append(np.hstack([volume[128], volume[:, 128], volume[:, :, 128]]))
    picture = np.interp(np.vstack(strips[:2]), (0, np.percentile(strips[1], 99.5)), (0, 255))
    PIL.Image.fromarray(picture.round().astype(np.uint8)).save(
        ROOT / "docs/images/walnut_volume.png", optimize=True
    )
    return table(
        ("256³ from 61 views", "Seconds", "Peak GB", "Passes", "dB against FDK of all 241", "From the whole"),
        rows,
    )


def calibration() -> str:
    from ellipsoids import PITCH, misaligned

    rows = []
    for beam, arc, views in (
        ("cone", 360, 120),
        ("cone", 205, 90),
        ("parallel", 180, 120),
        ("fan", 360, 120),
        ("fan", 210, 120),
    ):
        for kinds in (("balls", "body", "long"), ("wide",)):
            errors, senses, seconds = [], 0, 0.0
            for seed in range(12):
                scan, (offset, tilt, sense) = misaligned(
                    beam, arc, views, kinds[seed % len(kinds)], 100 + seed, 160
                )
                began, axis = time.perf_counter(), find_axis(scan)
                seconds += time.perf_counter() - began
                errors.append((abs((axis.offset or 0) / PITCH - offset), abs((axis.tilt or 0) - tilt)))
                senses += axis.is_reversed == (sense < 0)
            worst = np.max(errors, 0)
            rows.append(
                (
                    f"{beam}, {arc}°",
                    "no" if len(kinds) == 1 else "yes",
                    f"{worst[0]:.2f}",
                    "" if beam == "fan" else f"{worst[1]:.2f}",
                    "" if beam == "parallel" else f"{senses} of 12",
                    seconds / 12,
                )
            )
    return table(
        ("Scan", "Air at the sides", "Worst offset, pixels", "Worst tilt, degrees", "Sense right", "Seconds"),
        rows,
    )
