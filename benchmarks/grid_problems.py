"""Problems unlike the reference one, to show that `auto` is not tuned to it."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import skimage
from reference import scanner

from imsolve.data import head_scan, head_slice
from imsolve.operators import FanBeam, Matrix, ParallelBeam, SpaceVaryingBlur
from imsolve.priors import L1, TV, NonNegative

SIZE = 128


class Case(NamedTuple):
    A: Any
    b: Any
    priors: list[Any]
    weights: Any = None


def _noisy(A: Any, x: Any, level: float) -> Any:
    clean = A(x)
    return clean + np.float32(level * np.sqrt(np.mean(clean**2))) * np.random.default_rng(0).standard_normal(
        clean.shape, np.float32
    )


def _head(views: int = 180, dose: float = 1.0, weight: float = 25.0) -> Case:
    A, b, _ = head_scan(SIZE, views, dose)
    return Case(A, b, [TV(weight), NonNegative()])


def _counted() -> Case:
    A, b, priors, _ = _head(weight=10)
    return Case(A, b, priors, np.exp(-0.0345 * b))


def _ct(A: Any, x: Any, weight: float, level: float = 0.02) -> Case:
    return Case(A, _noisy(A, x, level), [TV(weight), NonNegative()])


def _phantom() -> Any:
    return skimage.transform.resize_local_mean(skimage.data.shepp_logan_phantom(), (SIZE, SIZE))


def _other_units() -> Case:
    A = FanBeam((SIZE, SIZE), np.linspace(0, 6.26, 150), 200, 3e-4, 0.05, 0.09, pixel_size=2e-4)
    return _ct(A, 500 * _phantom(), 4e-5)


def _blur(weight: float, level: float) -> Case:
    x = skimage.data.camera()[80:272, 160:352] / 255
    A = SpaceVaryingBlur.defocus(x.shape)
    return Case(A, _noisy(A, x, level), [TV(weight)])


def _gaussian(rows: int, columns: int, weight: float) -> Case:
    random = np.random.default_rng(1)
    A = Matrix(random.standard_normal((rows, columns), np.float32))
    x = random.standard_normal(columns) * (random.random(columns) < 0.03)
    return Case(A, _noisy(A, x, 0.01), [L1(weight)])


CASES: dict[str, Callable[[], Case]] = {
    "head, 180 views": _head,
    "sparse view, 24": lambda: _head(views=24, weight=6),
    "short scan": lambda: _ct(scanner(SIZE, np.linspace(0, 3.9, 130)), head_slice(SIZE), 15),
    "offset detector": lambda: _ct(scanner(SIZE, detector_offset=140.0), _phantom(), 2),
    "limited angle, 120°": lambda: _ct(
        ParallelBeam((SIZE, SIZE), np.linspace(0, 2.1, 120), 184), _phantom(), 2
    ),
    "dose × 100": lambda: _head(dose=100, weight=2),
    "dose / 100": lambda: _head(dose=0.01, weight=350),
    "weight × 10": lambda: _head(weight=250),
    "weight / 10": lambda: _head(weight=2.5),
    "weighted by counts": _counted,
    "other units": _other_units,
    "deblurring": lambda: _blur(3e-4, 0.007),
    "deblurring, noisy": lambda: _blur(1e-2, 0.07),
    "Gaussian 500 × 2000, ℓ1": lambda: _gaussian(500, 2000, 10),
    "Gaussian 3000 × 300, ℓ1": lambda: _gaussian(3000, 300, 10),
}
