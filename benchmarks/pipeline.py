"""The scan pipeline from a file to a volume: on other paths than a circle, and with each prior."""

from __future__ import annotations

import importlib
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import skimage
from timing import table
from tv_weight import SIZE, objects

import imsolve
from imsolve.cli.main import main
from imsolve.operators import ConeBeam, ParallelBeam
from imsolve.priors import TV, NonNegative

sys.path.insert(0, str(Path(__file__).resolve().parent.parent / "tests"))

#: Each part is (centre, half-axes, attenuation), for a field of 64.
_BODY = [
    ((0, 0, 0), (27, 23, 25), 0.02),
    ((-8, 7, 10), (9, 6, 7), 0.025),
    ((11, -5, -8), (5, 7, 6), -0.012),
    ((2, 13, -2), (4, 4, 4), 0.04),
]
_PRIORS = ("tv", "huber", "tgv", "wavelet", "bm3d")


def _error(image: Any, truth: Any) -> float:
    return float(np.linalg.norm(image - truth) / np.linalg.norm(truth))


def _scaled(parts: list[Any], factor: float) -> list[Any]:
    return [(factor * np.array(at), factor * np.array(axes), value / factor) for at, axes, value in parts]


def _command(command: str, *words: object) -> float:
    """Run the command with the tests' scanner, and return its seconds."""
    lengths = importlib.import_module("paths").LENGTHS
    flags = [f"--{key.replace('_', '-')}={value}" for key, value in lengths.items()]
    began = time.perf_counter()
    if main([command, *map(str, words), *flags, "--quiet", "--overwrite"]):
        raise RuntimeError(f"imsolve {command} failed")
    return time.perf_counter() - began


def paths() -> str:
    made = importlib.import_module("paths")
    turns, one_turn = np.arange(0, 4 * 360, 4.0), np.arange(0, 360, 4.0)
    plate, small = _scaled(made.PLATE, 1.6), _scaled(_BODY, 40 / 64)
    cases = [
        ("Helix", _BODY, made.helix(turns, 18), turns, (20, 64), ("--pitch", 18)),
        ("Helix, on a coarse grid", small, made.helix(turns, 12), turns, (14, 40), ("--pitch", 12)),
        ("One circle, on that grid", small, made.helix(one_turn, 0), one_turn, (40, 40), ()),
        (
            "Laminography at 30°",
            plate,
            made.laminography(one_turn, 30),
            one_turn,
            (48, 64),
            ("--lamino-angle", 30, "--depth", 20),
        ),
    ]
    rows = []
    for name, parts, vectors, degrees, detector, flags in cases:
        with tempfile.TemporaryDirectory() as folder:
            scan, out = (
                made.write_scan(Path(folder, "s.h5"), parts, vectors, degrees, detector),
                Path(folder, "x.npy"),
            )
            _command("ct", scan, "--out", out, *flags)
            image = np.load(out)
        truth = made.filled(image.shape, parts)
        counts = made.noisy(made.along(parts, vectors, detector), made.PHOTONS)
        b = -np.log(counts / made.PHOTONS).astype(np.float32)
        path = [[TV(weight), NonNegative()] for weight in (0.3, 0.1, 0.03, 0.01)]
        runs = imsolve.solve_path(ConeBeam.from_vectors(image.shape, vectors, detector), b, path, epochs=40)
        errors = _error(image, truth), min(_error(run.x, truth) for run in runs)
        rows.append(
            (name, " × ".join(map(str, image.shape)), len(degrees), *(f"{one:.3f}" for one in errors))
        )
    return table(("Path", "Volume", "Views", "Error of the command", "`solve`, at its best weight"), rows)


def priors() -> str:
    degrees, photons = np.linspace(0, 180, 60, endpoint=False), 3e3
    fine_scanner = ParallelBeam((2 * SIZE, 2 * SIZE), np.deg2rad(degrees), SIZE, 1.0, 0.5)
    known = {"beam": "parallel", "angles": degrees, "flat": photons, "centre": (SIZE - 1) / 2, "quiet": True}
    rows = []
    for name, fine in list(objects().items())[::2]:
        fine = fine * 3 / fine_scanner(fine).max()
        counts = np.random.default_rng(0).poisson(photons * np.exp(-fine_scanner(fine)))
        truth = skimage.transform.downscale_local_mean(fine, 2)

        def score(counts: Any = counts, truth: Any = truth, **options: Any) -> tuple[float, Any]:
            with tempfile.TemporaryDirectory() as folder:
                record = imsolve.reconstruct(counts, Path(folder, "x.npy"), **known, **options)  # type: ignore[arg-type]
                return -20 * np.log10(_error(np.load(Path(folder, "x.npy")), truth)), record["settings"]["tv"]

        cells = []
        for prior in _PRIORS:
            found, weight = score(prior=prior)
            best = max(found, *(score(prior=prior, tv=factor * weight)[0] for factor in (0.5, 2)))
            cells.append(f"{found:.1f} ({best - found:.1f})")
        rows.append((name.split(",")[0], f"{score(method='fbp')[0]:.1f}", *cells))
    return table(("Object", "FBP", *(f"`{prior}`" for prior in _PRIORS)), rows)


def sweeps() -> str:
    made = importlib.import_module("paths")
    degrees, rows = np.arange(0, 360, 2.0), []
    with tempfile.TemporaryDirectory() as folder:
        scan = made.write_scan(
            Path(folder, "s.h5"), _scaled(_BODY, 2), made.helix(degrees, 0), degrees, (128, 128)
        )
        for method, *varied in (
            ("fbp", "--tilt", -1, 0, 1),
            ("fbp", "--beam-hardening", 0, 0.1, 0.2),
            ("fbp", "--stripe-strength", 1, 2, 4),
            ("tv", "--tv", 0.03, 0.1, 0.3),
        ):
            volume = "ct", scan, "--out", Path(folder, "x.npy"), "--method", method, varied[0], varied[2]
            sheet = "sweep", scan, "--out", Path(folder, "sheet.png"), "--method", method, *varied
            times = [min(_command(*words) for _ in range(2)) for words in (sheet, volume)]  # type: ignore[arg-type]
            rows.append((f"`--method {method} {' '.join(map(str, varied))}`", times[0] / times[1]))
    return table(("Sweep of a 128³ cone scan", "Its time, over one volume's"), rows)
