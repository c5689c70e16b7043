"""The built-in BM3D against the `bm3d` package, and lazy plug-and-play against TV and PnP-FISTA."""

from __future__ import annotations

import time
from typing import Any

import numpy as np
import skimage
from calibrate_deblurring import blurred, centre, psnr
from reference import public_data
from timing import in_parallel, table

import imsolve
from imsolve.data import photograph
from imsolve.priors import BM3D, TV


def bm3d() -> str:
    truth, rows = photograph(512, public_data("kodak/kodim05.png")), []
    BM3D(0.1).denoise(truth[:32, :32])
    for level in (10, 25, 50):
        noisy = truth + np.random.default_rng(0).normal(0, level / 255, truth.shape).astype(np.float32)
        scores, seconds = [], []
        for backend in ("builtin", "package"):
            began = time.perf_counter()
            scores.append(f"{psnr(BM3D(level / 255, backend=backend).denoise(noisy), truth):.2f}")
            seconds.append(time.perf_counter() - began)
        rows.append((level, *scores, seconds[0], seconds[1] / seconds[0]))
    return table(
        ("Noise, of 255", "Built-in, dB", "Package, dB", "Built-in, s", "× the package's speed"), rows
    )


def _row(case: tuple[Any, float]) -> list[float]:
    truth, level = case
    A, b = blurred(truth, level / 255)
    weights = (level / 255) ** 1.5 * 0.2 * 1.4 ** np.arange(8)
    tv = max(psnr(imsolve.solve(A, b, TV(weight), tol=1e-3, progress=False).x, truth) for weight in weights)
    fista = imsolve.solve(A, b, BM3D(), "fista", epochs=40, tol=0, x0=b, progress=False).x
    lazy: list[float] = []
    imsolve.solve(
        A, b, BM3D(), epochs=200, tol=0, progress=False, callback=lambda now: lazy.append(psnr(now.x, truth))
    )
    default = psnr(imsolve.solve(A, b, BM3D(), progress=False).x, truth)
    return [tv, psnr(fista, truth), lazy[39], lazy[199], default, default - tv]


def plug_and_play() -> str:
    """On photographs that played no part in setting the defaults."""
    truths = {
        name: centre(skimage.color.rgb2gray(getattr(skimage.data, name)()), 192).astype(np.float32)
        for name in ("chelsea", "rocket")
    }
    truths |= {name: photograph(192, public_data(f"kodak/{name}.png")) for name in ("kodim05", "kodim06")}
    cases = [(name, 5**0.5) for name in truths]
    cases += [("chelsea", 1.0), ("kodim05", 1.0), ("rocket", 8.0), ("kodim06", 8.0)]
    scores = in_parallel(_row, [(truths[name], level) for name, level in cases])
    rows = [(*case, *(f"{score:.2f}" for score in some)) for case, some in zip(cases, scores, strict=True)]
    rows.append(("Mean", "", *(f"{score:.2f}" for score in np.mean(scores, 0))))
    return table(
        (
            "Photograph",
            "Noise, of 255",
            "Best TV",
            "PnP-FISTA, 40 calls",
            "Lazy, 40",
            "Lazy, 200",
            "At the defaults",
            "That, over TV",
        ),
        rows,
    )
