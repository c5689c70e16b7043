"""Draw the gallery's pictures that no table's run makes."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import PIL.Image
from matplotlib.figure import Figure

import imsolve
from imsolve.data import photograph, sparse_signal
from imsolve.operators import SpaceVaryingBlur
from imsolve.priors import L1

IMAGES = Path(__file__).parent.parent / "docs/images"


def deblurring() -> None:
    truth = photograph(384)
    A = SpaceVaryingBlur.defocus(truth.shape, 2, 5)
    b = A(truth) + np.random.default_rng(0).normal(0, 1 / 255, truth.shape)
    pair = 255 * np.hstack([b, imsolve.deblur(b, A)]).clip(0, 1)
    PIL.Image.fromarray(pair.round().astype(np.uint8)).save(IMAGES / "deblurring.png", optimize=True)


def sparse() -> None:
    random, signal = np.random.default_rng(1), sparse_signal(1000, 30)
    A = random.standard_normal((300, 1000)) / np.sqrt(300)
    b = A @ signal + 0.01 * random.standard_normal(300)
    axes = Figure(figsize=(8, 2.6), layout="constrained").add_subplot(xlabel="entry")
    axes.plot(np.linalg.lstsq(A, b, rcond=None)[0], color="0.75", linewidth=0.6, label="least norm")
    axes.plot(imsolve.solve(A, b, L1(0.02)).x, linewidth=0.9, label="ℓ1")
    axes.plot(np.flatnonzero(signal), signal[signal != 0], "o", fillstyle="none", label="true")
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1))
    axes.figure.savefig(IMAGES / "sparse.png", dpi=100)  # type: ignore[union-attr]


if __name__ == "__main__":
    deblurring()
    sparse()
