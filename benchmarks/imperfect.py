"""Imperfect scans: limited angles, and the corrections' pictures."""

from __future__ import annotations

import tempfile
import warnings
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.ndimage
import skimage
from real_scans import ROOT, matthews
from reference import public_data
from timing import table

import imsolve
from imsolve.data import head_slice
from imsolve.operators import ParallelBeam


def _image(scan: Any, folder: str, **options: Any) -> Any:
    with warnings.catch_warnings(action="ignore"):
        imsolve.reconstruct(scan, Path(folder, "x.npy"), quiet=True, **options)
    return np.load(Path(folder, "x.npy"))


def limited_angles() -> str:
    """Also draws the picture."""
    full, rows, pictures = imsolve.read_scan(public_data("htc2022/htc2022_ta_full.mat")), [], []
    known = {"support": "disc", "upper": "auto", "beam_hardening": "auto"}
    with tempfile.TemporaryDirectory() as folder:
        for stem, first, arc in (
            ("01a", 0, 90),
            ("ta_full", 0, 60),
            ("ta_full", 0, 50),
            ("ta_full", 130, 40),
            ("ta_full", 250, 30),
        ):
            views, scan = slice(2 * first, 2 * (first + arc) + 1), Path(folder, "cut.npz")
            np.savez(scan, sinogram=full.sinogram[views], angles=np.rad2deg(full.angles[views]))
            options: dict[str, Any] = {"geometry": "htc2022", "size": 512}
            if stem == "01a":
                scan, options["angles"] = (
                    public_data(f"htc2022/htc2022_01a_{part}.csv") for part in ("limited_sinogram", "angles")
                )
            images = [
                _image(scan, folder, **options, **more)
                for more in ({}, known | {"directional": False}, known)
            ]
            rows.append(
                (
                    f"{stem.removesuffix('_full')}, {arc}° from {first}°",
                    *(matthews(image, f"htc2022_{stem}_recon_fbp_seg.png") for image in images),
                )
            )
            pictures += [
                ("50°: TV", images[0]),
                ("With a disc, a bound and hardening", images[1]),
                ("And directional TV", images[2]),
            ] * (arc == 50)
    _draw("limited_angle.png", [pictures], shares_range=False)
    return table(("Scan", "TV alone", "With the three flags and plain TV", "With directional TV"), rows)


def _draw(name: str, rows: list[list[tuple[str, Any]]], shares_range: bool = True) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(2.9 * len(rows[0]), 3.0 * len(rows)), layout="constrained")
    for panels, row in zip(figure.subplots(len(rows), len(rows[0]), squeeze=False), rows, strict=True):
        for place, (panel, (title, image)) in enumerate(zip(panels, row, strict=True)):
            low, high = np.percentile(row[place | 1][1] if shares_range else image, (1, 99.8))
            panel.imshow(image, cmap="gray", vmin=low - 0.05 * (high - low), vmax=high + 0.1 * (high - low))
            panel.set_title(title, fontsize=10)
            panel.set_axis_off()
    figure.savefig(path := ROOT / "docs/images" / name, dpi=80)
    skimage.io.imsave(path, skimage.io.imread(path)[..., 0])


def corrections() -> str:
    """Each fault, on the head in a parallel beam, without and with its correction. Also draws them."""
    truth, degrees, random = 0.012 * head_slice(160), np.arange(0, 360, 1.5), np.random.default_rng(0)
    A = ParallelBeam(truth.shape, np.deg2rad(degrees), 160)
    b, flat, rows, pairs = A(truth), 5e4, [], []

    def made(folder: str, integrals: Any, flats: Any = None, **options: Any) -> Any:
        with h5py.File(scan := Path(folder, "scan.h5"), "w") as file:
            file["exchange/data"] = (
                np.random.default_rng(0).poisson(flat * np.exp(-integrals))[:, None].astype("f4")
            )
            file["exchange/data_white"] = (
                np.full((1, 1, integrals.shape[1]), flat) if flats is None else flats
            )
            file["exchange/theta"] = degrees
        return _image(scan, folder, method="fbp", **options)

    def plain(integrals: Any, size: int, offset: float = 0.0) -> Any:
        return ParallelBeam(
            (size, size), np.deg2rad(degrees), integrals.shape[1], detector_offset=offset
        ).fbp(integrals, "shepp-logan")

    sparks, flats = b.copy(), np.full((6, 1, 160), flat)
    sparks[random.integers(0, 240, 12), random.integers(20, 140, 12)] = -1.0
    flats[0], flats[1] = 0, flat * np.exp(-b[0])
    hardened, contact = 2 * b / (1 + np.sqrt(1 + 1.2 * b)), np.exp(-b)
    fringed = -np.log(contact - 1.5 * scipy.ndimage.convolve1d(contact, [1, -2, 1]))
    phase = {"paganin": 1.5 * 4 * np.pi * 1e-6 * 25 / 1.2398e-6 / 10, "energy": 25, "distance": 10}
    with tempfile.TemporaryDirectory() as folder:
        cases = {
            "Truncated views": (plain(b[:, 40:120], 80), made(folder, b[:, 40:120])),
            "Offset detector": (np.pad(plain(b[:, 60:], 100, 30), 30), made(folder, b[:, 60:])),
            "Zingers": (made(folder, sparks, zingers=False), made(folder, sparks)),
            "Bad flats": (made(folder, b, flats, bad_flats=[]), made(folder, b, flats)),
            "Beam hardening": (made(folder, hardened), made(folder, hardened, beam_hardening="auto")),
            "Phase contrast": tuple(
                1e-3 * made(folder, fringed, detector_spacing=1e-3, unit="mm", **more) for more in ({}, phase)
            ),
        }
    for name, images in cases.items():
        errors = []
        for image in images:
            side = min(len(image), 160)
            inside = np.hypot(*np.indices((side, side)) - (side - 1) / 2) < 0.46 * side
            found, expected = (
                one[(len(one) - side) // 2 :, (len(one) - side) // 2 :][:side, :side][inside]
                for one in (image, truth)
            )
            errors.append(f"{np.linalg.norm(found - expected) / np.linalg.norm(expected):.2f}")
        rows.append((name, *errors))
        pairs.append([(name, images[0]), ("corrected", images[1])])
    _draw("corrections.png", [pairs[at] + pairs[at + 1] for at in (0, 2, 4)])
    return table(("Fault", "Relative error of FBP", "Corrected"), rows)
