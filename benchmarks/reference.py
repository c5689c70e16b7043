"""The reference CT problem, and the unit of time: ASTRA's forward and back projection of it."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import astra
import numpy as np

import imsolve
from imsolve.data import head_scan
from imsolve.operators import FanBeam
from imsolve.priors import TV, NonNegative

ANGLES = np.linspace(0, 2 * np.pi, 240, endpoint=False)
WEIGHT = 90.0
PRIORS = [TV(WEIGHT), NonNegative()]


class MissingData(Exception):
    pass


def public_data(name: str) -> Path:
    folder = os.environ.get("IMSOLVE_TEST_DATA")
    if not folder or not Path(folder, name).exists():
        raise MissingData(f"IMSOLVE_TEST_DATA does not name a folder with {name}")
    return Path(folder, name).resolve()


def scanner(size: int = 256, angles: Any = ANGLES, **options: Any) -> FanBeam:
    return FanBeam((size, size), angles, 3 * size // 2, 2.0, 2.0 * size, 4.0 * size, **options)


def astra_pair(size: int = 256, angles: Any = ANGLES) -> Callable[[], None]:
    """ASTRA's CPU `line_fanflat`, as it comes: on one thread."""
    bins = 3 * size // 2
    views = astra.create_proj_geom("fanflat", 2.0, bins, angles, 2 * size, 2 * size)
    projector = astra.create_projector("line_fanflat", views, astra.create_vol_geom(size, size))
    x, y = np.ones((size, size), np.float32), np.zeros((len(angles), bins), np.float32)
    back = np.zeros_like(x)

    def pair() -> None:
        astra.projector.direct_FP(projector, x, out=y)
        astra.projector.direct_BP(projector, y, out=back)

    return pair


def problem() -> tuple[Any, Any]:
    """The sinogram and the minimiser: the reference file's, or else those of the built-in head scan."""
    with contextlib.suppress(MissingData):
        arrays = np.load(public_data("../reference/ct_head.npz"))
        return arrays["sinogram"], arrays["minimiser"]
    A, b, _ = head_scan()
    return b, imsolve.solve(A, b, PRIORS, tol=1e-6).x


def distance(x: Any, minimiser: Any) -> float:
    return float(np.sqrt(np.sum(np.abs(x - minimiser) ** 2) / np.sum(np.abs(minimiser) ** 2)))


def milestones(
    A: Any, b: Any, priors: Any, minimiser: Any, levels: tuple[float, ...], epochs: float, **options: Any
) -> list[float]:
    """The passes after which the distance to the minimiser first falls below each level."""
    reached = dict.fromkeys(levels, np.inf)

    def watch(now: Any) -> bool:
        error = distance(now.x, minimiser)
        reached.update({level: min(reached[level], now.passes) for level in levels if error < level})
        return error < min(levels)

    imsolve.solve(A, b, priors, epochs=epochs, tol=0, callback=watch, progress=False, **options)
    return list(reached.values())
