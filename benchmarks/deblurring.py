"""The blur against PyLops, Acc-PD-SGD against FISTA, and the memory of a large photograph."""

from __future__ import annotations

from typing import Any

import numpy as np
import pylops
import torch
from calibrate_deblurring import blurred, psnr
from projection import pair
from reference import public_data
from timing import in_new_process, race, table

import imsolve
from imsolve.data import photograph
from imsolve.operators import SpaceVaryingBlur
from imsolve.priors import TV
from imsolve.solvers import FISTA

_LARGE = """
import numpy as np, skimage, tifffile, tempfile, os
from imsolve.cli.main import main
with tempfile.TemporaryDirectory() as folder:
    image, psfs, out = (os.path.join(folder, name) for name in ("image.tif", "psfs.npy", "out.tif"))
    tifffile.imwrite(image, np.tile(skimage.data.astronaut(), (6, 8, 1))[:3000, :4000])
    np.save(psfs, np.random.default_rng(0).random((5, 7, 31, 31)))
    assert main(["deblur", image, "--out", out, "--psfs", psfs, "--epochs", "5", "--quiet"]) == 0
"""


def operator() -> str:
    rows, x, centres = [], photograph(512), np.arange(4) * 128 + 64
    for side in (5, 11, 31):
        psfs = np.random.default_rng(0).random((4, 4, side, side), np.float32)
        ours = SpaceVaryingBlur(x.shape, psfs, "zero")
        theirs = pylops.signalprocessing.NonStationaryConvolve2D(
            x.shape, psfs, centres, centres, engine="numba", dtype="float32"
        )
        rivals = {name: _pair(A, x) for name, A in (("ours", ours), ("theirs", theirs))}
        seconds = race(rivals | {"blocks": pair(ours.partition(10), torch.from_numpy(x))}, rounds=3)
        form = "stored" if ours.is_stored else "FFT"
        rows.append(
            (
                f"{side} × {side}",
                form,
                1e3 * seconds["ours"],
                *(seconds[name] / seconds["ours"] for name in ("theirs", "blocks")),
            )
        )
    return table(
        ("PSFs", "Form", "ms a pair", "× PyLops's speed (Numba engine)", "10 subsets cost, in pairs"), rows
    )


def _pair(A: Any, x: Any) -> Any:
    transpose = A.T
    return lambda: transpose @ (A @ x)


def solvers() -> str:
    truth = photograph(512, public_data("kodak/kodim05.png"))
    A, b = blurred(truth, 1 / 255)

    def curve(solver: Any, subsets: int | None = None) -> Any:
        seen: list[tuple[float, float, float]] = []
        imsolve.solve(
            A,
            b,
            TV(2e-4),
            solver,
            subsets,
            70,
            0,
            A.adjoint(b),
            progress=False,
            callback=lambda now: seen.append((psnr(now.x, truth), now.passes, now.seconds)),
        )
        return np.array(seen)

    def first(runs: list[Any], level: float) -> Any:
        return np.min([run[run[:, 0] >= level][0, 1:] for run in runs if run[:, 0].max() >= level], axis=0)

    ours = [[curve(*solver) for _ in range(3)] for solver in (("acc-pd-sgd", 10), ("auto",))]
    fista = [curve(FISTA(prox_iterations=count)) for count in (10, 3, 2, 1, 1)]
    rows = []
    for passes in (20, 40, 60):
        level = fista[0][passes - 1, 0]
        theirs = first(fista, level)
        rows.append((f"{level:.2f}", theirs[0], *np.ravel([theirs / first(runs, level) for runs in ours])))
    gains = (f"{name}'s gain in {unit}" for name in ("Acc-PD-SGD", "`auto`") for unit in ("passes", "time"))
    return table(("PSNR, dB", "FISTA's passes", *gains), rows)


def large_photograph() -> str:
    seconds, gigabytes, _ = in_new_process(_LARGE)
    return table(
        ("Job", "Seconds", "Peak GB"), [("12 megapixels, RGB, 31 × 31 PSFs, 5 passes", seconds, gigabytes)]
    )
