"""`imsolve ct` as a whole command: on the public scans, and on volumes of growing size."""

from __future__ import annotations

import functools
import json
import tempfile
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import PIL.Image
import skimage
from reference import public_data
from timing import in_new_process, race, table

import imsolve
from imsolve.data import head_slice
from imsolve.operators import ParallelBeam

ROOT = Path(__file__).parent.parent


def command(scan: Path, folder: str, *flags: Any, out: str = "x.npy") -> tuple[float, float, Path]:
    words = ["ct", str(scan), "--out", str(Path(folder, out)), "--quiet", *map(str, flags)]
    return *in_new_process(f"from imsolve.cli.main import main\nassert main({words}) == 0")[:2], Path(
        folder, out
    )


def matthews(image: Any, segmentation: str) -> str:
    expected, image = skimage.io.imread(public_data(f"htc2022/{segmentation}"), as_gray=True), image.clip(0)
    found = image > skimage.filters.threshold_otsu(image)
    return f"{np.corrcoef(found.ravel(), (expected > expected.max() / 2).ravel())[0, 1]:.3f}"


def htc() -> str:
    cases: dict[str, Any] = {
        "ta, every 20th view": ("htc2022_ta_full.mat", "ta_full", "--view-step", 20),
        "ta, all 721 views": ("htc2022_ta_full.mat", "ta_full"),
    }
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for name, (file, stem, *flags) in cases.items():
            scan, segmentation = public_data(f"htc2022/{file}"), f"htc2022_{stem}_recon_fbp_seg.png"
            fbp = np.load(command(scan, folder, *flags, "--size", 512, "--method", "fbp")[2])
            seconds, gigabytes, out = command(scan, folder, *flags, "--size", 512)
            image = np.load(out)
            acrylic = f"{np.median(image[image > skimage.filters.threshold_otsu(image)]):.4f}"
            rows.append(
                (
                    name,
                    matthews(image, segmentation),
                    matthews(fbp, segmentation),
                    acrylic,
                    seconds,
                    gigabytes,
                )
            )
    return table(
        ("HTC 2022 scan", "Matthews, TV", "Matthews, FBP", "Acrylic, /mm", "Seconds", "Peak GB"), rows
    )


def walnut() -> str:
    """Also draws the manual's picture."""
    scan = public_data("walnut/walnut_sinogram.png")
    with tempfile.TemporaryDirectory() as folder:
        fbp = np.load(command(scan, folder, "--geometry", "walnut", "--method", "fbp")[2])
        seconds, _, out = command(scan, folder, "--geometry", "walnut")
        tv, offset = (
            np.load(out),
            json.loads(out.with_suffix(".json").read_text())["geometry"]["detector_offset"],
        )
        tooth_seconds, _, out = command(public_data("beamline/tooth.h5"), folder)
        axis = 319.5 - json.loads(out.with_suffix(".json").read_text())["geometry"]["detector_offset"]
    pair = np.interp(np.hstack([fbp, tv]), (0, np.percentile(tv, 99.9)), (0, 255))
    PIL.Image.fromarray(pair.round().astype(np.uint8)).save(ROOT / "docs/images/walnut.png")
    rows = [
        ("Walnut", f"offset {offset:+.3f} mm", "+0.27 mm", seconds),
        ("Tooth, 2 slices", f"axis at bin {axis:.2f}", "near 295", tooth_seconds),
    ]
    return table(("Scan", "Found", "Published", "Seconds for the command"), rows)


def weight_cost() -> str:
    with tempfile.TemporaryDirectory() as folder:
        scan, out = public_data("beamline/tooth.h5"), Path(folder, "x.npy")
        weight = imsolve.reconstruct(scan, out, quiet=True)["settings"]["tv"]
        runs = {
            str(tv): functools.partial(imsolve.reconstruct, scan, out, quiet=True, tv=tv)
            for tv in ("auto", weight)
        }
        found, given = race(runs, rounds=3, warm_up=False).values()
    return table(
        ("Scan", "`--tv auto`, s", "With that weight given, s", "Ratio"),
        [("Tooth", found, given, found / given)],
    )


def volumes() -> str:
    random, rows = np.random.default_rng(0), []
    angles = np.linspace(0, 179.3, 180)
    expected = 2e4 * np.exp(-0.02 * ParallelBeam((192, 192), np.deg2rad(angles), 192)(head_slice(192)))
    with tempfile.TemporaryDirectory() as folder:
        for slices in (32, 320):
            with h5py.File(scan := Path(folder, f"{slices}.h5"), "w") as file:
                file["exchange/data"] = random.poisson(expected[:, None], (180, slices, 192)).astype(
                    np.uint16
                )
                file["exchange/data_white"], file["exchange/theta"] = np.full((1, slices, 192), 2e4), angles
            rows.append((slices, *command(scan, folder, out=f"volume{slices}.h5")[:2]))
    ratios = [more / fewer for fewer, more in zip(*rows, strict=True)]
    return table(("Slices of 192², 180 views", "Seconds", "Peak GB"), [*rows, ("Ratio", *ratios[1:])])
