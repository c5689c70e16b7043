"""The cone-beam projector, FDK and TV, beside RTK and mbirtorch; and the memory of a large volume."""

from __future__ import annotations

import functools
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from cone_peers import MBIR, RTK, Scan
from reference import distance, public_data
from timing import in_new_process, race, table

import imsolve
from imsolve.data import cone_scan
from imsolve.priors import TV, NonNegative

_WEIGHT = 0.01
_MEMORY = """
import time
import numpy as np
import imsolve
from imsolve.operators import ConeBeam
from imsolve.operators.tomography.backends.cone.upright import UprightCone
from imsolve.priors import TV, NonNegative

A = ConeBeam(512, np.linspace(0, 6.28, {views}, endpoint=False), 512, 2.0, 1536, 3072)
along = (np.arange(512, dtype=np.float32) - 255.5) ** 2
b = A((along[:, None, None] + along[:, None] + along < 200**2) * np.float32(0.005))
for picture in b:
    picture += np.random.default_rng(0).normal(0, 0.02, picture.shape)
spent = []

def timed(method):
    def run(*given):
        began, result = time.perf_counter(), method(*given)
        spent.append(time.perf_counter() - began)
        return result
    return run

UprightCone.project, UprightCone.back_project = timed(UprightCone.project), timed(UprightCone.back_project)
# This tolerance makes the run check its duality gap too.
result = imsolve.solve(A, b, [TV(0.2), NonNegative()], epochs=4, tol=10, progress=False)
print(result.solver.subsets, result.seconds, sum(spent))
"""


def _scan(side: int, views: int, spacing: float = 2.0) -> Scan:
    angles = np.sort(np.random.default_rng(0).uniform(0, 2 * np.pi, views))
    return Scan(side, angles, side * 3 // 2, spacing, 3.0 * side, 6.0 * side)


def _timed(run: Callable[[], Any]) -> tuple[Any, float]:
    began = time.perf_counter()
    return run(), time.perf_counter() - began


def peers() -> str:
    rows = []
    for spacing in (2.0, 1.5):
        scan, x = _scan(128, 180, spacing), np.random.default_rng(0).random((128,) * 3, np.float32)
        A, rtk, y = scan.operator(), RTK(scan), scan.operator()(x)
        rivals: dict[str, Any] = {
            "imsolve": (A, A.adjoint, A.fdk),
            "RTK": (rtk.project, rtk.back_project, rtk.fdk),
        }
        if spacing == 2:
            rivals["mbirtorch"] = (mbir := MBIR(scan)).project, mbir.back_project, mbir.fdk
        calls: dict[str, Any] = {
            f"{name} {n}": functools.partial(call, y if n else x)
            for name, three in rivals.items()
            for n, call in enumerate(three)
        }
        times = race(calls, rounds=2, least_seconds=0.5)
        head = cone_scan(128, 1).truth
        for name in rivals:
            forward, back, fdk = (times[f"{name} {n}"] for n in range(3))
            ratios = (forward + back) / (times["imsolve 0"] + times["imsolve 1"]), fdk / times["imsolve 2"]
            apart = f"{distance(rtk.project(head), A(head)):.3%}" if name == "RTK" else ""
            rows.append((name, spacing / 2, forward, back, fdk, *ratios, apart))
    header = (
        "",
        "Pixel at the axis, in voxels",
        "Forward, s",
        "Back, s",
        "FDK, s",
        "Pair, × ours",
        "FDK, × ours",
        "Projections differ by",
    )
    return table(header, rows)


def sizes() -> str:
    rows = []
    for side in (128, 256, 512):
        A, x = _scan(side, 180).operator(), np.random.default_rng(0).random((side,) * 3, np.float32)
        y, blocks = A(x), A.partition(10)
        calls = {
            "pair": lambda A=A, x=x: A.adjoint(A(x)),
            "fdk": functools.partial(A.fdk, y),
            "subsets": lambda blocks=blocks, x=x: all(block.adjoint(block(x)).size for block in blocks),
        }
        times, scale = race(calls, rounds=1 if side == 512 else 3, warm_up=side == 128), 1e9 / x.size / 180  # type: ignore[arg-type]
        curve = _timed(functools.partial(imsolve.sa_factor, A, priors=TV(1)))[1]
        rows.append(
            (
                f"{side}³",
                times["pair"],
                scale * times["pair"],
                scale * times["fdk"],
                times["subsets"] / times["pair"],
                curve,
            )
        )
    return table(
        (
            "Volume",
            "Pair, s",
            "Pair, ns a voxel and view",
            "FDK, the same",
            "10 subsets cost, in pairs",
            "SA curve, s",
        ),
        rows,
    )


def walnut() -> str:
    stored = np.load(public_data("cone/walnut.npz"))
    b = stored["sinogram"][:240].astype(np.float32).reshape(240, 128, 2, 128, 2).mean((2, 4))
    full = Scan(128, np.deg2rad(stored["angles"][:240]), 128, 0.8, 210.66, 553.74, 0.8 * 210.66 / 553.74)
    every, scan, b = (
        full.operator().fdk(b),
        full._replace(angles=full.angles[::8]),
        np.ascontiguousarray(b[::8]),
    )

    def psnr(x: Any) -> float:
        return float(10 * np.log10(every.max() ** 2 / np.mean((x - every) ** 2)))

    def ours(epochs: int, **options: Any) -> Any:
        return imsolve.solve(
            scan.operator(), b, [TV(_WEIGHT), NonNegative()], epochs=epochs, progress=False, **options
        ).x

    curve: list[float] = []
    ours(40, tol=0, callback=lambda now: curve.append(psnr(now.x)))
    rows: list[Any] = [
        ("imsolve FDK", psnr(scan.operator().fdk(b)), race({"": lambda: scan.operator().fdk(b)})[""], "", "")
    ]
    rows += [
        (f"imsolve TV, {n} passes", curve[n - 1], race({"": functools.partial(ours, n)}, 3)[""], "", "")
        for n in (5, 20)
    ]
    RTK(scan).fdk(b)  # Both peers load or compile off the clock.
    MBIR(scan).solve(b, 1)
    rivals: dict[str, Callable[[], Any]] = {
        f"RTK SART, {n} passes": functools.partial(RTK(scan).sart, b, n) for n in (3, 10)
    }
    for sharpness, passes in ((1.0, 15), (0.0, 15), (0.0, 5)):
        rivals[f"mbirtorch, sharpness {sharpness:g}, {passes} passes"] = functools.partial(
            MBIR(scan, sharpness=sharpness).solve, b, passes
        )
    for name, run in rivals.items():
        volume, seconds = _timed(run)
        needed = next((n for n, level in enumerate(curve, start=1) if level >= psnr(volume)), None)
        own = race({"": functools.partial(ours, needed)}, 3)[""] if needed else np.inf
        rows.append((name, psnr(volume), seconds, needed or "over 40", seconds / own))
    return table(("Method", "PSNR, dB", "Seconds", "Our passes to that PSNR", "× our time to it"), rows)


def memory() -> str:
    rows = []
    for views in (60, 360):
        _, gigabytes, printed = in_new_process(_MEMORY.format(views=views))
        subsets, seconds, projecting = map(float, printed.split())
        allowed = (40 * 512**3 + 20 * views * 512**2) / 1e9
        rows.append((views, int(subsets), seconds, f"{projecting / seconds:.0%}", gigabytes, allowed))
    return table(
        (
            "Views of 512²",
            "Subsets",
            "Seconds",
            "In the projector",
            "Peak GB",
            "40 bytes a voxel + 20 a ray, GB",
        ),
        rows,
    )
