"""The automatic TV weight against the best one, on simulated scans."""

from __future__ import annotations

from typing import Any

import numpy as np
import pydicom.data
import skimage
from timing import table

import imsolve
from imsolve.data import head_slice, read_dicom
from imsolve.operators import FanBeam, ParallelBeam
from imsolve.priors import TV, NonNegative
from imsolve.scans import choose_tv_weight, line_integrals

SIZE = 96
DOSES = (1e3, 1e4, 1e5)


def objects() -> dict[str, Any]:
    file: Any = pydicom.data.get_testdata_file("CT_small.dcm", download=False)
    inside = np.hypot(*(np.indices((2 * SIZE, 2 * SIZE)) - SIZE + 0.5)) < 0.95 * SIZE
    return {
        "head, fan": head_slice(2 * SIZE),
        "Shepp–Logan, parallel": skimage.transform.resize(skimage.data.shepp_logan_phantom(), inside.shape),
        "spine, fan": skimage.transform.resize(read_dicom(file)[0], inside.shape) * inside,
        "foam, parallel": (1 + 2 * skimage.data.binary_blobs(2 * SIZE, 0.12, rng=0)) * inside,
        # These two played no part in fitting the rule.
        "gravel, fan": skimage.transform.resize(skimage.data.gravel()[:200, :200], inside.shape) * inside,
        "horse, parallel": skimage.transform.resize(
            np.pad(~skimage.data.horse(), ((96, 96), (60, 60))) * 1.0, inside.shape
        ),
    }


def shortfall(name: str, fine: Any, views: int, photons: float, is_exact: bool) -> float:
    """In dB. Unless the model `is_exact`, the data come from pixels of half the size."""

    def scanner(size: int) -> Any:
        angles, pixel = np.linspace(0, np.pi, views, endpoint=False) + 0.01, SIZE / size
        if "parallel" in name:
            return ParallelBeam((size, size), angles, 5 * SIZE // 4, 1.0, pixel)
        return FanBeam((size, size), 2 * angles, 3 * SIZE // 2, 2.0, 2 * SIZE, 4 * SIZE, pixel)

    coarse = skimage.transform.downscale_local_mean(fine, 2)
    integrals = scanner(SIZE)(coarse) if is_exact else scanner(2 * SIZE)(fine)
    scale = 3 / integrals.max()
    b, weights = line_integrals(
        np.random.default_rng(0).poisson(photons * np.exp(-scale * integrals)), photons
    )
    A, truth = scanner(SIZE), scale * coarse
    chosen = choose_tv_weight(A, b, weights, progress=False)
    path = [[TV(chosen * 2 ** (step / 2)), NonNegative()] for step in range(4, -5, -1)]
    errors = [
        np.mean((run.x - truth) ** 2)
        for run in imsolve.solve_path(
            A, b, path, tol=1e-3, epochs=400 if views < 100 else 40, weights=weights, progress=False
        )
    ]
    return float(10 * np.log10(errors[4] / min(errors)))


def weights() -> str:
    rows = [
        (
            name,
            views,
            *(
                " / ".join(
                    f"{shortfall(name, fine, views, photons, is_exact):.2f}" for is_exact in (True, False)
                )
                for photons in DOSES
            ),
        )
        for name, fine in objects().items()
        for views in (20, 60, 360)
    ]
    return table(("Object", "Views", *(f"{photons:.0f} photons" for photons in DOSES)), rows)
